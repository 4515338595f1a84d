"""The device, and its source of randomness."""

import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch


def choose_device(name: str = "auto") -> torch.device:
    """``cpu``, ``mps``, ``cuda`` or ``cuda:N``, which must be usable, or ``auto``.

    ``auto`` takes the variable ``FEDQUEUE_DEVICE`` if it is set, and else CUDA, then MPS, then the CPU.
    """
    source, name = "device", str(name)
    if name == "auto":
        source, name = "FEDQUEUE_DEVICE", os.environ.get("FEDQUEUE_DEVICE") or "auto"
    if name == "auto":
        mps = torch.backends.mps.is_available()
        return torch.device("cuda" if torch.cuda.is_available() else "mps" if mps else "cpu")
    if not re.fullmatch(r"(cpu|mps|cuda)(:(0|[1-9][0-9]?))?", name):
        raise ValueError(f"{source} must be auto, cpu, mps, cuda or cuda:N; got {name!r}")
    device = torch.device(name)
    if fault := _fault(device):
        raise ValueError(f"{source} {name!r} is not available here: {fault}")
    return device


def _fault(device: torch.device) -> str:
    if device.type == "mps" and not torch.backends.mps.is_available():
        return "it needs a Mac with a Metal GPU, and a torch built for it"
    if device.type != "cuda":
        return ""
    if not torch.backends.cuda.is_built():
        return f"torch {torch.__version__} is built without CUDA. Install a CUDA build"
    try:
        torch.cuda.init()
        if (device.index or 0) >= torch.cuda.device_count():
            return f"the number of CUDA devices in sight is {torch.cuda.device_count()}"
        # A card that is too old for the build counts as available, and fails at its first kernel.
        torch.ones(1, device=device).add(1).item()
    except RuntimeError as error:
        return (
            f"{str(error).strip()}\ntorch {torch.__version__} is built for CUDA {torch.version.cuda}. "
            "Install a build that suits the driver and the card"
        )
    return ""


@contextmanager
def private_randomness(device: torch.device) -> Iterator[Callable[[int], object]]:
    """Yield a function that seeds dropout on ``device``; afterwards the caller's generator is restored."""
    if device.type == "mps":
        state = torch.mps.get_rng_state()
        try:
            yield torch.mps.manual_seed
        finally:
            torch.mps.set_rng_state(state)
        return
    source = torch.default_generator
    if device.type == "cuda":
        torch.cuda.init()
        index = torch.cuda.current_device() if device.index is None else device.index
        source = torch.cuda.default_generators[index]
    state = source.get_state()
    try:
        yield source.manual_seed
    finally:
        source.set_state(state)


@contextmanager
def one_thread() -> Iterator[None]:
    """Compute on one CPU thread, whose sums always round the same way."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
