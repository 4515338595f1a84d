"""Measuring real systems: their logs, a fleet that behaves like them, and how far a simulation is from them."""

from .calibration import calibrate
from .comparison import Comparison, compare_logs
from .logs import Recorder, read_log, write_log
from .timings import read_timings

__all__ = ["Comparison", "Recorder", "calibrate", "compare_logs", "read_log", "read_timings", "write_log"]
