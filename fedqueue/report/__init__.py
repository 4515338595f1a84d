"""What notebooks use to show figures, tables and checked claims."""

from ..intervals import Interval, every
from .chapter import Chapter
from .ledger import read_ledger

__all__ = ["Chapter", "Interval", "every", "read_ledger"]
