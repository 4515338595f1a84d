"""A SuperLink and SuperNodes on 127.0.0.1, none of whose processes outlives the ``with`` block."""

import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil
import tomli_w

APP = Path(__file__).parents[2] / "examples" / "flower"
HOST = "127.0.0.1"
#: The sleep that each node adds to a local step, in seconds.
STEP_TIMES = {"alder": 0.05, "birch": 0.1, "cedar": 0.2, "damson": 0.8}
_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
_VARIABLES = {
    "FLWR_TELEMETRY_ENABLED": "0",
    "FLWR_DISABLE_UPDATE_CHECK": "1",
    "FLWR_DISABLE_RUNTIME_DEPENDENCY_INSTALLATION": "1",
    "FLWR_SUPEREXEC_TASK_POLL_INTERVAL": "0.25",
    "NO_PROXY": HOST,
    "no_proxy": HOST,
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    # Every message starts Python, which would otherwise compile Flower each time.
    "PYTHONDONTWRITEBYTECODE": "",
    "PYTHONUNBUFFERED": "1",
}


class Cluster:
    """Use :func:`cluster` to get one."""

    def __init__(self, folder: Path) -> None:
        self.folder, self._port, self._runs = folder, _free_port(), 0
        self._programs: dict[str, subprocess.Popen[bytes]] = {}
        # Flower detaches some of its processes, so a process group would not hold them all.
        self._families: dict[str, set[psutil.Process]] = {}

    def start(self) -> None:
        self.launch("superlink", "flower-superlink", "--insecure", "--host", HOST, "--port", str(self._port))
        self._wait(lambda: _listens(self._port), 120, "the SuperLink to start")
        for name in STEP_TIMES:
            self.start_node(name)
        self._wait(lambda: all("SuperNode ID" in self.output(name) for name in STEP_TIMES), 180, "the nodes")

    def start_node(self, name: str) -> None:
        partition = f"partition-id={list(STEP_TIMES).index(name)} num-partitions={len(STEP_TIMES)}"
        config = f"name='{name}' {partition} step-time={STEP_TIMES[name]}"
        address = ("--superlink", f"{HOST}:{self._port}", "--host", HOST, "--port", str(_free_port()))
        self.launch(name, "flower-supernode", "--insecure", *address, "--node-config", config)

    def run(
        self,
        settings: Mapping[str, Any],
        *,
        limit: float = 600,
        meanwhile: Callable[[Path], None] | None = None,
    ) -> Path:
        """``flwr run`` the example with these settings, and return the run's folder."""
        self._runs += 1
        folder, file = self.folder / f"run-{self._runs}", self.folder / "settings.toml"
        file.write_text(tomli_w.dumps({**settings, "folder": str(folder)}), encoding="utf-8")
        self.launch("run", "flwr", "run", str(APP), "here", "--stream", "--run-config", str(file))

        def finished() -> bool:
            if meanwhile:
                meanwhile(folder)
            return self._programs["run"].poll() is not None

        self._wait(finished, limit, "the run to end")
        self.kill("run")
        # `flwr run` exits with 0 even if the ServerApp fails.
        if not any(sign in self.output("run") for sign in ("Served(", "Strategy execution finished")):
            sys.exit(f"The run failed.\n{self._tail('run')}")
        return folder

    def launch(self, name: str, *command: str) -> None:
        home = self.folder / name
        home.mkdir(exist_ok=True)
        connection = {"default": "here", "here": {"address": f"{HOST}:{self._port}", "insecure": True}}
        (home / "config.toml").write_text(tomli_w.dumps({"superlink": connection}), encoding="utf-8")
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
        variables = os.environ | _VARIABLES | {"FLWR_HOME": str(home), "PATH": path}
        # A process group of its own keeps Ctrl-C from ending a parent before its children have been noted.
        with (home / "output.txt").open("wb") as output, _signals_held():
            streams: dict[str, Any] = {"stdin": subprocess.DEVNULL, "stdout": output, "stderr": output}
            program = subprocess.Popen(command, cwd=home, env=variables, process_group=0, **streams)
            self._programs[name], self._families[name] = program, {psutil.Process(program.pid)}

    def kill(self, name: str) -> None:
        """End a program and all that it started, at once, as a power cut would."""
        family, frozen = self._families[name], set[psutil.Process]()
        # A frozen process starts no further child.
        while awake := family - frozen:
            for process in awake:
                with suppress(psutil.NoSuchProcess):
                    process.suspend()
                    family.update(process.children())
            frozen |= awake
        for process in family:
            with suppress(psutil.NoSuchProcess):
                process.kill()
        self._programs.pop(name).wait()
        for process in family:
            with suppress(psutil.NoSuchProcess):
                while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                    time.sleep(0.02)

    def stop(self) -> None:
        for name in list(self._programs):
            self.kill(name)

    def output(self, name: str) -> str:
        return (self.folder / name / "output.txt").read_text(encoding="utf-8", errors="replace")

    def _tail(self, name: str) -> str:
        return "\n".join(deque(self.output(name).splitlines(), 30))

    def _wait(self, done: Callable[[], bool], limit: float, what: str) -> None:
        end = time.monotonic() + limit
        while not done():
            for name, program in self._programs.items():
                if name != "run" and program.poll() is not None:
                    sys.exit(f"The process {name} ended while we waited for {what}.\n{self._tail(name)}")
                with suppress(psutil.NoSuchProcess):
                    self._families[name].update(psutil.Process(program.pid).children(recursive=True))
            if time.monotonic() > end:
                sys.exit(f"Waited {limit:g} s for {what}.\n{self._tail(list(self._programs)[-1])}")
            time.sleep(1)


@contextmanager
def cluster(start: bool = True) -> Iterator[Cluster]:
    """A federation with the nodes of ``STEP_TIMES``. Its folder lasts as long as it does."""
    with ExitStack() as stack:
        # An exit, unlike the default for these signals, cleans up on its way out.
        stack.enter_context(_handling(lambda *_: sys.exit("Interrupted.")))
        federation = Cluster(
            Path(stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True)))
        )
        try:
            if start:
                federation.start()
            yield federation
        finally:
            with _handling(signal.SIG_IGN):
                federation.stop()


@contextmanager
def _handling(handler: Any) -> Iterator[None]:
    before = {number: signal.signal(number, handler) for number in _SIGNALS}
    try:
        yield
    finally:
        for number, earlier in before.items():
            signal.signal(number, earlier)


@contextmanager
def _signals_held() -> Iterator[None]:
    held: list[int] = []
    with _handling(lambda number, _: held.append(number)):
        yield
    if held:
        signal.raise_signal(held[0])


def _free_port() -> int:
    with socket.socket() as probe:
        probe.bind((HOST, 0))
        return probe.getsockname()[1]


def _listens(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0
