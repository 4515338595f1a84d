"""Record real TCP runs through a shaped link into data/traces/."""

import argparse
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import product
from pathlib import Path

from fedqueue._files import data_folder

from .network import NEEDS
from .plan import CASES, SMALL, STRATEGIES, Setup
from .record import record


def main() -> None:
    parser = argparse.ArgumentParser(prog="nox -s links --", description=__doc__, epilog=NEEDS)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--strategies", nargs="+", choices=STRATEGIES, default=STRATEGIES)
    parser.add_argument("--repeats", nargs="+", type=int, default=[3, 4], help="which repeats (default: 3 4)")
    parser.add_argument("--jobs", type=int, default=3, help="runs at once, each on its own link (default: 3)")
    parser.add_argument("--out", type=Path, default=data_folder() / "traces", help="files there are replaced")
    options = parser.parse_args()
    # An exit, unlike the default for this signal, lets the runs under way remove their namespaces.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit("terminated"))
    setups = []
    for repeat, case, strategy in product(options.repeats, options.cases, options.strategies):
        large = replace(CASES[case], strategy=strategy, repeat=repeat)
        setups += [replace(large, clients=SMALL, rounds=10), large]

    def run(setup: Setup) -> None:
        print(f"{setup.name}: makespan {record(setup, options.out):.3f} s", flush=True)

    try:
        options.out.mkdir(parents=True, exist_ok=True)
        with ThreadPoolExecutor(options.jobs) as pool:
            list(pool.map(run, setups))
    except (RuntimeError, ValueError, OSError, subprocess.TimeoutExpired) as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
