"""What stored images hold, and which security advisories that makes them subject to."""
