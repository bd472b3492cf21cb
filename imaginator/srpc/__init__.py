"""SRPC, in which the Dominator's programs call each other: Go's gob encoding, over TLS with certificates."""
