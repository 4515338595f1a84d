"""From an executed notebook to a page of the book, with citable figures."""

import base64
import copy
import html
import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from importlib.resources import files
from pathlib import Path
from typing import Any

import nbformat
from nbformat import NotebookNode
from nbformat.v4 import new_markdown_cell

from fedqueue import __version__
from fedqueue.report.chapter import PLOTLY_TYPE, RECORD_TYPE

Record = dict[str, Any]
#: Plotly is several megabytes, so only a page with an explorer loads it.
_SCRIPTS = "".join(
    f'<script defer src="../_static/{name}.js"></script>' for name in ("plotly.min", "explorer")
)


@dataclass
class Page:
    """What the generated pages need to know about a chapter."""

    name: str
    title: str
    seconds: float
    records: list[Record] = field(default_factory=list)


def save_figure(output: NotebookNode, folder: Path) -> None:
    """If ``output`` is a figure, write its PNG, PDF and CSV. An explorer has only the CSV."""
    record = _record(output)
    if "csv" in record:
        folder.mkdir(exist_ok=True)
        (folder / f"{record['anchor']}.csv").write_bytes(record["csv"].encode())
    if record.get("kind") == "figure":
        (folder / f"{record['anchor']}.png").write_bytes(base64.b64decode(output["data"]["image/png"]))
        (folder / f"{record['anchor']}.pdf").write_bytes(base64.b64decode(record["pdf"]))


def write_page(clean: NotebookNode, executed: NotebookNode, name: str, folder: Path) -> Page:
    """Write the page, its figures and the notebook to download into ``folder``."""
    heading, _, opening = clean.cells[0].source.partition("\n")
    page = Page(name, heading.lstrip("# "), executed.metadata["papermill"]["duration"])
    (folder / "downloads").mkdir(parents=True, exist_ok=True)
    nbformat.write(clean, folder / "downloads" / f"{name}.ipynb")

    link = f"{{download}}`Download this chapter as a notebook <downloads/{name}.ipynb>`"
    rendered = copy.deepcopy(clean)
    rendered.cells = [new_markdown_cell(f"{heading}\n\n{link}\n{opening}")]
    for cell in executed.cells[1:]:
        rendered.cells += _cells(copy.deepcopy(cell), page, folder)
    if any("fq-explorer" in cell.source for cell in rendered.cells):
        rendered.cells.append(new_markdown_cell(raw_html(_SCRIPTS)))
    nbformat.write(numbered(rendered), folder / f"{name}.ipynb")
    return page


def numbered(notebook: NotebookNode) -> NotebookNode:
    """Replace the cells' random ids, so that the same notebook is always the same file."""
    for number, cell in enumerate(notebook.cells):
        cell.id = f"cell-{number}"
    return notebook


def _record(output: NotebookNode) -> Record:
    return dict(output.get("data", {}).get(RECORD_TYPE, {}))


def _cells(cell: NotebookNode, page: Page, folder: Path) -> Iterator[NotebookNode]:
    """The cell, then its figures, tables and sentences as prose, where Sphinx can link to them."""
    cell.metadata = {"tags": cell.metadata.get("tags", [])}
    outputs = cell.get("outputs", [])
    if outputs:
        cell.outputs = [
            output for output in outputs if not _record(output) and output.get("name") != "stderr"
        ]
    yield cell
    for output in outputs:
        record = _record(output)
        save_figure(output, folder / "figures")
        match record.get("kind"):
            case "figure":
                yield new_markdown_cell(_figure(record, page))
            case "explorer":
                library = files("plotly") / "package_data" / "plotly.min.js"
                (folder.parent / "book" / "_static" / library.name).write_bytes(library.read_bytes())
                yield new_markdown_cell(_explorer(record, output["data"][PLOTLY_TYPE]))
            case "text":
                yield new_markdown_cell(record["markdown"])
            case "table":
                yield new_markdown_cell(raw_html(output["data"]["text/html"]))
            case "claim" | "erratum" as kind:
                anchor = f"{kind}-{1 + sum(other['kind'] == kind for other in page.records)}"
                page.records.append(record | {"anchor": anchor})
                if kind == "claim":
                    markup = output["data"]["text/html"].replace("<div ", f'<div id="{anchor}" ', 1)
                    yield new_markdown_cell(raw_html(markup))
                else:
                    box = f"````{{admonition}} Erratum\n:class: warning\n\n{record['markdown']}\n````"
                    yield new_markdown_cell(f'<div id="{anchor}"></div>\n\n{box}')


def raw_html(markup: str) -> str:
    """Markdown that passes ``markup`` through. On one line, nothing in it can close the fence."""
    return "```{raw} html\n" + re.sub(r"\s*[\r\n]\s*", " ", markup) + "\n```"


def markdown_table(rows: Sequence[Sequence[Any]], alignment: str) -> str:
    """The first row is the header. ``alignment`` has an l or an r for each column."""
    rules = [{"l": "---", "r": "---:"}[letter] for letter in alignment]
    lines = [[str(cell).replace("|", "\\|") for cell in row] for row in (rows[0], rules, *rows[1:])]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _explorer(record: Record, figure: Record) -> str:
    """The page holds the first reading, so it says something before any script runs."""
    anchor, readings, slider = record["anchor"], record["readings"], figure["layout"]["sliders"][0]
    start, control = slider["active"], html.escape(record["control"])
    value = slider["steps"][start]["label"]
    values = json.dumps({"figure": figure, "readings": readings}, sort_keys=True).replace("<", "\\u003c")
    markup = f"""\
<label><span>{control}: <b>{value}</b></span>
<input type="range" max="{len(readings) - 1}" value="{start}" aria-label="{control}" aria-valuetext="{value}"
autocomplete="off" disabled></label>
<div class="fq-plot" role="img" aria-label="Plots that follow the slider. The sentence below gives their values."></div>
<output aria-live="polite">{html.escape(readings[start])}</output>
<script type="application/json">{values}</script>"""
    return f"""\
````{{container}} fq-explorer
:name: {anchor}

$$
{record["equation"]}
$$

{raw_html(markup)}

{record["caption"]} {{download}}`CSV <figures/{anchor}.csv>`
````"""


def _figure(record: Record, page: Page) -> str:
    anchor, seeds = record["anchor"], record["seeds"]
    origin = f"recorded with `{record['recorded']}`" if record["recorded"] else f"profile {record['profile']}"
    runs = len(seeds) > 3 and seeds == list(range(seeds[0], seeds[-1] + 1))
    listed = f"{seeds[0]} to {seeds[-1]}" if runs else ", ".join(map(str, seeds))
    origin += f"; seed{'s' * (len(seeds) > 1)} {listed}" if seeds else "; no random seeds"
    links = " · ".join(
        f"{{download}}`{kind.upper()} <figures/{anchor}.{kind}>`" for kind in ("pdf", "png", "csv")
    )
    alt = " ".join(record["alt"].split()).replace("\\", "\\\\").replace('"', '\\"')
    return f"""\
```{{figure}} figures/{anchor}.png
:name: {anchor}
:alt: "{alt}"
:width: 100%

{record["caption"]}

{links} · {origin}
```

````{{dropdown}} Cite this figure
:class-container: fq-cite

```text
The fedqueue developers. fedqueue {__version__}, "{page.title}", figure {anchor} \
({origin.replace("`", "")}). notebooks/{page.name}.html#{anchor}
```
````"""
