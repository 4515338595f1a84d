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

from fedqueue.report.chapter import PLOTLY_TYPE, RECORD_TYPE

from . import signposts
from .citations import bibtex, how_made
from .origin import Origin

Record = dict[str, Any]
#: Plotly is several megabytes, so only a page with an explorer loads it.
_SCRIPTS = "".join(
    f'<script defer src="../_static/{name}.js"></script>' for name in ("plotly.min", "explorer")
)
#: With its label, if it has one, so that the end of a fold does not come between the two.
_HEADING = re.compile(r"^(?:\(.+\)=\n)?#{2,} (.+)$", re.MULTILINE)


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
        folder.mkdir(parents=True, exist_ok=True)
        (folder / f"{record['anchor']}.csv").write_bytes(record["csv"].encode())
    if record.get("kind") == "figure":
        (folder / f"{record['anchor']}.png").write_bytes(base64.b64decode(output["data"]["image/png"]))
        (folder / f"{record['anchor']}.pdf").write_bytes(base64.b64decode(record["pdf"]))


def write_page(
    clean: NotebookNode, executed: NotebookNode, name: str, folder: Path, origin: Origin | None = None
) -> Page:
    """Write the page and its figures into ``folder``.

    Two tags arrange a page. What a cell tagged ``top`` shows goes under the opening paragraph, before any code;
    its code stays in place. A text cell tagged ``fold`` starts with a heading, and is folded under that
    heading together with all that follows, up to the next one.
    """
    origin = origin or Origin.find()
    folder.mkdir(exist_ok=True)
    heading, _, opening = clean.cells[0].source.partition("\n")
    page = Page(name, heading.lstrip("# "), executed.metadata["papermill"]["duration"])
    top: list[NotebookNode] = []
    body: list[NotebookNode] = []
    for cell in copy.deepcopy(executed.cells[1:]):
        tags = cell.metadata.get("tags", [])
        cell.metadata = {"tags": tags}
        place = top if "top" in tags else body
        if cell.cell_type == "markdown":
            place.append(cell)
        else:
            shown = list(_output_cells(cell.outputs, page, folder, origin))
            cell.outputs = [
                each for each in cell.outputs if not _record(each) and each.get("name") != "stderr"
            ]
            _add_code(body, cell)
            place += shown

    signposts.insert_command(body, name)
    rendered = copy.deepcopy(clean)
    first = new_markdown_cell(
        f"{heading}\n\n{signposts.search_entries(page.records)}{_links(name, origin)}\n{opening}"
    )
    rendered.cells = [first, *_folded(top), *_folded(body)]
    if any("fq-explorer" in cell.source for cell in rendered.cells):
        rendered.cells.append(new_markdown_cell(raw_html(_SCRIPTS)))
    nbformat.write(with_stable_ids(rendered), folder / f"{name}.ipynb")
    return page


def with_stable_ids(notebook: NotebookNode) -> NotebookNode:
    """Replace the cells' random ids, so that the same notebook is always the same file."""
    for number, cell in enumerate(notebook.cells):
        cell.id = f"cell-{number}"
    return notebook


def _record(output: NotebookNode) -> Record:
    return dict(output.get("data", {}).get(RECORD_TYPE, {}))


def _add_code(cells: list[NotebookNode], cell: NotebookNode) -> None:
    """Append a code cell. Adjacent hidden cells whose results are at the top of the page are joined into one."""
    if {"top", "hide-input"} <= set(cell.metadata["tags"]):
        cell.metadata["mystnb"] = {"code_prompt_show": "Show the code behind the top of this page"}
        if cells and cells[-1].metadata == cell.metadata and not cells[-1].outputs:
            cell.source = f"{cells.pop().source}\n\n{cell.source}"
    cells.append(cell)


def _links(name: str, origin: Origin) -> str:
    links = [f"{{download}}`Download this chapter as a notebook <downloads/{name}.ipynb>`"]
    links += [f"[Open in {service}]({address})" for service, address in origin.launchers(name).items()]
    return f"```{{container}} fq-launch\n{' · '.join(links)}\n```"


