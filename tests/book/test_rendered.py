"""The built book, as a reader meets it. `nox -s pages` runs these."""

import json
import os
import re
from collections import Counter
from functools import cache
from pathlib import Path
from urllib.parse import unquote, urlsplit

import numpy as np
import pandas as pd
import pytest
from bs4 import BeautifulSoup
from playwright.sync_api import expect

from scripts import ROOT
from scripts.book.browser import TIMEOUT, WIDTHS, book_pages, offline_tab, open_page
from scripts.book.execution import sources
from scripts.book.ledger import place, places

pytestmark = pytest.mark.rendered
HTML = ROOT / os.environ.get("BOOK_HTML", "_build/laptop/html")
each_page = pytest.mark.parametrize(
    "page", book_pages(HTML), ids=lambda path: f"{path.parent.name}/{path.stem}"
)
DEBRIS = re.compile(
    r"\d+%\||it/s\]|gradients/s|\w+Warning:|Traceback|site-packages|<!--|np\.float64\(|\{(doc|eq|ref|cite)|"
    r"/(home|root|tmp|Users)/|\bnan\b"
)
EXPLORERS = {
    "tour": "explore-routing",
    "figure_03_concurrency": "explore-tasks",
    "balancing_looseness": "explore-degree",
}


@pytest.fixture(scope="module")
def tab():
    with offline_tab() as tab:
        yield tab


@cache
def parsed(page):
    return BeautifulSoup(page.read_bytes(), "html.parser")


@cache
def anchors(page):
    return {tag["id"] for tag in parsed(page).select("[id]")}


def is_broken(base, address):
    parts = urlsplit(address)
    target = Path(os.path.normpath(base.parent / unquote(parts.path))) if parts.path else base
    return not target.is_file() or bool(parts.fragment and unquote(parts.fragment) not in anchors(target))


def test_every_chapter_is_built():
    assert (HTML / "index.html").is_file()
    assert {page.stem for page in HTML.glob("notebooks/*.html")} == {source.stem for source in sources()}


@each_page
def test_renders_offline_at_both_widths(tab, page):
    open_page(tab, page, WIDTHS["desktop"])
    assert tab.locator(".math:not(:has(mjx-container)), mjx-merror").all_inner_texts() == []
    # MathJax shows an unknown command in red.
    assert tab.locator("mjx-mtext[style*='red']").count() == 0
    assert (
        tab.evaluate("[...document.images].filter(image => !image.naturalWidth).map(image => image.src)")
        == []
    )
    text = tab.locator("article").inner_text()
    assert DEBRIS.search(text) is None
    assert str(ROOT) not in page.read_text(encoding="utf-8")
    for width in WIDTHS.values():
        tab.set_viewport_size({"width": width, "height": 900})
        assert tab.evaluate("document.documentElement.scrollWidth") <= width


@pytest.mark.parametrize(
    "page",
    [page for page in book_pages(HTML) if b'<div class="math' in page.read_bytes()],
    ids=lambda path: path.stem,
)
def test_equations_show_whole_on_a_phone(tab, page):
    open_page(tab, page, WIDTHS["phone"])
    tab.evaluate("document.querySelectorAll('details').forEach(fold => { fold.open = true; })")
    fits = "each => each.scrollWidth <= each.clientWidth + 1"
    tab.wait_for_function(f"[...document.querySelectorAll('div.math > mjx-container')].every({fits})")


def test_a_page_logs_no_error(tab):
    with tab.context.new_page() as other:
        errors = []
        other.on("pageerror", lambda error: errors.append(error.message))
        for name in ("book/ledger.html", "notebooks/figure_03_concurrency.html"):
            open_page(other, HTML / name, WIDTHS["desktop"])
    assert errors == []


