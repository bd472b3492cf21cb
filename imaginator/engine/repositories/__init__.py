"""Package repositories, beyond what `/bin/generic-packager` says of them: one module for each kind."""
