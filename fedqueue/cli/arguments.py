"""The argparse options of each subcommand."""

import argparse
from contextlib import suppress
from typing import Any

from .._version import __version__

#: The fields of ``LearningConstants``, whose defaults apply to any that are left out.
CONSTANTS = {
    "step_size": "the learning rate",
    "smoothness": "the Lipschitz constant of the gradients",
    "noise": "the standard deviation of a stochastic gradient",
    "dissimilarity": "the largest distance of a client's gradient from the mean",
    "gap_per_round": "the initial excess loss, over the number of updates",
}


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(prog="fedqueue", description="Queueing answers about your own system.")
    top.add_argument("--version", action="version", version=f"fedqueue {__version__}")
    commands = top.add_subparsers(dest="command", required=True, title="commands")
    _plan(commands)
    _recommend(commands)
    _simulate(commands)
    _predict(commands)
    _bounds(commands)
    return top


def _command(commands: Any, name: str, purpose: str, file: str, plot: str) -> argparse.ArgumentParser:
    command = commands.add_parser(name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}.")
    command.add_argument("file", nargs="+" if name == "predict" else None, help=file)
    command.add_argument("--json", action="store_true", help="print JSON instead of tables")
    command.add_argument("--plot", metavar="FILE", help=f"draw {plot}, as PNG, PDF or SVG")
    reading = command.add_argument_group("how to read a table")
    _pairs(
        reading,
        "--column",
        "ROLE=HEADING",
        "the column that plays a role, such as client or seconds; may be repeated",
    )
    _pairs(reading, "--where", "HEADING=VALUE", "keep only the rows that have this value; may be repeated")
    reading.add_argument("--sheet", metavar="NAME", help="the sheet of a workbook")
    if name != "bounds":
        reading.add_argument(
            "--overlap",
            choices=["queued", "parallel"],
            help="how jobs of one client that overlap ran (default: queued, with a warning)",
        )
    reading.add_argument("--encoding", metavar="NAME", help="its code page, such as cp1251")
    reading.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="its decimal mark: . or ,")
    return command


def _pairs(group: Any, flag: str, form: str, meaning: str) -> None:
    group.add_argument(flag, action="append", type=pair, metavar=form, help=meaning)


def _plan(commands: Any) -> None:
    plan = _command(
        commands,
        "plan",
        "recommend routing probabilities and a number of tasks for asynchronous training",
        "a table of client and seconds (or rate), or a log with many timings for each client",
        "the routings and their bounds",
    )
    plan.add_argument(
        "--out", metavar="FILE", help="write each client's probability and step-size factor as CSV"
    )
    plan.add_argument(
        "--objective",
        choices=["time", "rounds"],
        default="time",
        help="seek progress per second (the default) or per update",
    )
    tasks = plan.add_mutually_exclusive_group()
    tasks.add_argument("--tasks", type=whole, metavar="N", help="fix the number of tasks in flight")
    tasks.add_argument(
        "--max-tasks", type=whole, default=1000, metavar="N", help="the most to consider (default: 1000)"
    )
    plan.add_argument(
        "--unguarded",
        action="store_true",
        help="minimise the bound with no limit on step factors or staleness",
    )
    plan.add_argument(
        "--delay",
        type=float,
        metavar="SECONDS",
        help="every link's time, down plus up, in place of a delay column",
    )
    plan.add_argument(
        "--server-rate", type=float, metavar="RATE", help="updates that the server applies a second"
    )
    plan.add_argument("--log", action="store_true", help="each row is one timing, even if few clients repeat")
    plan.add_argument("--quick", action="store_true", help="skip the test of other learning constants")
    plan.add_argument("--seed", type=whole, default=0, metavar="N", help="default: 0")
    constants = plan.add_argument_group("learning constants (default: the paper's)")
    for name, meaning in CONSTANTS.items():
        constants.add_argument(f"--{name.replace('_', '-')}", type=float, metavar="X", help=meaning)