@pytest.mark.parametrize(
    ("query", "chapter"),
    [
        ("Figure 4", "figure_04_wall_clock"),
        ("figure 1", "figure_01_staleness_term"),
        ("Theorem 3", "theorem_3_limits"),
        ("Theorem 3.1", "async_theory_check"),
        ("counterexample", "theorem_3_limits"),
    ],
)
def test_a_search_has_the_chapter_among_its_first_three(tab, query, chapter):
    tab.goto(f"{(HTML / 'search.html').resolve().as_uri()}?q={query}")
    expect(tab.locator("#search-results")).to_contain_text("Search finished", timeout=TIMEOUT)
    links = tab.locator("ul.search > li > a").all()[:3]
    assert chapter in [Path(urlsplit(link.get_attribute("href")).path).stem for link in links]


@pytest.mark.parametrize("source", sources(), ids=lambda path: path.stem)
def test_a_chapter_gives_its_command_before_its_code(source):
    page = parsed(HTML / "notebooks" / f"{source.stem}.html")
    first = page.select_one("#run-it-yourself > h2 + *") or page.select_one("article div.highlight-bash")
    assert first.text.strip() == f"nox -s notebook -- {source.stem}"


def test_the_menu_opens_on_a_phone(tab):
    open_page(tab, HTML / "book" / "index.html", WIDTHS["phone"])
    tab.locator(".primary-toggle:visible").first.click(timeout=5000)
    tab.locator(".bd-docs-nav a", has_text="Errata").click(timeout=5000)
    tab.wait_for_url("**/errata.html")
    assert tab.locator("article h1").inner_text().startswith("Errata")


@pytest.mark.parametrize("source", sources(), ids=lambda path: path.stem)
def test_a_chapter_opens_on_its_figure(tab, source):
    page = HTML / "notebooks" / f"{source.stem}.html"
    captions = [caption.text.strip() for caption in parsed(page).select("figcaption .caption-text")]
    assert [
        text for text in captions if not re.match(r"(Figure|Picture|Your run, after Figure) \d", text)
    ] == []
    if source.stem != "tour":
        assert parsed(page).select_one("article figure, article div.cell").name == "figure"
    if number := re.match(r"figure_0?(\d+)", source.stem):
        assert captions[0].startswith(f"Figure {number[1]}")
        open_page(tab, page, WIDTHS["desktop"])
        picture = tab.locator("article figure img").first.bounding_box()
        assert picture["y"] + min(picture["height"], 450) <= 900


def test_the_gallery_has_every_figure_and_theorem():
    cards = {card["id"]: card for card in parsed(HTML / "book" / "gallery.html").select(".fq-card")}
    figures = {"async-fl": 11, "feddes": 5, "lower-bounds": 4}
    wanted = [f"{paper}-figure-{k + 1}" for paper, number in figures.items() for k in range(number)]
    assert [name for name in cards if name in wanted] == wanted
    assert {"async-fl-abstract", *(f"lower-bounds-theorem-{k}" for k in (1, 2, 3))} <= set(cards)
    refuted = parsed(HTML / "book" / "ledger.html").select(".fq-claim .fq-refuted")
    assert (
        sum(int(badge.text.split()[-1]) for card in cards.values() for badge in card.select(".fq-refuted"))
        == len(refuted)
        > 0
    )
    assert [name for name, card in cards.items() if not card.select(".fq-verdict")] == []


def test_each_card_counts_what_the_ledger_shows_for_it(tab):
    for card in parsed(HTML / "book" / "gallery.html").select(".fq-card"):
        tab.goto(f"{(HTML / 'book').resolve().as_uri()}/{card.find_next_sibling('a')['href']}")
        expect(tab.locator(".fq-filters output")).to_contain_text("shown")
        listed = Counter(tab.locator(".fq-claim:visible .fq-verdict").all_inner_texts())
        counted = {badge.text for badge in card.select(".fq-verdict")}
        assert counted == {f"{verdict}:\xa0{number}" for verdict, number in listed.items()}


@pytest.mark.parametrize(
    "page",
    sorted([*HTML.glob("book/howto/*.html"), *HTML.glob("book/reference/*.html")]),
    ids=lambda path: path.stem,
)
def test_the_guides_link_to_the_api(page):
    names = parsed(page).select("article code.xref[class*=py-]")
    assert names or page.parent.name == "reference"
    # Sphinx does not warn of a name that it cannot find.
    assert [name.text for name in names if name.parent.name != "a"] == []


