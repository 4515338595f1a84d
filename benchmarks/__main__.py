"""Time each fast path beside its peer, after checking that they agree, and record the figures."""

import argparse
import importlib
import json
from dataclasses import asdict
from pathlib import Path

from fedqueue._files import data_folder, replacing
from fedqueue._machine import hardware, versions

#: Each group, and the packages whose versions matter to it.
GROUPS = {
    "queueing": ("numpy", "scipy", "numba", "simpy", "ciw", "line-solver"),
    "balancing": ("numpy", "scipy", "numba", "simpy", "ciw"),
    "federation": ("numpy", "numba", "simpy"),
    "training": ("torch",),
    "gpu": ("torch",),
    "advice": ("torch", "numba"),
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="nox -s bench --", description=__doc__)
    parser.add_argument("groups", nargs="*", help=f"any of {', '.join(GROUPS)} (default: all)")
    parser.add_argument("--out", type=Path, default=data_folder() / "benchmarks.json")
    options = parser.parse_args()
    if unknown := set(options.groups) - set(GROUPS):
        parser.error(f"unknown group {', '.join(sorted(unknown))}; choose from {', '.join(GROUPS)}")
    groups = json.loads(options.out.read_bytes())["groups"] if options.out.exists() else {}
    for name in options.groups or GROUPS:
        rows = []
        for row in importlib.import_module(f"benchmarks.{name}").run():
            peer = f", {row.ratio_text} {row.peer}" if row.peer_seconds else ""
            memory = f", {row.megabytes:,.0f} MB" if row.megabytes else ""
            print(f"{row.case}: {row.seconds:.3g} s{memory}{peer}. {row.outcome}", flush=True)
            rows.append(asdict(row))
        if not rows:
            print(f"The group {name} needs a CUDA card, so it was not measured.")
            continue
        groups[name] = {
            "hardware": hardware(),
            "versions": versions(*GROUPS[name]),
            "measurements": rows,
        }
        ordered = {group: groups[group] for group in GROUPS if group in groups}
        with replacing(options.out) as scratch:
            record = {"format": "fedqueue-benchmarks", "version": 1, "groups": ordered}
            scratch.write_text(json.dumps(record, indent=1) + "\n")


if __name__ == "__main__":
    main()
