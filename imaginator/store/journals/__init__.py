"""What was decided about a stream after its images were built: channels, revocations and signatures."""
