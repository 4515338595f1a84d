"""``fedqueue bounds``."""

import math
from argparse import Namespace
from dataclasses import replace
from itertools import groupby
from typing import Any

import pandas as pd

from .._checks import count
from ..balancing import (
    BalancingNetwork,
    PooledBound,
    StateSpaceError,
    UnstableNetworkError,
    bounds_table,
    exact_occupancy,
    pooled_bound,
    read_network,
    simulate_occupancy,
)
from ..balancing.pooled import EXACT_UP_TO
from ..tables import InputError
from . import output
from .output import counted, figure, paragraph, table

MAX_LEVELS = 1000
_MOST_NAMED = 12
_MOST_SETS = 3
_ALWAYS_SEARCHED = 12
_BOUNDS = {
    "log10_inequality_6": "inequality (6)",
    "log10_theorem_1": "Theorem 1",
    "log10_theorem_2": "Theorem 2",
}


def run(options: Namespace) -> None:
    count("--levels", options.levels, most=MAX_LEVELS)
    if options.exact and options.events is not None:
        raise ValueError("--events sets the length of a simulation, so it does not go with --exact")
    with output.staged([output.picture(options.plot)], [options.file]) as scratch:
        rates = {"arrival": options.arrival, "service": options.service}
        network = read_network(options.file, **rates, **output.reading(options))
        content = _structure(network)
        try:
            bounds = bounds_table(network, range(network.first_level, network.first_level + options.levels))
            content |= {"bounds": bounds[list(_BOUNDS)], **_occupancy(network, options)}
            content |= _pooled(network, sorted({*range(1, options.levels + 1), *bounds.index}))
        except UnstableNetworkError as error:
            # Which servers are overloaded is the answer that matters then, so it is still shown.
            _show(content, options)
            raise InputError(options.file, None, str(error)) from None
        except StateSpaceError:
            raise InputError(
                options.file, None, "the network is too large for --exact; use --simulate"
            ) from None
        if options.plot:
            from ..plots.balancing import plot_occupancy

            drawing = plot_occupancy(content["pooled"].join(content["bounds"]), content.get("occupancy"))
            output.save(drawing, scratch[options.plot], options.plot)
    _show(content, options)


def _structure(network: BalancingNetwork) -> dict[str, Any]:
    metrics = ("alpha", "beta", "rho_0", "first_level", "stability_margin", "limiting_servers")
    return {
        "dispatchers": len(network.dispatchers),
        "servers": len(network.servers),
        "edges": network.adjacency.nnz,
        **{name: getattr(network, name) for name in metrics},
        "stable": network.is_stable,
    }


def _pooled(network: BalancingNetwork, levels: list[int]) -> dict[str, Any]:
    """The bound at each level, and its sets for each run of levels that share them."""
    bounds: list[PooledBound] = []
    searched = 0
    for level in levels:
        # A search can take seconds, and sets bound every level, so a long table searches as the level doubles.
        if len(bounds) < _ALWAYS_SEARCHED or len(network.servers) <= EXACT_UP_TO or level >= 2 * searched:
            bounds.append(pooled_bound(network, searched := level))
        else:
            bounds.append(replace(bounds[-1], level=level, best=False))
    table = pd.DataFrame(
        {"log10_pooled": [b.log10 for b in bounds], "best": [b.best for b in bounds]}, levels
    )
    runs = [list(run) for _, run in groupby(bounds, lambda bound: frozenset(bound.sets))]
    sets = [
        {"levels": [b.level for b in run], "sets": run[0].to_frame().drop(columns="share")} for run in runs
    ]
    return {"pooled": table.rename_axis("level"), "pooled_sets": sets}


def _occupancy(network: BalancingNetwork, options: Namespace) -> dict[str, Any]:
    if options.exact:
        exact = exact_occupancy(network, smallest=1e-6)
        return {"occupancy": exact.to_frame(), "mean_tasks": exact.mean_tasks}
    if not options.simulate and options.events is None:
        return {}
    events = 10**7 if options.events is None else options.events
    result = simulate_occupancy(network, events, options.seed, warn=False)
    details = {
        name: getattr(result, name) for name in ("mean_tasks", "mean_tasks_error", "events", "settled")
    }
    return {"occupancy": result.to_frame().drop(columns="observed"), **details, "seed": options.seed}


