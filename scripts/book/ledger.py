"""The ledger of claims and the errata, gathered from the executed chapters."""

import html
import json
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from urllib.parse import urlencode

from fedqueue import __version__
from fedqueue.report.chapter import PAPERS
from fedqueue.report.ledger import FORMAT, VERDICTS, VERSION
from fedqueue.report.markup import claim_html

from .chapters import Page, Record, markdown_table, raw_html

#: The places at which each paper makes a claim, in the order in which a reader of the paper meets them.
PLACES = {
    "async-fl": """Abstract, Proposition 2.1, Section 3.1, Theorem 3.1, Equation (9), Figure 1, Section 3.2,
        Section 3.3, Figure 2, Proposition 4.1, Proposition 4.2, Section 4.2, Figure 3, Section 4.3, Figure 4,
        Section 5, Appendix C, Lemma D.1, Corollary D.2, Lemma D.3, Lemma D.4, Lemma D.5, Proposition G.1,
        Proposition G.2, Proposition H.1, Proposition H.2, Appendix I, Appendix J, Figure 5, Figure 6, Figure 7,
        Figure 8, Figure 9, Figure 10, Figure 11""",
    "feddes": """Abstract, Figure 1, Figure 2, Theorem 1, Theorem 2, Theorem 3, Section 5.2, Table 1, Figure 3,
        Table 2, Figure 4, Table 3, Figure 5""",
    "lower-bounds": """Abstract, Section 1, Condition (1), Section 3, Proposition 1, Theorem 1, Inequality (6),
        Inequality (7), Theorem 2, Example 1, Figure 1, Theorem 3, Figure 2, Remark 1, Proposition 2, Figure 3,
        Lemma 1, Figure 4""",
}
_WEAK_CONTROLS = {
    "passed": "The control passed the test too.",
    "undecided": "The test could not reject its control.",
}
_SCRIPT = '<script defer src="../_static/ledger.js"></script>'


def places(paper: str) -> list[str]:
    return re.split(r",\s+", PLACES[paper])


def place(record: Record) -> str:
    """The place under which the ledger lists a claim, and whose card in the gallery counts it.

    It is the last of the paper's places that the source names, so ``Theorem 3.1, equation (9)`` is under
    ``Equation (9)``. A source that names none is a place of its own.
    """
    known = {name.lower(): name for name in places(record["paper"])}
    named = re.findall(rf"(?:{'|'.join(map(re.escape, known))})(?!\.?\d)", record["source"].lower())
    return known[named[-1]] if named else record["source"]


def order(record: Record) -> tuple[int, int]:
    """A key that sorts by paper, and then by the place in it. An unlisted place comes last."""
    return list(PAPERS).index(record["paper"]), [*places(record["paper"]), place(record)].index(place(record))


def address(record: Record) -> str:
    """The ledger, filtered to the claims at this record's place."""
    return "ledger.html?" + urlencode({"paper": record["paper"], "place": place(record)})


def collect(pages: Sequence[Page], kind: str) -> list[Record]:
    """The claims, the hypotheses or the errata, in the papers' order."""
    records = [
        {key: value for key, value in record.items() if key not in ("kind", "anchor", "markdown")}
        | {"chapter": page.title, "link": f"notebooks/{page.name}.html#{record['anchor']}"}
        for page in pages
        for record in page.records
        if record["kind"] == kind
    ]
    return sorted(records, key=order)


def write_json(pages: Sequence[Page], profile: str, path: Path) -> None:
    ledger = {"format": FORMAT, "version": VERSION, "fedqueue": __version__, "profile": profile}
    for name, kind in {"claims": "claim", "hypotheses": "hypothesis", "errata": "erratum"}.items():
        ledger[name] = collect(pages, kind)
    path.write_text(json.dumps(ledger, indent=1, ensure_ascii=False), encoding="utf-8")


def tally(pages: Sequence[Page]) -> str:
    counts = Counter((claim["paper"], claim["verdict"]) for claim in collect(pages, "claim"))
    rows = [[verdict, *(counts[paper, verdict] for paper in PAPERS)] for verdict in VERDICTS]
    return markdown_table([["verdict", *PAPERS.values()], *rows], "l" + "r" * len(PAPERS))


def claims(pages: Sequence[Page]) -> str:
    """The filters, a section for each paper's claims, and one for our own hypotheses."""
    found, own = collect(pages, "claim"), collect(pages, "hypothesis")
    verdicts = [*VERDICTS, *(hypothesis["verdict"] for hypothesis in own)]
    names = sorted(
        map(place, found), key=lambda name: re.sub(r"\d+", lambda number: number[0].zfill(3), name)
    )
    menus = _menu("paper", PAPERS) + _menu("place", {name: name for name in names})
    menus += _menu("verdict", {name: name for name in verdicts})
    parts = [raw_html(f'<form class="fq-filters" hidden>{menus}<output aria-live="polite"></output></form>')]
    for paper, title in PAPERS.items():
        parts += [f"## {title}", _rows([claim for claim in found if claim["paper"] == paper])]
    if own:
        parts += [
            "## Our own hypotheses",
            "No paper makes these statements, and no count above includes them.",
        ]
        parts.append(_rows([each | {"source": each["chapter"].rstrip("?")} for each in own]))
    return "\n\n".join([*parts, raw_html(_SCRIPT)])


def _menu(name: str, choices: Mapping[str, str]) -> str:
    options = "".join(
        f'<option value="{html.escape(value)}">{html.escape(text)}</option>'
        for value, text in choices.items()
    )
    return f'<label>{name.capitalize()} <select name="{name}"><option value="">all</option>{options}</select></label>'


def _rows(records: Sequence[Record]) -> str:
    return raw_html(f'<div class="fq-ledger">{"".join(map(_row, records))}</div>')


def _row(record: Record) -> str:
    """A line that unfolds to the measurement. Many claims share a test and a control, so it links to those."""
    lines = [html.escape(record["measured"])]
    if record["control_outcome"] in _WEAK_CONTROLS:
        lines.append(_WEAK_CONTROLS[record["control_outcome"]])
    words = "Test and control" if record["control"] else "Chapter"
    lines.append(f'<a href="../{record["link"]}" title="{html.escape(record["chapter"])}">{words}</a>')
    filters = f'data-paper="{record["paper"]}" data-place="{html.escape(place(record))}"'
    return claim_html(record, "<br>".join(lines)).replace("<details ", f"<details {filters} ", 1)


def errata(pages: Sequence[Page]) -> str:
    parts = []
    for paper, title in PAPERS.items():
        parts.append(f"## {title}")
        for entry in collect(pages, "erratum"):
            if entry["paper"] == paper:
                status = "Sure error." if entry["sure"] else "Difference, not a proven error."
                link = f'<a href="../{entry["link"]}">See the computation.</a>'
                parts += [
                    f"### {entry['source']}: {entry['title']}",
                    f"**{status}** {entry['evidence']} {link}",
                ]
                parts += [f"*A guess at the cause:* {entry['guess']}"] * bool(entry["guess"])
    return "\n\n".join(parts)
