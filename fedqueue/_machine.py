"""This machine's processor, memory and versions. They hold no host name, user name or path."""

import math
import os
import platform
import sys
from collections.abc import Iterator
from contextlib import suppress
from importlib import metadata
from pathlib import Path


def hardware() -> str:
    """Processor, core count and system, and the CUDA card if this process has used one, in one line."""
    processor = platform.processor() or platform.machine()
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = next(line.split(":", 1)[1].strip() for line in lines if line.startswith("model name"))
    cuda = sys.modules.get("torch.cuda")
    card = f", with {cuda.get_device_name()}" if cuda and cuda.is_initialized() else ""
    return f"{processor}, {os.cpu_count()} cores, {platform.system()} {platform.machine()}{card}"


def free_memory() -> float:
    """The bytes that a process may still take, as far as the system tells. Windows does not."""
    limits = [math.inf]
    with suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(OSError, IndexError, ValueError):
        limits.append(1024 * int(Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0]))
    for file in _cgroup_limit_files():
        with suppress(OSError, ValueError):  # Without a limit, the file is missing or holds the word "max".
            limits.append(int(file.read_text()))
    return min(limit for limit in limits if limit > 0)


def _cgroup_limit_files() -> Iterator[Path]:
    """Those of this process's cgroup and of all above it, since SLURM limits a job and not each task."""
    layouts = {"": "memory.max", "memory": "memory.limit_in_bytes"}  # Versions 2 and 1.
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controller, group = line.split(":", 2)
            for folder in (Path(group), *Path(group).parents) if controller in layouts else ():
                yield Path(f"/sys/fs/cgroup/{controller}", *folder.parts[1:], layouts[controller])


def versions(*packages: str) -> dict[str, str]:
    """The versions of Python and of those ``packages`` that are installed."""
    found = {"python": platform.python_version()}
    for package in packages:
        with suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return found
