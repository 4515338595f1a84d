"""Plain tables of when each job was dispatched and received."""

from typing import Any

import numpy as np
import pandas as pd

from .._files import PathLike
from ..tables import CLIENT, read_table
from ..tables.headings import DISPATCHED, RECEIVED
from .logs import read_log


def read_measured(path: PathLike, **options: Any) -> pd.DataFrame:
    """Read an event log or a plain table of timings, whichever the file holds."""
    is_log = "event" in read_table(path, {"client": CLIENT}, {"event": []}, **options)
    return read_log(path, **options) if is_log else read_timings(path, **options)


def read_timings(path: PathLike, **options: Any) -> pd.DataFrame:
    """Read a plain table into ``client``, ``dispatched``, ``received`` and ``steps``, with times in seconds."""
    required = {"client": CLIENT, "dispatched": DISPATCHED, "received": RECEIVED}
    table = read_table(path, required, {"steps": ["local steps"]}, **options)
    dispatched, received = table.instants("dispatched", "received")
    frame = pd.DataFrame({"client": table.names("client"), "dispatched": dispatched, "received": received})
    frame["steps"] = table.integers("steps", least=1) if "steps" in table else 1
    if problem := _first_problem(frame):
        raise table.error(*problem)
    return frame


def _first_problem(timings: pd.DataFrame) -> tuple[int, str] | None:
    problems = {
        "a cell is empty": timings.isna().any(axis=1),
        "the update must be received after it is dispatched": timings["received"] <= timings["dispatched"],
        "this client has another job that ends at the same time": timings.duplicated(["client", "received"]),
        "steps must be at least 1": timings["steps"] < 1,
    }
    return next(((int(rows.argmax()), cause) for cause, rows in problems.items() if rows.any()), None)


def checked_timings(frame: pd.DataFrame) -> pd.DataFrame:
    """A frame of timings in the form that :func:`read_timings` gives."""
    if not {"client", "dispatched", "received"} <= set(frame) or frame.empty:
        raise ValueError("source must be an event log, or have rows of client, dispatched and received")
    times = pd.concat([frame["dispatched"], frame["received"]])
    if not pd.api.types.is_numeric_dtype(times):
        try:
            times = pd.to_datetime(times, format="ISO8601", utc=True)
        except ValueError:
            raise ValueError("source must give times as seconds, or as 2025-03-19T20:29:46.169") from None
        times = (times - times.min()).dt.total_seconds()
    dispatched, received = times.to_numpy(np.float64).reshape(2, -1)
    timings = frame[["client"]].assign(dispatched=dispatched, received=received, steps=frame.get("steps", 1))
    if problem := _first_problem(timings):
        raise ValueError(f"source, row {problem[0]}: {problem[1]}")
    return timings.reset_index(drop=True)
