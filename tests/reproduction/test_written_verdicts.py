"""The FedDES and lower-bound chapters state their results in words, which the data must go on bearing out."""

from types import SimpleNamespace

import pytest

from fedqueue.report import Chapter
from scripts.book import execution


@pytest.fixture
def run(monkeypatch):
    """Runs a chapter without saving its figures. Gives its variables, with its ``verdicts`` and ``cards``."""
    records, anchors = [], []
    monkeypatch.setattr("fedqueue.report.chapter._show", lambda bundle, record: records.append(record))
    monkeypatch.setattr(Chapter, "figure", lambda self, figure, anchor, **about: anchors.append(anchor))

    def run(name, **parameters):
        variables = {}
        for cell in execution.read(execution.find(name)).cells:
            if cell.cell_type == "code":
                exec(cell.source, variables)
            if "parameters" in cell.metadata.get("tags", ()):
                variables.update(parameters)
        claims, cards = ([each for each in records if each["kind"] == kind] for kind in ("claim", "card"))
        assert {card["source"] for card in cards} <= {claim["source"] for claim in claims}
        assert {card["figure"] for card in cards if "figure" in card} <= set(anchors)
        shown = {
            "verdicts": [each["verdict"] for each in claims],
            "cards": [each["source"] for each in cards],
        }
        return SimpleNamespace(**variables | shown)

    return run


@pytest.mark.parametrize(
    ("name", "profile", "cards"),
    [
        ("feddes_simulator", "smoke", ["Figure 1"]),
        ("feddes_buffer", "laptop", []),
        ("balancing_transformations", "smoke", ["Figure 2", "Figure 3"]),
        ("balancing_example", "smoke", ["Figure 1"]),
        ("theorem_1", "smoke", ["Theorem 1"]),
        ("theorem_2", "smoke", ["Figure 4", "Theorem 2"]),
    ],
)
def test_the_chapters_that_say_yes_reproduce_every_claim(run, name, profile, cards):
    found = run(name, profile=profile)
    assert (set(found.verdicts), found.cards) == ({"reproduced"}, cards)


def test_the_codes_costs_fall_short_for_fedasync_alone(run):
    found = run("feddes_scenario")
    assert found.verdicts[:3] == ["reproduced", "differs on a stand-in", "reproduced"]
    assert found.gaps["FedAsync"] < 0


def test_constant_costs_do_as_well_and_real_runs_vary_too_much(run):
    found = run("feddes_validation")
    assert found.medians["constant costs"] <= found.medians["8 clients"] < found.medians["no server"] / 2
    assert found.apart.median() > 0.02
    assert found.cards == ["Abstract", "Figure 2"]


def test_the_events_match_in_part(run):
    found = run("feddes_events")
    assert {name: own["JS"].idxmin() for name, own in found.means.items()} == dict.fromkeys(
        found.strategies, found.measured
    )
    assert [own["KL"].idxmin() for own in found.means.values()] == [found.measured] * 2 + [found.quiet]
    assert found.follows == {"FedAvg": False, "FedAsync": True, "FedCompass": None}
    assert found.cards == ["Figure 3", "Figure 4", "Figure 5", "Table 3"]


def test_simpler_links_err_to_one_side_and_tuning_helped(run):
    found = run("feddes_links", profile="smoke")
    errors = found.results.groupby("method")["error"]
    assert errors.max()[["private links", "one at a time"]].max() < 0 < errors.min()["fair sharing"]
    assert 2 * found.apart.median() < found.summary["median error"]["predict"] < found.untuned.median() < 0.1


def test_the_log_never_gives_the_shared_core_away(run):
    found = run("feddes_transformer")
    times = found.results.groupby("method")["makespan"].agg(list)
    assert times["read from the log"] == times["a core each"]
    assert found.medians["one shared core"] == pytest.approx(found.apart.median(), rel=0.25)
    assert "jpeg" in found.settings["images"]


def test_the_advice_leads_in_two_pairs_with_cheaper_messages(run):
    found = run("flower_deployment")
    assert (found.leads["real"] > 0).tolist() == [True, True]
    messages = found.durations.set_index("run")["messages (s)"]
    assert all(messages[f"baseline-{pair}"] > messages[f"advice-{pair}"] for pair in (1, 2))
    assert not found.durations["inside"].all()
    assert found.apart["run"].tolist() == ["advice-1", "advice-2"]


def test_theorem_3_fails_as_printed_and_holds_as_corrected(run):
    found = run("theorem_3")
    assert (found.verdicts, found.cards) == (["refuted"], ["Theorem 3"])
    assert (found.lines["exact"] >= found.lines["corrected"]).all()


def test_only_a_growing_degree_shortens_the_queues(run):
    tasks = run("balancing_growth", profile="smoke").tasks
    assert tasks["degree 2"].min() > 0.95 * tasks["degree 2"].max()
    assert (tasks["degree √n"].pct_change().dropna() < -0.1).all()


def test_the_gap_starts_at_nothing_and_widens(run):
    found = run("balancing_looseness", profile="smoke")
    assert found.ring_gap[1] == pytest.approx(0, abs=0.01)
    assert found.ring_gap.is_monotonic_increasing and found.split_gap.is_monotonic_increasing