def _folded(cells: Sequence[NotebookNode]) -> Iterator[NotebookNode]:
    """The cells, with each part that a ``fold`` tag starts inside a ``details`` element."""
    close, is_open = raw_html("</details>"), False
    for cell in cells:
        heading = _HEADING.search(cell.source) if cell.cell_type == "markdown" else None
        if "fold" in cell.metadata.get("tags", ()):
            if heading is None or heading.start() or _HEADING.search(cell.source, heading.end()):
                raise ValueError(
                    f"a cell tagged fold needs one heading, on its first line: {cell.source[:60]!r}"
                )
            start = raw_html(f'<details class="fq-fold"><summary>{html.escape(heading[1])}</summary>')
            yield new_markdown_cell("\n\n".join([close] * is_open + [start, cell.source[heading.end() :]]))
            is_open = True
        elif is_open and heading:
            before, after = cell.source[: heading.start()], cell.source[heading.start() :]
            yield new_markdown_cell(f"{before}\n\n{close}\n\n{after}")
            is_open = False
        else:
            yield cell
    if is_open:
        yield new_markdown_cell(close)


def _output_cells(
    outputs: Sequence[NotebookNode], page: Page, folder: Path, origin: Origin
) -> Iterator[NotebookNode]:
    """A cell's figures, tables and sentences as text cells, where Sphinx can link to them."""
    for output in outputs:
        record = _record(output)
        save_figure(output, folder / "figures")
        match record.get("kind"):
            case "figure":
                page.records.append({key: record[key] for key in ("kind", "anchor", "label", "alt")})
                yield new_markdown_cell(_figure(record, page, origin))
            case "explorer":
                library = files("plotly") / "package_data" / "plotly.min.js"
                (folder.parent / "book" / "_static" / library.name).write_bytes(library.read_bytes())
                yield new_markdown_cell(_explorer(record, output["data"][PLOTLY_TYPE]))
            case "text":
                yield new_markdown_cell(record["markdown"])
            case "table":
                yield new_markdown_cell(raw_html(output["data"]["text/html"]))
            case "card":
                page.records.append(record)
            case "claim" | "hypothesis" | "erratum" as kind:
                anchor = f"{kind}-{1 + sum(other['kind'] == kind for other in page.records)}"
                page.records.append(record | {"anchor": anchor})
                if kind == "erratum":
                    box = f"````{{admonition}} Erratum\n:class: warning\n\n{record['markdown']}\n````"
                    yield new_markdown_cell(f'<div id="{anchor}"></div>\n\n{box}')
                else:
                    markup = output["data"]["text/html"].replace("<details ", f'<details id="{anchor}" ', 1)
                    yield new_markdown_cell(raw_html(markup))


def raw_html(markup: str) -> str:
    """Markdown that passes ``markup`` through. It is put on one line, so that nothing in it can close the fence."""
    return "```{raw} html\n" + re.sub(r"\s*[\r\n]\s*", " ", markup) + "\n```"


def markdown_table(rows: Sequence[Sequence[Any]], alignment: str) -> str:
    """The first row is the header. ``alignment`` has an l or an r for each column."""
    rules = [{"l": "---", "r": "---:"}[letter] for letter in alignment]
    lines = [[str(cell).replace("|", "\\|") for cell in row] for row in (rows[0], rules, *rows[1:])]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _explorer(record: Record, figure: Record) -> str:
    """An explorer as Markdown. It includes the first reading as text, which shows before any script runs."""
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


def _figure(record: Record, page: Page, origin: Origin) -> str:
    anchor = record["anchor"]
    links = " · ".join(
        f"{{download}}`{kind.upper()} <figures/{anchor}.{kind}>`" for kind in ("pdf", "png", "csv")
    )
    alt = " ".join(record["alt"].split()).replace("\\", "\\\\").replace('"', '\\"')
    return f"""\
```{{figure}} figures/{anchor}.png
:name: {anchor}
:alt: "{alt}"
:width: 100%

**{record["label"]}.** {record["caption"]}

{links} · {how_made(record)}
```

````{{dropdown}} Cite this figure
:class-container: fq-cite

```bibtex
{bibtex(record, page.name, page.title, origin)}
```
````"""
