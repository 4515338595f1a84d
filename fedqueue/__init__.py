"""Queueing models and simulators for federated learning and load balancing.

The public names are listed in ``__init__.pyi`` and load on first use, so importing the package is
instant and never needs torch.
"""

import lazy_loader

from . import _moved

_moved.install()
__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
# `from fedqueue import *` has to work without torch or Flower too.
__all__ = [name for name in _names if name not in ("learning", "flower")]
