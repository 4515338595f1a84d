"""What a page gains so that readers find their way: its command, how to get the code, and entries for the search."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from nbformat import NotebookNode
from nbformat.v4 import new_markdown_cell

from fedqueue.report.ledger import REFUTED

from .origin import Origin

_RUN_HEADING = re.compile(r"^## Run it yourself$", re.MULTILINE)
_STATEMENTS = ("Theorem", "Proposition", "Lemma", "Corollary", "Equation")


def insert_command(cells: list[NotebookNode], name: str) -> None:
    """Put the chapter's command under "Run it yourself", or else above its parameters."""
    text = (
        f"```bash\nnox -s notebook -- {name}\n```\n\n"
        'Run this in <a href="../book/howto/run.html">a copy of the code</a>. Add `name=value` to change a parameter.'
    )
    for place, cell in enumerate(cells):
        if cell.cell_type == "markdown" and (heading := _RUN_HEADING.search(cell.source)):
            cell.source = f"{cell.source[: heading.end()]}\n\n{text}\n{cell.source[heading.end() :]}"
            return
        if "parameters" in cell.metadata.get("tags", ()):
            cells.insert(place, new_markdown_cell(text))
            return


def how_to_get_the_code(origin: Origin) -> str:
    if origin.url:
        return f"```bash\ngit clone {origin.url}\ncd {origin.repository.split('/')[1]}\n```"
    version = f", at commit `{origin.commit[:12]}`" * bool(origin.commit)
    return (
        f"The code is the folder from which this book was built{version}. It has `noxfile.py` at its top, and the book "
        "is usually in its `_build` folder. This build knows no public address for it, so if you have only these "
        "pages, ask whoever gave them to you for that folder."
    )


def search_entries(records: Sequence[Mapping[str, Any]]) -> str:
    """Index entries for the figures, tables and theorems of a chapter.

    Sphinx's search drops numbers from a query, but matches index entries whole, and ranks those marked ! first.
    """
    entries = []
    for record in records:
        source = record.get("source", "")
        if record["kind"] == "figure" and record["label"].startswith("Figure"):
            entries.append(record["label"])
        elif record["kind"] in ("card", "claim") and source.startswith((*_STATEMENTS, "Table")):
            entries.append(source)
            if source.startswith(_STATEMENTS) and record["verdict"] == REFUTED:
                entries.append("counterexample")
    return "".join(f"```{{index}} ! {entry}\n```\n\n" for entry in dict.fromkeys(entries))