def test_the_ledger_filters_by_paper_and_verdict(tab):
    open_page(tab, HTML / "book" / "ledger.html", WIDTHS["phone"])
    tab.get_by_label("Paper").select_option("lower-bounds")
    tab.get_by_label("Verdict").select_option("refuted")
    (row,) = tab.locator(".fq-claim:visible").all()
    assert row.inner_text().startswith("Theorem 3.")
    expect(row.get_by_role("link")).to_be_hidden()
    row.locator("summary").click()
    expect(row.get_by_role("link")).to_be_visible()
    assert tab.locator("article h2:visible").count() == 1


def test_the_ledgers_address_holds_its_filters(tab):
    open_page(tab, HTML / "book" / "ledger.html", WIDTHS["desktop"])
    tab.get_by_label("Paper").select_option("feddes")
    tab.get_by_label("Verdict").select_option("not testable here")
    address, shown = tab.url, tab.locator(".fq-claim:visible").all_inner_texts()
    assert 0 < len(shown) < tab.locator(".fq-claim").count()
    with tab.context.new_page() as other:
        other.goto(address)
        assert other.locator(".fq-claim:visible").all_inner_texts() == shown


def test_a_linked_claim_is_opened_and_marked(tab):
    claims = json.loads((HTML / "ledger.json").read_bytes())["claims"]
    link = next(claim["link"] for claim in claims if "figure_03" in claim["link"])
    tab.goto(f"{HTML.resolve().as_uri()}/{link}")
    claim = tab.locator(f"#{urlsplit(link).fragment}")
    expect(claim.locator("p")).to_be_in_viewport(timeout=TIMEOUT)
    expect(claim).to_have_css("outline-style", "solid")
    assert tab.locator(".fq-claim[open]").count() == 1


def open_explorer(tab, name, device):
    """Its box, its slider once that is live, and the values that the package computed."""
    page = HTML / "notebooks" / f"{name}.html"
    open_page(tab, page, WIDTHS[device])
    box = tab.locator(f"#{EXPLORERS[name]}")
    slider = box.get_by_role("slider")
    expect(slider).to_be_enabled(timeout=TIMEOUT)
    return (
        box,
        slider,
        pd.read_csv(page.parent / box.locator("a.download").get_attribute("href"), index_col=0),
    )


def assert_shows(box, values, setting):
    assert float(box.locator("label b").inner_text()) == setting
    assert re.search(rf"\b{setting:g}\b", box.locator("output").inner_text())
    traces = box.locator(".fq-plot").evaluate("plot => plot.data.filter(trace => trace.mode != 'lines')")
    assert len(traces) >= 3
    for trace in traces:
        drawn, computed = np.array(trace["y"], float), values.loc[[setting], trace["name"]]
        np.testing.assert_allclose(drawn, computed.where(computed.ne(0) | ~np.isnan(drawn)), rtol=1e-5)


@pytest.mark.parametrize("name", EXPLORERS)
def test_an_explorer_follows_the_keyboard(tab, name):
    box, slider, values = open_explorer(tab, name, "desktop")
    equation, control = box.locator("div.math").bounding_box(), slider.bounding_box()
    assert equation["x"] + equation["width"] <= control["x"]
    slider.focus()
    tab.keyboard.press("Shift+Tab")
    tab.keyboard.press("Tab")
    settings, pictures = values.index.unique(), set()
    for key, setting in (("Home", settings[0]), ("ArrowRight", settings[1]), ("End", settings[-1])):
        tab.keyboard.press(key)
        assert_shows(box, values, setting)
        pictures.add(box.locator(".fq-plot").screenshot())
    assert len(pictures) == 3


