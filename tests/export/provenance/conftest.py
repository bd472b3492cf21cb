from tests.signing_keys import keys

__all__ = ["keys"]
