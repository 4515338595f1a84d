"""The ledger of claims and the errata, gathered from the executed chapters."""

import html
import json
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from fedqueue import __version__
from fedqueue.report.chapter import PAPERS, method, verdict_badge
from fedqueue.report.ledger import FORMAT, VERDICTS, VERSION

from .chapters import Page, Record, markdown_table, raw_html


def collect(pages: Sequence[Page], kind: str) -> list[Record]:
    """The claims or the errata, by paper and then by their place in it."""
    records = [
        {key: value for key, value in record.items() if key not in ("kind", "anchor", "markdown")}
        | {"chapter": page.title, "link": f"notebooks/{page.name}.html#{record['anchor']}"}
        for page in pages
        for record in page.records
        if record["kind"] == kind
    ]

    def place(record: Record) -> tuple[int, str]:
        return list(PAPERS).index(record["paper"]), re.sub(r"\d+", lambda n: n[0].zfill(3), record["source"])

    return sorted(records, key=place)


def write_json(pages: Sequence[Page], profile: str, path: Path) -> None:
    ledger = {"format": FORMAT, "version": VERSION, "fedqueue": __version__, "profile": profile}
    ledger |= {"claims": collect(pages, "claim"), "errata": collect(pages, "erratum")}
    path.write_text(json.dumps(ledger, indent=1, ensure_ascii=False), encoding="utf-8")


def tally(pages: Sequence[Page]) -> str:
    counts = Counter((claim["paper"], claim["verdict"]) for claim in collect(pages, "claim"))
    rows = [[verdict, *(counts[paper, verdict] for paper in PAPERS)] for verdict in VERDICTS]
    return markdown_table([["verdict", *PAPERS.values()], *rows], "l" + "r" * len(PAPERS))


def claims(pages: Sequence[Page]) -> str:
    head = "<thead><tr><th>Where</th><th>The paper says</th><th>We measure</th><th>Verdict</th></tr></thead>"
    sections = []
    for paper, title in PAPERS.items():
        rows = "".join(_row(claim) for claim in collect(pages, "claim") if claim["paper"] == paper)
        table = f'<table class="table fq-ledger">{head}<tbody>{rows}</tbody></table>'
        sections.append(f"## {title}\n\n{raw_html(table)}")
    return "\n\n".join(sections)


def _row(claim: Record) -> str:
    safe = {key: html.escape(value) for key, value in claim.items()}
    test = f"<small>{method(claim)}</small>"
    return (
        f'<tr><td><a href="../{safe["link"]}" title="{safe["chapter"]}">{safe["source"]}</a></td>'
        f"<td>{safe['says']}</td><td>{safe['measured']}{test}</td><td>{verdict_badge(claim['verdict'])}</td></tr>"
    )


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