@pytest.mark.parametrize("name", EXPLORERS)
def test_an_explorer_follows_a_finger(tab, name):
    with tab.context.browser.new_context(offline=True, has_touch=True, is_mobile=True) as phone:
        phone.set_default_timeout(TIMEOUT)
        screen, trouble = phone.new_page(), []
        screen.on("request", lambda request: request.url.startswith("http") and trouble.append(request.url))
        screen.on(
            "pageerror", lambda error: re.search("plotly|explorer", error.stack) and trouble.append(error)
        )
        box, slider, values = open_explorer(screen, name, "phone")
        size = slider.bounding_box()
        slider.tap(position={"x": size["width"] - 2, "y": size["height"] / 2})
        assert_shows(box, values, values.index[-1])
        assert size["height"] >= 44
        assert box.locator(".main-svg").first.bounding_box()["width"] <= size["width"] + 1
        assert box.locator("div.math").evaluate("math => math.scrollWidth <= math.clientWidth + 1")
        assert trouble == []


@each_page
def test_links_and_downloads(page):
    addresses = [tag.get("href") or tag["src"] for tag in parsed(page).select("a[href], link[href], [src]")]
    assert [
        address for address in addresses if not urlsplit(address).scheme and is_broken(page, address)
    ] == []


@pytest.mark.parametrize("source", sources(), ids=lambda path: path.stem)
def test_chapters_and_figures_can_be_taken_away(source):
    page = HTML / "notebooks" / f"{source.stem}.html"
    notebook = json.loads(
        (page.parent / parsed(page).select_one("a.download[href$=ipynb]")["href"]).read_bytes()
    )
    assert not any(cell.get("outputs") for cell in notebook["cells"])
    for figure in parsed(page).select("figure"):
        files = {link["href"][-3:]: page.parent / link["href"] for link in figure.select("a.download")}
        assert files["pdf"].read_bytes().startswith(b"%PDF")
        assert files["png"].read_bytes().startswith(b"\x89PNG")
        assert len(pd.read_csv(files["csv"])) > 0
        assert len(figure.img["alt"]) > 30
        assert f"#{figure['id']}" in figure.find_next(class_="fq-cite").text


@pytest.mark.parametrize(
    ("paper", "items"),
    [
        (
            "async-fl",
            {
                "Figure": range(1, 12),
                "Theorem": ["3.1"],
                "Proposition": ["2.1", "4.1", "4.2", "G.1", "H.1"],
                "Lemma": ["D.1", "D.3", "D.4", "D.5"],
            },
        ),
        ("feddes", {"Figure": range(1, 6), "Table": range(1, 4), "Theorem": range(1, 4)}),
        (
            "lower-bounds",
            {"Figure": range(1, 5), "Theorem": range(1, 4), "Proposition": [1, 2], "Lemma": [1]},
        ),
    ],
)
def test_the_ledger_is_complete(paper, items):
    claims = [
        claim
        for claim in json.loads((HTML / "ledger.json").read_bytes())["claims"]
        if claim["paper"] == paper
    ]
    wanted = {f"{kind} {number}" for kind, numbers in items.items() for number in numbers}
    assert wanted - set(map(place, claims)) == set()
    assert set(map(place, claims)) <= set(places(paper)), "the ledger cannot put these in order"
    assert [claim["link"] for claim in claims if is_broken(HTML / "index.html", claim["link"])] == []


def test_every_verdict_comes_from_a_test_that_can_fail():
    ledger = json.loads((HTML / "ledger.json").read_bytes())
    judged = [claim for claim in ledger["claims"] if claim["verdict"] != "not testable here"] + ledger[
        "hypotheses"
    ]

    def allowed(claim):
        """No control may pass. Smoke runs, few seeds and two level routings can leave one undecided."""
        of_curves = claim["link"].startswith("notebooks/figure_") and "by the sign test" in claim["test"]
        return {"rejected", "undecided"} if of_curves or ledger["profile"] == "smoke" else {"rejected"}

    weak = [each for each in judged if not each["control"] or each["control_outcome"] not in allowed(each)]
    assert judged
    assert [(claim["link"], claim["control"], claim["control_outcome"]) for claim in weak] == []
