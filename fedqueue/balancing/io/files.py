"""A network from a file of edges."""

import os
import warnings
from contextlib import suppress
from typing import Any

from ..._checks import number
from ..._files import PathLike
from ...tables import InputError, Table, read_table, read_text
from ..network import BalancingNetwork
from ._edge_list import ENDS, RATES, read_edge_list
from ._graph_formats import read_graph


def read_network(
    path: PathLike, *, arrival: float | None = None, service: float | None = None, **options: Any
) -> BalancingNetwork:
    """Read a table, an edge list, a matrix of 0 and 1, Matrix Market or GraphML. The content tells which it is.

    A table has a row for each edge, and the columns ``dispatcher``, ``server``, ``arrival`` and ``service``.
    A node's rate stands on at least one of its rows, and is the same on all. In an edge list each line has
    a dispatcher and a server, in a matrix the rows are dispatchers, and in a directed graph edges go from
    dispatcher to server. Names are text in every format.

    Args:
        path: The file, plain or gzipped.
        arrival: One rate per second for all dispatchers, in place of the file's.
        service: The same for all servers.
        **options: Such as ``encoding`` and ``columns``, as for :func:`fedqueue.tables.read_table`.
    """
    given = {"arrival": arrival, "service": service}
    rates: dict[str, Any] = {key: number(key, rate) for key, rate in given.items() if rate is not None}
    text = ""
    # A pipe can be read only once, and what is not text may be a workbook: both are left to the table reader.
    if isinstance(path, str | os.PathLike) and os.path.isfile(path):
        with suppress(InputError):
            text = read_text(path, encoding=options.get("encoding"))
    try:
        network = read_graph(text, rates, options.get("columns") or {})
    except ValueError as error:
        raise InputError(path, None, str(error)) from None
    if network is not None:
        if options.get("where") or options.get("sheet"):
            raise InputError(path, None, "--where and --sheet choose from a table, and this is a graph")
        return network
    try:
        table = read_table(path, ENDS, RATES, **options)
    except InputError as error:
        if (listed := read_edge_list(path, text, options)) is not None:
            return _from_table(listed, rates, repeats=True)
        if "not a table" in error.cause:  # The table reader's advice is about timings.
            cause = "this is not a table with a header, an edge list, Matrix Market or GraphML"
            raise InputError(path, None, f"{cause}; book/reference/files.md describes them") from None
        raise
    return _from_table(_without_comments(table), rates, repeats=False)


def _without_comments(table: Table) -> Table:
    """Under a header a name may start with # or %, so a comment has a space after its mark, or no server."""
    rows, doubtful = [], []
    for row, (first, second) in enumerate(zip(table.cells["dispatcher"], table.cells["server"], strict=True)):
        if not first.startswith(("#", "%")):
            rows.append(row)
        elif second and first[1:2].strip():
            rows.append(row)
            doubtful.append(row)
    if doubtful and table.separator == "\t":
        cause = "this row was read as an edge; to make it a comment, put a space after its first character"
        warnings.warn(str(table.error(doubtful[0], cause)), stacklevel=3)
    if not rows:
        raise table.error(None, "there are only comments under the header")
    return table if len(rows) == len(table) else table.select(rows)


def _from_table(table: Table, rates: dict[str, Any], *, repeats: bool) -> BalancingNetwork:
    dispatchers, servers = table.names("dispatcher"), table.names("server")
    first_row: dict[tuple[str, str], int] = {}
    for row, edge in enumerate(zip(dispatchers, servers, strict=True)):
        if first_row.setdefault(edge, row) != row and not repeats:
            line = table.lines[first_row[edge]]
            raise table.error(row, f"the edge from {edge[0]!r} to {edge[1]!r} is already on line {line}")
    return BalancingNetwork(
        list(first_row),
        rates.get("arrival") or _rates(table, "arrival", dispatchers),
        rates.get("service") or _rates(table, "service", servers),
    )


def _rates(table: Table, key: str, nodes: list[str]) -> dict[str, float]:
    if key not in table:
        advice = f"add it, name it with --column {key}=HEADING, or give one rate for all with --{key}"
        raise table.error(None, f"there is no column {key!r}; {advice}")
    values = table.rates(key, empty=0).tolist()
    given: dict[str, int] = {}
    for row, (node, value) in enumerate(zip(nodes, values, strict=True)):
        if value and values[given.setdefault(node, row)] != value:
            cells, earlier = table.cells[key], given[node]
            raise table.error(
                row,
                f"{key} of {node!r} is {cells[row]} here but {cells[earlier]} on line "
                f"{table.lines[earlier]}; a rate belongs to a node, not to an edge",
            )
    for row, node in enumerate(nodes):
        if node not in given:
            raise table.error(row, f"{key} is empty on every row of {node!r}")
    return {node: values[row] for node, row in given.items()}
