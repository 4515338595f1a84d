"""The simulator's strategies on a real Flower federation. Needs the ``flower`` extra, and no torch."""

from importlib.util import find_spec

import lazy_loader

if find_spec("flwr") is None:
    raise ModuleNotFoundError(
        "this needs Flower: install fedqueue with its flower extra, as in pip install '.[flower]'",
        name="flwr",
    )

# A SuperNode starts a process for every message, so a client must not pay for importing the server.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
