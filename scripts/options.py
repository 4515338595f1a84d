"""What the scripts share: the options that say where runs are computed, and how mistakes are reported."""

import argparse
import os
import sys
from collections.abc import Callable
from functools import wraps
from pathlib import Path

_RESOURCES = {
    "workers": "local training processes (default: one a core)",
    "device": "auto, cpu, mps, cuda or cuda:N",
    "dask": "the address of a Dask scheduler",
    "data": "a folder that holds the full data sets (default: download them)",
    "cache": "the folder for finished runs",
}


def add_resource_options(parser: argparse.ArgumentParser, *names: str) -> None:
    """Add the options named, or all."""
    group = parser.add_argument_group("where training runs")
    for name in names or _RESOURCES:
        group.add_argument(f"--{name}", help=_RESOURCES[name])


def apply_resource_options(options: argparse.Namespace) -> None:
    """Pass the options on through the environment, which also reaches the notebooks' kernels."""
    for name in _RESOURCES:
        variable = f"FEDQUEUE_{name.upper()}"
        if value := getattr(options, name, None) or os.environ.get(variable):
            is_folder = name in ("data", "cache")
            os.environ[variable] = str(Path(value).expanduser().resolve()) if is_folder else value


def reported(main: Callable[[], None]) -> Callable[[], None]:
    """End with the message of a user's mistake, and not with a traceback."""

    @wraps(main)
    def guarded() -> None:
        try:
            main()
        except ValueError as error:
            sys.exit(f"error: {error}")
        except (RuntimeError, OSError) as error:
            # Imported late, since a build that trains nothing has no use for it.
            from fedqueue.experiments import RunsFailedError

            if not isinstance(error, RunsFailedError | OSError):
                raise
            sys.exit(f"error: {error}")

    return guarded
