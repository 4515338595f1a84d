"""Two network namespaces, joined by a link that is shaped in each direction."""

import shutil
import subprocess
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

#: The two ends. They exist only inside the namespaces.
ADDRESSES = ("10.0.0.1", "10.0.0.2")
NEEDS = (
    "Recording needs Linux, `ip` and `tc` (Debian's package iproute2), and the right to make network namespaces: "
    "run it as root, or in a container with the capabilities SYS_ADMIN and NET_ADMIN."
)


class Unavailable(RuntimeError):
    """This machine or this user cannot make the link."""


@contextmanager
def shaped_link(megabits: float, queue_ms: float, burst_bytes: int) -> Iterator[tuple[str, str]]:
    """The names of the server's namespace and the clients'. Both are removed afterwards, and the link with them."""
    stem = f"fedqueue-{uuid.uuid4().hex[:8]}"
    server, clients = spaces = f"{stem}-server", f"{stem}-clients"
    with ExitStack() as stack:
        for space in spaces:
            _run(f"ip netns add {space}")
            stack.callback(_run, f"ip netns delete {space}")
        _run(f"ip -n {server} link add wire type veth peer name wire netns {clients}")
        for space, address in zip(spaces, ADDRESSES, strict=True):
            _run(f"ip -n {space} address add {address}/24 dev wire")
            _run(f"ip -n {space} link set wire up")
            shape = f"rate {megabits}mbit burst {burst_bytes} latency {queue_ms}ms"
            _run(f"tc -n {space} qdisc add dev wire root tbf {shape}")
        yield spaces


def _run(command: str) -> None:
    words = command.split()
    if not shutil.which(words[0]):
        raise Unavailable(f"`{words[0]}` is not on the PATH. {NEEDS}")
    done = subprocess.run(words, capture_output=True, text=True)
    if done.returncode:
        raise Unavailable(f"`{command}` failed: {done.stderr.strip()}\n{NEEDS}")
