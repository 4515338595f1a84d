"""From an executed chapter to its page, its card, its citation and the notebook to download."""

import json
import re
import subprocess
from collections import Counter
from urllib.parse import parse_qsl, urlsplit

import nbformat
import pandas as pd
import pytest
import yaml
from bs4 import BeautifulSoup
from matplotlib.figure import Figure
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook, new_output
from packaging.requirements import Requirement
from PIL import Image
from pybtex.database import parse_string

from fedqueue.report import Chapter
from fedqueue.report.chapter import RECORD_TYPE
from fedqueue.report.markup import MACROS
from scripts import ROOT
from scripts.book import chapters, citations, execution, gallery, ledger, prose, signposts, standalone
from scripts.book.origin import LAUNCH_BRANCH, Origin

COMMIT = "0123456789abcdef" * 2 + "01234567"
TRAINING_CHAPTERS = r"figure_(?!01|03)|async_gain|async_routing_map|feddes_training"
KNOWN = Origin(2031, COMMIT, repository="some/where", site="https://some.github.io/where/")


@pytest.fixture
def write(monkeypatch, tmp_path):
    """Writes the page of a small chapter, and returns its cells' texts and the page."""
    outputs = []
    monkeypatch.setattr(
        "fedqueue.report.chapter._show",
        lambda bundle, record: outputs.append(new_output("display_data", bundle | {RECORD_TYPE: record})),
    )

    def page_of(origin, picture="fig-a"):
        chapter = Chapter("async-fl", "smoke")
        about = {"caption": "Drawn.", "alt": "Blank", "data": pd.DataFrame(), "recorded": "make --only a_b"}
        chapter.figure(Figure((12, 3)), "fig-a", number=4, **about)
        for holds in (True, True, False):
            chapter.claim("Figure 4", "So.", measured="1", test="t", holds=holds, reduced=True)
        chapter.card("Figure 4", "<i>Mostly.", run_on="a toy", picture=picture)
        cells = [
            new_markdown_cell("# 10% & more\n\nThe claim."),
            new_code_cell("size = 1", metadata={"tags": ["parameters"]}),
            new_code_cell("draw()", metadata={"tags": ["top"]}, outputs=outputs),
            new_markdown_cell("## Why", metadata={"tags": ["top"]}),
            new_markdown_cell("### More\n\nFolded.", metadata={"tags": ["fold"]}),
            new_code_cell("more()"),
            new_markdown_cell("Still folded.\n\n## Limits"),
        ]
        notebook = new_notebook(cells=cells, metadata={"papermill": {"duration": 1}})
        page = chapters.write_page(notebook, notebook, "a", tmp_path / "notebooks", origin)
        return "\n".join(cell.source for cell in nbformat.read(tmp_path / "notebooks/a.ipynb", 4).cells), page

    return page_of


def test_the_figure_stands_before_the_code_and_the_detail_is_folded(write):
    text, _ = write(Origin(2031))
    order = r"The claim.*\*\*Figure 4\.\*\* Drawn.*## Why.*nox -s notebook -- a\n.*size = 1.*draw\(\)"
    order += ".*<summary>More</summary>"
    assert re.search(order + r".*more\(\).*Still folded.*</details>.*## Limits", text, re.DOTALL)
    assert not re.search("Colab|Binder|url =", text)


def test_a_figure_is_cited_with_its_year_commit_address_and_paper(write):
    text, _ = write(KNOWN)
    ours, paper = parse_string(
        re.search(r"```bibtex\n(.*?)```", text, re.DOTALL)[1], "bibtex"
    ).entries.values()
    assert ours.fields["year"] == "2031"
    assert ours.fields["title"] == r"{10\% \& more (Figure 4)}"
    assert ours.fields["url"] == "https://some.github.io/where/notebooks/a.html#fig-a"
    assert COMMIT[:12] in ours.fields["howpublished"]
    assert r"make -{}-only a\_b" in ours.fields["note"]
    assert "Figure 4 of Alahyane et al. (2025)" in ours.fields["note"]
    assert paper.key == "alahyane2025"
    assert f"https://colab.research.google.com/github/some/where/blob/{LAUNCH_BRANCH}/a.ipynb" in text
    assert f"https://mybinder.org/v2/gh/some/where/{LAUNCH_BRANCH}?labpath=a.ipynb" in text
    assert "pip install" not in text
    assert f'" {LAUNCH_BRANCH}\n' in (ROOT / ".github/workflows/pages.yml").read_text()