def _recommend(commands: Any) -> None:
    recommend = _command(
        commands,
        "recommend",
        "find the strategy and step size that train best on a fleet, by training on your data",
        "a scenario in TOML; any strategies in it are tried beside the usual ones",
        "the finalists against time",
    )
    add = recommend.add_argument
    add("data", help="an .npz file with x_train, y_train and client, or a name such as fashion-mnist-subset")
    add("--out", metavar="FILE", help="write the winner and the baseline as a scenario")
    add("--horizon", type=float, metavar="SECONDS", help="the time allowed, in place of the scenario's")
    add(
        "--model",
        default="perceptron",
        help="perceptron (the default), cnn7, cifar-cnn, cifar-cnn-relu, or FILE.py:FUNCTION",
    )
    add(
        "--split",
        choices=["homogeneous", "dirichlet", "labels"],
        help="deal out the rows, if no client holds them",
    )
    add("--concentration", type=float, default=0.5, metavar="X", help="of the Dirichlet split (default: 0.5)")
    add("--regression", action="store_true", help="the targets are quantities, even if they are whole")
    add("--batch-size", type=whole, default=32, metavar="N", help="rows a gradient (default: 32)")
    add("--clip", type=float, metavar="NORM", help="the largest norm of a gradient")
    add("--optimizer", metavar="NAME", help="the clients' class of torch.optim, in place of the scenario's")
    _pairs(recommend, "--set", "NAME=VALUE", "of that optimiser, such as momentum=0.9")
    add("--decay", choices=["cosine"], help="of the step size over the horizon")
    add("--shuffle", action=argparse.BooleanOptionalAction, help="go through a client's rows in epochs")
    add("--only", action="append", metavar="NAME", help="try this strategy or label; may be repeated")
    add("--step-size", action="append", type=float, metavar="X", help="allow this step size; may be repeated")
    add("--budget", type=whole, metavar="N", help="the most gradients to compute")
    add("--seeds", type=whole, default=3, metavar="N", help="the most for each finalist (default: 3)")
    add("--seed", type=whole, metavar="N", help="in place of the scenario's")
    add("--workers", type=whole, metavar="N", help="local processes (default: one a core)")


def _simulate(commands: Any) -> None:
    simulate = _command(
        commands,
        "simulate",
        "run and compare federated strategies on a described or calibrated fleet",
        "a scenario in TOML",
        "the start of the timeline",
    )
    simulate.add_argument(
        "--only", action="append", metavar="LABEL", help="run this strategy; may be repeated"
    )
    simulate.add_argument("--log", metavar="FILE", help="write the events as CSV, one file a strategy")
    simulate.add_argument("--trace", metavar="FILE", help="write JSON for Perfetto, one file a strategy")
    simulate.add_argument("--seed", type=whole, metavar="N", help="in place of the scenario's")


def _predict(commands: Any) -> None:
    predict = _command(
        commands,
        "predict",
        "predict how long a large run will take, from the logs of small ones",
        "event logs, each of one run",
        "the duration against the number of clients",
    )
    predict.add_argument("--strategy", required=True, metavar="NAME", help="such as FedAvg or FedAsync")
    predict.add_argument("--clients", type=whole, metavar="N", help="default: as many as were logged")
    predict.add_argument("--updates", type=whole, required=True, metavar="N", help="the updates to apply")
    predict.add_argument("--steps", type=whole, metavar="N", help="local steps a job (default: the logs')")
    _pairs(predict, "--set", "NAME=VALUE", "of the strategy, such as buffer=4")
    predict.add_argument("--cores", type=float, metavar="N", help="that all clients share, or inf for none")
    predict.add_argument("--fleet", metavar="FILE", help="write the fleet as JSON, for a scenario to load")
    predict.add_argument("--seed", type=whole, default=0, metavar="N", help="default: 0")


def _bounds(commands: Any) -> None:
    bounds = _command(
        commands,
        "bounds",
        "find the flexibility, stability margin and occupancy of a load-balancing graph",
        "a table of dispatcher, server, arrival and service, with one row for each edge",
        "the bounds and the occupancy",
    )
    for name, node in (("arrival", "dispatcher"), ("service", "server")):
        bounds.add_argument(f"--{name}", type=float, metavar="RATE", help=f"one rate for every {node}")
    bounds.add_argument("--levels", type=whole, default=6, metavar="N", help="levels to bound (default: 6)")
    truth = bounds.add_mutually_exclusive_group()
    truth.add_argument("--simulate", action="store_true", help="also simulate the occupancy")
    truth.add_argument("--exact", action="store_true", help="also solve for it, on a few servers")
    bounds.add_argument("--events", type=whole, metavar="N", help="simulate this many events (default: 1e7)")
    bounds.add_argument("--seed", type=whole, default=0, metavar="N", help="default: 0")


def pair(text: str) -> tuple[str, str]:
    """The two sides of the first equals sign."""
    name, sign, value = text.partition("=")
    if not (sign and name.strip()):
        raise argparse.ArgumentTypeError(f"{text!r} needs a name, an equals sign and a value")
    return name.strip(), value.strip()


def whole(text: str) -> int:
    """A whole number, which may be written like 1e7."""
    if text.isdecimal():
        return int(text)
    with suppress(ValueError):
        if float(text).is_integer():
            return int(float(text))
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number")
