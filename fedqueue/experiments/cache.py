"""Finished curves on disk, one file a run, shared safely between processes."""

import shutil
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock

from .._archive import read_curve, write_curve
from ..curve import Curve


@dataclass(frozen=True)
class Cache:
    """A folder of curves, named by the keys of their runs."""

    folder: Path

    def get(self, key: str) -> Curve | None:
        """The stored curve, or None if there is none or it is damaged."""
        stored = read_curve(self.folder / f"{key}.npz")
        return stored[1] if stored is not None and stored[0].get("key") == key else None

    def get_or_make(self, key: str, settings: str, make: Callable[[Path], Curve]) -> Curve:
        """Call ``make`` with the path of a checkpoint, unless another process has finished the run.

        The lock makes a second build wait instead of repeating the run. It dies with its holder.
        """
        workspace = self.folder / "unfinished" / key
        workspace.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(workspace.with_suffix(".lock")):
            curve = self.get(key)
            if curve is None:
                workspace.mkdir(exist_ok=True)
                curve = make(workspace / "checkpoint.npz")
                header = {"key": key, "settings": settings}
                write_curve(self.folder / f"{key}.npz", header, curve)
            shutil.rmtree(workspace, ignore_errors=True)
        return curve
