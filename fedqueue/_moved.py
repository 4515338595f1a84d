"""Keeps the released paths of modules and names that now live elsewhere."""

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

#: Each released path, and where it leads. A colon parts a module from a name in it.
MOVED = {
    "fedqueue.experiments.comparison": "fedqueue.experiments.tournament",
    "fedqueue.experiments.run": "fedqueue.experiments.training_run",
    "fedqueue.experiments.scenarios": "fedqueue.experiments.systems",
    "fedqueue.federation.calibration": "fedqueue.measurement.calibration",
    "fedqueue.federation.comparison": "fedqueue.measurement.comparison",
    "fedqueue.federation.costs": "fedqueue.measurement.costs",
    "fedqueue.federation.logs": "fedqueue.measurement.logs",
    "fedqueue.federation.recorded": "fedqueue.measurement.real_runs",
    "fedqueue.federation.scenarios": "fedqueue.federation.presets",
    "fedqueue.planning.clients": "fedqueue.planning.speeds",
    "fedqueue.federation.Comparison": "fedqueue.measurement:Comparison",
    "fedqueue.federation.Recorder": "fedqueue.measurement:Recorder",
    "fedqueue.federation.calibrate": "fedqueue.measurement:calibrate",
    "fedqueue.federation.compare_logs": "fedqueue.measurement:compare_logs",
    "fedqueue.federation.read_log": "fedqueue.measurement:read_log",
    "fedqueue.federation.read_timings": "fedqueue.measurement:read_timings",
    "fedqueue.federation.write_log": "fedqueue.measurement:write_log",
}


def moved_from(package: str) -> Callable[[str], Any]:
    """A ``__getattr__`` for ``package``. It imports on first use, so a lower layer never loads a higher one."""

    def attribute(name: str) -> Any:
        if (target := MOVED.get(f"{package}.{name}")) is None:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        module, _, member = target.partition(":")
        return getattr(import_module(module), member) if member else import_module(module)

    return attribute


class MovedModules(MetaPathFinder, Loader):
    """Answers the import of an old path with the new module itself, so that patches and pickles work too."""

    def find_spec(self, fullname: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(fullname, self) if fullname in MOVED and ":" not in MOVED[fullname] else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(MOVED[module.__name__])


def install() -> None:
    """Make the old paths importable."""
    sys.meta_path.insert(0, MovedModules())