def test_the_key_of_a_readers_figure_follows_their_parameters():
    def key(values, recorded=""):
        figure = {"paper": "feddes", "anchor": "fig-a", "label": "Picture 1", "profile": "smoke", "seeds": []}
        entry = citations.bibtex(figure | {"recorded": recorded}, "a", "A", KNOWN, values)
        return next(iter(parse_string(entry, "bibtex").entries))

    assert key({"a": 1, "b": "x}, y"}) == key({"b": "x}, y", "a": 1})
    others = [{}, {"a": 1}, {"a": 2}, {"a": "1"}, {"b": 1}, {"a": 1, "b": 1}]
    assert len(set(map(key, others))) == len(others)
    assert key({"a": 1}, recorded="make") == key({}) == "fedqueue-fig-a"


def test_the_book_says_how_to_get_the_code():
    assert "git clone https://github.com/some/where\ncd where" in signposts.how_to_get_the_code(KNOWN)
    unknown = signposts.how_to_get_the_code(Origin(2031, COMMIT))
    assert f"folder from which this book was built, at commit `{COMMIT[:12]}`" in unknown
    assert "http" not in unknown


def test_binder_gets_this_commit_with_plotly_and_no_cuda():
    index, *lines = standalone.binder_requirements(KNOWN).splitlines()
    wanted = {each.name: each for each in map(Requirement, lines)}
    assert index == "--extra-index-url https://download.pytorch.org/whl/cpu"
    assert wanted.keys() == {"fedqueue", "plotly", "torch", "torchvision"}
    assert wanted["fedqueue"].url == f"git+https://github.com/some/where@{COMMIT}"
    assert all(str(wanted[name].specifier).endswith("+cpu") for name in ("torch", "torchvision"))


def test_a_card_has_a_small_picture_and_the_verdicts_of_its_claims(write, tmp_path):
    (tmp_path / "book" / "_static").mkdir(parents=True)
    markup = gallery.gallery([write(KNOWN)[1]], tmp_path)
    for words in (
        "&lt;i&gt;Mostly.",
        "reproduced on a stand-in:&nbsp;2",
        "differs on a stand-in:&nbsp;1",
        "Run on: a toy",
    ):
        assert words in markup
    assert Image.open(tmp_path / "book/_static/gallery/async-fl-figure-4.png").size == (720, 180)
    with pytest.raises(ValueError, match="fig-b"):
        gallery.gallery([write(KNOWN, "fig-b")[1]], tmp_path)


@pytest.fixture
def cards_and_ledger(monkeypatch, tmp_path):
    """A function that gives the cards and the ledger's lines of one chapter, from its title and its sources."""
    records = []
    monkeypatch.setattr("fedqueue.report.chapter._show", lambda bundle, record: records.append(record))
    (tmp_path / "book" / "_static").mkdir(parents=True)
    (tmp_path / "notebooks" / "figures").mkdir(parents=True)
    Image.new("RGB", (4, 4)).save(tmp_path / "notebooks" / "figures" / "fig-a.png")

    def make(title, cards, claims=()):
        chapter = Chapter("async-fl", "smoke")
        for source in cards:
            chapter.card(source, "Found.", run_on="a toy", picture="fig-a")
        for paper, source, holds, reduced in claims:
            Chapter(paper, "smoke").claim(source, "So.", measured="1", test="t", holds=holds, reduced=reduced)
        records.append({"kind": "figure", "label": "Picture 1", "alt": "Blank"})
        pages = [chapters.Page("a", title, 0, [record | {"anchor": "fig-a"} for record in records])]
        page = BeautifulSoup(gallery.gallery(pages, tmp_path) + ledger.claims(pages), "html.parser")
        return page.select(".fq-card"), page.select(".fq-claim")

    return make


