"""Stand-ins for Flower's programs show that none of their processes outlives the script."""

import signal
import sys
import time

import psutil
import pytest

from scripts.flower.cluster import cluster

#: As a SuperLink does, it starts a child in a session of its own. Both ignore polite signals.
STUBBORN = """
import signal, subprocess, sys, time
signal.signal(signal.SIGTERM, signal.SIG_IGN), signal.signal(signal.SIGINT, signal.SIG_IGN)
child = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(600)"], start_new_session=True)
print(child.pid, flush=True)
time.sleep(600)
"""


def alive(process):
    return process.is_running() and process.status() != psutil.STATUS_ZOMBIE


@pytest.mark.parametrize("ending", ["SIGINT", "SIGTERM", "crash"])
def test_no_process_is_left(ending):
    says = "The process link ended" if ending == "crash" else "Interrupted"
    with pytest.raises(SystemExit, match=says), cluster(start=False) as federation:
        federation.launch("link", sys.executable, "-c", STUBBORN)
        while not federation.output("link").endswith("\n"):
            time.sleep(0.02)
        child = psutil.Process(int(federation.output("link")))
        parent, turns = child.parent(), iter(range(99))

        def done():
            if ending != "crash":
                signal.raise_signal(getattr(signal, ending))
            elif next(turns) == 1:
                parent.kill()

        assert alive(child)
        federation._wait(done, 60, "nothing")
    assert not alive(parent)
    assert not alive(child)
    assert not federation.folder.exists()
