"""Record real APPFL runs into data/traces/, or check FedCompass against APPFL's scheduler."""

import argparse
import os
import signal
import sys
from dataclasses import replace
from itertools import product
from pathlib import Path

from fedqueue._files import data_folder

from .plan import CASES, STRATEGIES


def main() -> None:
    parser = argparse.ArgumentParser(prog="nox -s appfl --", description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--strategies", nargs="+", choices=STRATEGIES, default=STRATEGIES)
    parser.add_argument("--repeats", nargs="+", type=int, default=[1, 2], help="which repeats (default: 1 2)")
    parser.add_argument("--out", type=Path, default=data_folder() / "traces", help="files there are replaced")
    parser.add_argument(
        "--images", default="cifar10", help="an .npz file for the cases vit-*, not a download"
    )
    parser.add_argument("--scheduler", action="store_true", help="only check FedCompass, under a fake clock")
    options = parser.parse_args()
    if not hasattr(os, "fork"):
        parser.error("recording needs Linux or macOS")
    options.out.mkdir(parents=True, exist_ok=True)
    os.environ["WANDB_MODE"] = "disabled"
    # An exit, unlike the default for this signal, stops the server and the clients on its way out.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit("terminated"))
    if options.scheduler:
        from .scheduler import check_scheduler

        print(check_scheduler(options.out))
        return
    from .record import record

    for repeat, case, strategy in product(options.repeats, options.cases, options.strategies):
        setup = replace(CASES[case], strategy=strategy, repeat=repeat, images=options.images)
        print(f"{setup.name}: makespan {record(setup, options.out.resolve()):.3f} s", flush=True)


if __name__ == "__main__":
    main()
