"""The gallery: a card for each figure and theorem, with a small picture, its verdicts and what it was run on."""

import base64
import html
import io
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from PIL import Image

from fedqueue.report.chapter import PAPERS
from fedqueue.report.ledger import VERDICTS
from fedqueue.report.markup import verdict_badge

from .chapters import Page, Record, raw_html
from .ledger import address, collect, order, place

#: In pixels: twice a card's width on a phone, where it is widest.
_SIZE = (720, 720)


def gallery(pages: Sequence[Page], source: Path) -> str:
    """A section for each paper. The small pictures are written into the book's ``source`` folder."""
    cards = [(record, page) for page in pages for record in page.records if record["kind"] == "card"]
    cards.sort(key=lambda card: order(card[0]))
    claims, seen = collect(pages, "claim"), Counter[str]()
    sections = dict.fromkeys(PAPERS, "")
    for card, page in cards:
        name = re.sub(r"\W+", "-", f"{card['paper']} {card['source']}".lower()).strip("-")
        seen[name] += 1
        about = [claim for claim in claims if (claim["paper"], place(claim)) == (card["paper"], place(card))]
        # Two cards with one source must not share a picture's file.
        name += f"--{seen[name]}" if seen[name] > 1 else ""
        sections[card["paper"]] += _card(card, page, about, name, source)
    return "\n\n".join(
        f"## {PAPERS[paper]}\n\n" + raw_html(f'<div class="fq-gallery">{markup}</div>')
        for paper, markup in sections.items()
        if markup
    )


def _card(card: Record, page: Page, claims: Sequence[Record], name: str, source: Path) -> str:
    """A card that opens its figure, above a link to the ``claims`` that it counts."""
    figure = _figure(card, page)
    if "png" in card:
        content, alt = base64.b64decode(card["png"]), f"{card['source']}, in outline."
    else:
        content = (source / "notebooks" / "figures" / f"{figure['anchor']}.png").read_bytes()
        alt = figure["alt"]
    picture = Image.open(io.BytesIO(content))
    picture.thumbnail(_SIZE)
    (folder := source / "book" / "_static" / "gallery").mkdir(exist_ok=True)
    picture.save(folder / f"{name}.png")

    link = f"../notebooks/{page.name}.html" + (f"#{figure['anchor']}" if figure else "")
    to_ledger = (
        f'<a class="small p-1" href="{html.escape(address(card))}">In the ledger</a>' if claims else ""
    )
    return (
        f'<div class="d-flex flex-column"><a class="fq-card flex-grow-1" id="{name}" href="{link}">'
        f"<b>{html.escape(_title(card['source'], page.title))}</b>"
        f'<img src="../_static/gallery/{name}.png" alt="{html.escape(alt)}">'
        f"<span>{html.escape(card['verdict'])}</span> <span>{_counts(claims)}</span> "
        f"<small>Run on: {html.escape(card['run_on'])}</small></a>{to_ledger}</div>"
    )


def _figure(card: Record, page: Page) -> Record:
    """The figure that a card names. For a card with its own drawing, the figure with its number, if there is one."""
    figures = {record["anchor"]: record for record in page.records if record["kind"] == "figure"}
    if "png" in card:
        return next((figure for figure in figures.values() if figure["label"] == place(card)), {})
    if (anchor := card["figure"]) not in figures:
        raise ValueError(f"{page.name} has a card for the figure {anchor!r}, but shows only {list(figures)}")
    return figures[anchor]


def _title(source: str, chapter: str) -> str:
    """The source and the chapter's title, which may itself start with places, as in ``Figures 2 and 3: ...``."""
    label, _, topic = chapter.partition(": ")
    if not topic or not re.search(r"\d", label):
        return chapter if chapter.startswith(f"{source} ") else f"{source}: {chapter}"
    return f"{source}: {topic}" if source.split()[0] in label else f"{source}, for {label}"


def _counts(claims: Sequence[Record]) -> str:
    """Each badge that these claims have in the ledger, with the number that have it."""
    ranked = sorted(claims, key=lambda claim: (VERDICTS.index(claim["verdict"]), claim["stand_in"]))
    badges = Counter(verdict_badge(claim["verdict"], claim["stand_in"]) for claim in ranked)
    return " ".join(badge.replace("</span>", f":&nbsp;{number}</span>") for badge, number in badges.items())
