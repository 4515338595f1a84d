import pickle
import subprocess
import sys
from importlib import import_module

import pytest

from fedqueue import measurement
from fedqueue._moved import MOVED


@pytest.mark.parametrize("old", MOVED)
def test_an_old_path_gives_the_very_same_object(old):
    package, _, name = old.rpartition(".")
    module, _, member = MOVED[old].partition(":")
    new = getattr(import_module(module), member) if member else import_module(module)
    assert getattr(import_module(package), name) is new
    if not member:
        assert import_module(old) is new
        assert new.__spec__.name == module


def test_old_pickles_open():
    assert pickle.loads(b"cfedqueue.federation.comparison\nComparison\n.") is measurement.Comparison


def test_the_simulator_loads_measurement_only_on_demand():
    code = (
        "import sys, fedqueue.federation; assert 'fedqueue.measurement' not in sys.modules;"
        "from fedqueue.federation.calibration import read_timings; from fedqueue.federation import *; calibrate"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_other_names_are_still_missing():
    with pytest.raises(ImportError, match="nothing"):
        from fedqueue.federation import nothing  # noqa: F401
