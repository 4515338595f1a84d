"""The verdicts that a claim can get, and the file that holds a build's claims."""

import json
from pathlib import Path
from typing import Any

from .._files import PathLike

FORMAT, VERSION = "fedqueue-ledger", 2
VERDICTS = ("reproduced", "reproduced at reduced scale", "inconclusive", "differs", "not run")
#: What version 2 adds to a claim.
NO_CONTROL = {"control": "", "control_outcome": ""}


def read_ledger(path: PathLike) -> dict[str, Any]:
    """The ``ledger.json`` of any release, in today's form. Claims of version 1 have empty controls."""
    try:
        ledger = json.loads(Path(path).read_bytes())
        kind, version = ledger["format"], ledger["version"]
        if kind == FORMAT and version in range(1, VERSION + 1):
            return ledger | {"version": VERSION, "claims": [NO_CONTROL | claim for claim in ledger["claims"]]}
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise ValueError(f"cannot read a ledger from {path}: {type(error).__name__}: {error}") from None
    raise ValueError(
        f"{path} is {kind} version {version}; this release reads {FORMAT} up to version {VERSION}"
    )
