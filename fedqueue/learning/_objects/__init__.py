"""The only code that looks inside a user's model, loss and other objects.

It lends them out and restores them, copies them, and identifies them. An object that it cannot serve is refused
with the cause.
"""

from .fingerprints import UnidentifiableError, fingerprint
from .isolation import isolated, without_logged_entries
from .lending import lent

__all__ = ["UnidentifiableError", "fingerprint", "isolated", "lent", "without_logged_entries"]