def _show(content: dict[str, Any], options: Namespace) -> None:
    if options.json:
        output.print_json("bounds", content)
        return
    margin, limiting = content["stability_margin"], content["limiting_servers"]
    change = f"can grow by {margin - 1:.1%}" if content["stable"] else f"must fall by over {1 - margin:.1%}"
    sizes = ", ".join(counted(content[f"{noun}s"], noun) for noun in ("dispatcher", "server", "edge"))
    output.print_blocks(
        paragraph(f"{sizes}. Flexibility: alpha {content['alpha']:.4g}, beta {content['beta']:.4g}."),
        paragraph(
            f"Stability margin {margin:.6g}: arrivals {change}.",
            f"Limiting servers: {'all' if len(limiting) == content['servers'] > 1 else _named(limiting)}.",
        ),
        *([*_levels(content), *_sets(content)] if "bounds" in content else ()),
    )


def _named(servers: tuple[str, ...]) -> str:
    rest = len(servers) - _MOST_NAMED
    return ", ".join(servers[:_MOST_NAMED]) + f" and {rest:,} more, which --json lists" * (rest > 0)


def _sets(content: dict[str, Any]) -> list[str]:
    how = "the best there are" if content["pooled"]["best"].all() else "the best that a search found"
    lines = []
    for run in content["pooled_sets"]:
        levels, sets = run["levels"], run["sets"]
        span = f"Level {levels[0]:,}" if len(levels) == 1 else f"Levels {levels[0]:,} to {levels[-1]:,}"
        named = [f"{_named(row.servers)} (load {row.load:.3g})" for row in sets[:_MOST_SETS].itertuples()]
        if len(sets) > _MOST_SETS:
            named.append(f"and {counted(len(sets) - _MOST_SETS, 'more set')}, which --json lists")
        lines.append(paragraph(f"{span}: {'; '.join(named)}."))
    heading = paragraph(
        "The sets of servers behind the pooled bound, each with the load of the tasks that can go nowhere",
        f"else. They are {how}, and the one that adds most comes first.",
    )
    return [heading, "\n".join(lines)]


def _levels(content: dict[str, Any]) -> list[str]:
    bounds, occupancy = content["bounds"], content.get("occupancy")
    header = ["level", *_BOUNDS.values(), "pooled"]
    simulated = "events" in content
    if occupancy is not None:
        header.insert(1, "simulated" if simulated else "exact")
    rows = []
    for level, pooled in content["pooled"]["log10_pooled"].items():
        truth = [] if occupancy is None else [_truth(occupancy, level)]
        papers = map(_power, bounds.loc[level]) if level in bounds.index else "---"
        rows.append([str(level), *truth, *papers, _power(pooled)])
    blocks = [
        paragraph(
            "The share of servers with at least so many tasks, and its lower bounds. The pooled bound holds",
            f"at every level, and the others from level {content['first_level']:,},",
            f"since rho_0 is {content['rho_0']:.4g}.",
        ),
        table(header, rows),
    ]
    if occupancy is not None:
        error = (
            f" +- {content['mean_tasks_error']:.2g}, over {content['events']:,} events" if simulated else ""
        )
        unsettled = "That was too short to settle, so the values may be too low: raise --events."
        mean = f"Tasks per server: {figure(content['mean_tasks'])}{error}."
        blocks.append(paragraph(mean, "" if content.get("settled", True) else unsettled))
    return blocks


def _truth(occupancy: pd.DataFrame, level: int) -> str:
    if level not in occupancy.index:
        return "unobserved" if "error" in occupancy else f"< {occupancy['tail'].iloc[-1]:.2g}"
    row = occupancy.loc[level]
    return output.estimate(row["tail"], row["error"]) if "error" in row else f"{row['tail']:.6g}"


def _power(log10: float) -> str:
    """Ten to this power, even below the smallest float."""
    if log10 > -300:
        return f"{10**log10:.3g}"
    return f"{10 ** (log10 % 1):.3g}e{math.floor(log10)}" if log10 > -1e9 else f"10^{log10:.3g}"