def test_a_card_counts_the_lines_that_its_link_leaves_in_the_ledger(cards_and_ledger):
    claims = [
        ("async-fl", "Figure 1", True, False),
        ("async-fl", "Figure 1", True, True),
        ("async-fl", "Section 3.2 and Figure 1, left", True, True),
        ("async-fl", "Figure 10", False, True),
        ("feddes", "Figure 1", None, False),
        ("async-fl", "Theorem 3.1", True, False),
        ("async-fl", "Theorem 3.1, equation (9)", False, False),
    ]
    cards, lines = cards_and_ledger("A", ["Figure 1", "Equation (9)"], claims)
    counted = [[badge.text for badge in card.select(".fq-verdict")] for card in cards]
    assert counted == [["refuted:\xa01"], ["reproduced:\xa01", "reproduced on a stand-in:\xa02"]]
    for card, badges in zip(cards, counted, strict=True):
        filters = parse_qsl(urlsplit(card.find_next_sibling("a")["href"]).query)
        left = [line for line in lines if all(line[f"data-{name}"] == value for name, value in filters)]
        listed = Counter(line.select_one(".fq-verdict").text for line in left)
        assert badges == [f"{verdict}:\xa0{number}" for verdict, number in listed.items()]


def test_a_chapters_cards_are_in_the_papers_order_and_open_their_figure(cards_and_ledger):
    cards, _ = cards_and_ledger("A", ["Figure 10", "Figure 2", "Equation (9)", "Abstract", "Figure 2"])
    names = ["abstract", "equation-9", "figure-2", "figure-2--2", "figure-10"]
    assert [card["id"] for card in cards] == [f"async-fl-{name}" for name in names]
    assert {card["href"] for card in cards} == {"../notebooks/a.html#fig-a"}


@pytest.mark.parametrize(
    ("source", "chapter", "title"),
    [
        ("Abstract", "Is the gain 10% to 30%?", "Abstract: Is the gain 10% to 30%?"),
        ("Figure 2", "Figure 2: per round", "Figure 2: per round"),
        ("Figure 3", "Figures 2 and 3: three ways", "Figure 3: three ways"),
        ("Figure 4", "Theorem 2: a small degree", "Figure 4, for Theorem 2"),
        ("Theorem 3.1", "Theorem 3.1 against simulation", "Theorem 3.1 against simulation"),
        ("Equation (9)", "Theorem 3.1 against simulation", "Equation (9): Theorem 3.1 against simulation"),
    ],
)
def test_a_cards_title_starts_with_its_own_source(cards_and_ledger, source, chapter, title):
    (card,), _ = cards_and_ledger(chapter, [source])
    assert card.b.text == title


def test_the_benchmarks_page_says_a_repeated_sentence_once():
    rows = [{"case": case, "seconds": 1, "check": f"Equal logs. Within 1.5% of {case}."} for case in "ab"]
    table, notes = prose.benchmark_tables(rows)
    assert "| b&nbsp;<sup>1</sup><br><small>Within 1.5% of b.</small> | 1 s |  |" in table
    assert notes == "<small><sup>1</sup> Equal logs.</small>"


def test_the_benchmarks_page_has_every_recorded_case_and_number():
    for group in json.loads((ROOT / "data" / "benchmarks.json").read_bytes())["groups"].values():
        page = "\n".join(prose.benchmark_tables(group["measurements"]))
        assert "points on the" not in page, "these checks belong in a table's columns"
        for row in group["measurements"]:
            assert row["case"] in page
            assert [number for number in re.findall(r"\d[\d.,]*\d", row["check"]) if number not in page] == []


