import base64

import pandas as pd
import pytest
from matplotlib.figure import Figure

from fedqueue.plots.style import subplots
from fedqueue.report import Chapter, Interval, read_ledger
from scripts.book import ledger
from scripts.book.chapters import Page


@pytest.fixture
def shown(monkeypatch):
    outputs = []
    monkeypatch.setattr(
        "fedqueue.report.chapter._show", lambda bundle, record: outputs.append((bundle, record))
    )
    return outputs


def test_verdicts_follow_from_the_tolerance(shown):
    chapter = Chapter("feddes", "smoke")
    for measured, reduced in ((104.9, False), (95.1, True), (105.1, False), (float("nan"), True)):
        chapter.compare("Table 1", "Seconds", paper=100, measured=measured, reduced=reduced)
    verdicts = [record["verdict"] for _, record in shown]
    assert verdicts == ["reproduced", "reproduced", "refuted", "differs on a stand-in"]
    assert ["reproduced on a stand-in" in bundle["text/html"] for bundle, _ in shown[:2]] == [False, True]


def test_weak_evidence_a_control_that_passes_and_other_settings_give_no_verdict(shown):
    chapter = Chapter("feddes", "smoke")
    for measured, control in (
        (Interval.around(100, 4), 90),
        (Interval.around(100, 6), 90),
        (100, 99),
        (90, 99),
    ):
        chapter.compare("Table 1", "Seconds", paper=100, measured=measured, control=("no server", control))
    Chapter("feddes", "smoke", judged=False).compare("Table 1", "Seconds", paper=100, measured=100)
    assert [(record["verdict"], record["control_outcome"]) for _, record in shown] == [
        ("reproduced", "rejected"),
        ("inconclusive", "rejected"),
        ("inconclusive", "passed"),
        ("refuted", "passed"),
        ("not testable here", ""),
    ]
    assert "100 ± 4" in shown[0][0]["text/html"]


def test_text_stays_text_and_the_ledger_is_in_the_papers_order(shown):
    chapter = Chapter("async-fl", "smoke")
    chapter.not_run("Figure 10", "<b>bold</b>", why="no data")
    chapter.not_run("Figure 2", "plain", why="no data")
    page = ledger.claims([Page("name", "Title", 0, [record | {"anchor": "a"} for _, record in shown])])
    assert page.index("Figure 2") < page.index("Figure 10") < page.index("&lt;b&gt;bold")
    chapter.table(pd.DataFrame({"client": ["<i>007"], "rounds": [17000]}))
    assert "<td>&lt;i&gt;007</td>" in shown[-1][0]["text/html"]
    assert "<td>17,000</td>" in shown[-1][0]["text/html"]


def test_the_ledger_links_to_a_test_and_tells_of_a_control_that_was_not_rejected(shown):
    for control in (False, None, True):
        about = {"measured": "1 < 2", "test": "below 2", "holds": True, "control": ("wrong", control)}
        Chapter("feddes", "smoke").claim("Table 1", "So.", **about)
    page = ledger.claims([Page("name", "Title", 0, [record | {"anchor": "a"} for _, record in shown])])
    link = '<a href="../notebooks/name.html#a" title="Title">Test and control</a>'
    for warning in ("", "The test could not reject its control.<br>", "The control passed the test too.<br>"):
        assert page.count(f"<p>1 &lt; 2<br>{warning}{link}</p>") == 1
    assert "<b>Test:</b> below 2<br><b>Control:</b> wrong (rejected)" in shown[0][0]["text/html"]


def test_a_figure_carries_its_downloads(shown):
    data = pd.DataFrame({"y": [3]}, index=pd.Index([1], name="x"))
    figure = subplots()[0]
    Chapter("feddes", "smoke").figure(figure, "fig-a", caption="A.", alt="B.", data=data, seeds=range(2))
    assert figure.get_constrained_layout()
    record = shown[0][1]
    assert base64.b64decode(record["pdf"]).startswith(b"%PDF")
    assert (record["csv"].split(), record["seeds"]) == (["x,y", "1,3"], [0, 1])


def test_pictures_have_the_papers_number_or_the_chapters(shown):
    about = {"caption": "A.", "alt": "B.", "data": pd.DataFrame()}
    chapter = Chapter("async-fl", "smoke", judged=False)
    for more in ({}, {"number": 4}, {"number": 4, "recorded": "nox -s record"}, {}):
        chapter.figure(Figure((1, 1)), "fig-a", **about, **more)
    labels = ["Picture 1", "Your run, after Figure 4", "Figure 4", "Picture 2"]
    assert [bundle["text/markdown"] for bundle, _ in shown[1::2]] == [f"**{label}.** A." for label in labels]


def test_our_hypotheses_are_not_counted_among_the_papers_claims(shown, tmp_path):
    chapter = Chapter("async-fl", "smoke")
    for holds, control in ((True, False), (False, False), (True, True)):
        chapter.hypothesis("Ours.", measured="1", test="t", holds=holds, control=("wrong", control))
    for source in ("Figure 5", "Figure 2", "Theorem 3.1"):
        chapter.not_run(source, "Theirs.", why="no data")
    pages = [Page("name", "Title", 0, [record | {"anchor": "a"} for _, record in shown])]
    ledger.write_json(pages, "smoke", tmp_path / "ledger.json")
    stored = read_ledger(tmp_path / "ledger.json")
    assert [row["verdict"] for row in stored["hypotheses"]] == ["supported", "rejected", "inconclusive"]
    assert [row["source"] for row in stored["claims"]] == ["Theorem 3.1", "Figure 2", "Figure 5"]
    assert "| inconclusive | 0 | 0 | 0 |" in ledger.tally(pages)


def test_jupyter_gets_no_macro_or_role(shown):
    Chapter("feddes", "smoke").say(text := r"$\E[X]$ is in {doc}`the model <../book/model>`.")
    assert shown[0][0]["text/markdown"] == r"$\mathbb{E}[X]$ is in the model."
    assert shown[0][1]["markdown"] == text