@pytest.mark.parametrize(
    ("remote", "repository"),
    [
        ("git@github.com:some/wh.ere.git", "some/wh.ere"),
        ("ssh://git@github.com:22/some/where", "some/where"),
        ("https://me:secret@github.com/some/where.git/", "some/where"),
        ("https://example.org/github.com/some/where", ""),
        ("/a/folder", ""),
    ],
)
def test_the_repository_comes_from_the_remote_or_from_actions(remote, repository, tmp_path, monkeypatch):
    for name in ("GITHUB_REPOSITORY", "GITHUB_SERVER_URL"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("GIT_COMMITTER_DATE", "2031-06-01T12:00:00")
    git = ["git", "-C", tmp_path, "-c", "user.name=a", "-c", "user.email=a@example.org"]
    for command in (["init"], ["commit", "--allow-empty", "-m", "One"], ["remote", "add", "origin", remote]):
        subprocess.run([*git, *command], check=True, capture_output=True)
    commit = subprocess.check_output([*git, "rev-parse", "HEAD"], text=True).strip()
    assert Origin.find(tmp_path) == Origin(2031, commit, repository=repository)
    (tmp_path / "unpacked").mkdir()
    assert Origin.find(tmp_path / "unpacked").commit == ""
    monkeypatch.setenv("GITHUB_REPOSITORY", "Other/Place")
    assert Origin.find(tmp_path) == Origin(
        2031, commit, False, "Other/Place", "https://other.github.io/Place/"
    )


def test_references_become_plain_markdown():
    text = (
        "{cite:t}`goldsztajn2025`, {doc}`../book/model`, {doc}`a\ntour <tour>`, {eq}`b`, {eq}`little`, $\\E[X] \\Pi$.\n"
        "$$\nx\n$$ (a)\n```{math}\n:label: b\ny\n```\n:::{prf:theorem} mine\n:label: c\n\nTrue.\n:::"
    )
    cells = standalone.readable(new_notebook(cells=[new_markdown_cell(text)]), "a", "S/").cells
    assert cells[0].source == (
        "Goldsztajn and Ferragut (2025), [“The model”](S/book/model.html), [a\ntour](S/notebooks/tour.html), (2), "
        "the equation in [“The model”](S/book/model.html#equation-little), $\\mathbb{E}[X] \\Pi$.\n"
        "$$\nx\n\\tag{1}\n$$\n$$\ny\n\\tag{2}\n$$\n**Theorem (mine).**\n\nTrue."
    )
    assert "*Geometric lower bounds for" in cells[1].source
    settings = yaml.safe_load((ROOT / "_config.yml").read_bytes())
    assert settings["sphinx"]["config"]["mathjax3_config"]["tex"]["macros"] == MACROS


@pytest.mark.parametrize("source", execution.sources(), ids=lambda path: path.stem)
def test_a_download_needs_nothing_of_the_book(source):
    notebook = execution.read(source)
    install, *cells = standalone.standalone(notebook, source.stem, KNOWN).cells
    assert f"git+https://github.com/some/where@{COMMIT}" in install.source
    assert ("torch" in install.source) == bool(re.match(TRAINING_CHAPTERS, source.stem))
    text = "\n".join(cell.source for cell in cells if cell.cell_type == "markdown")
    assert (
        re.findall(r"\{[a-z:]+\}`|^(?:```\{|:::|:label:|\(.*\)=)|\$\$ \(|\\(?:E|P|Cov)\b", text, re.M) == []
    )
    assert not re.search(r"“(book|notebooks)/", text), "a link to no page"
    code = [[cell for cell in each if cell.cell_type == "code"] for each in (cells, notebook.cells)]
    assert code[0] == code[1]
    assert standalone.standalone(notebook, source.stem, Origin(2031)).cells[0].cell_type == "markdown"
