"""The chapters on the first paper's formulas, bounds and rivals: their results bear out their words."""

import io
from contextlib import redirect_stdout
from types import SimpleNamespace

import numpy as np
import pytest

import fedqueue as fq
from fedqueue.experiments import load_recorded
from fedqueue.intervals import sign_test
from fedqueue.queueing import measure_convergence
from scripts.book import execution


def run(name, **parameters):
    """The chapter's variables, its sentences, and the verdicts of its claims. No picture is rendered."""
    variables, records = {}, []
    with pytest.MonkeyPatch.context() as patch, redirect_stdout(io.StringIO()):
        patch.setattr("fedqueue.report.chapter._show", lambda _, record: records.append(record))
        patch.setattr("fedqueue.report.chapter._encoded", lambda _, *kinds: [""] * len(kinds))
        for cell in execution.read(execution.find(name)).cells:
            if cell.cell_type == "code":
                exec(cell.source, variables)
            if "parameters" in cell.metadata.get("tags", ()):
                variables |= parameters
    said = " ".join(record["markdown"] for record in records if record["kind"] == "text")
    judged = [record for record in records if record["kind"] in ("claim", "hypothesis")]
    refuted = {record["source"] for record in judged if record["verdict"] == "refuted"}
    assert refuted <= {record["source"] for record in records if record["kind"] == "card"}
    return SimpleNamespace(**variables), said, [record["verdict"] for record in judged]


def test_figure_1_sends_most_tasks_to_the_slow_client_and_pays_in_time():
    found, said, verdicts = run("figure_01")
    assert "Yes: the term is lowest" in said
    assert verdicts == ["reproduced"]
    assert found.table["throughput, against balanced routing"].max() < 0.6


def test_figure_3_has_a_best_number_of_tasks_that_falls():
    found, said, verdicts = run("figure_03")
    assert "Yes: the best number" in said
    assert verdicts == ["reproduced"] * 2
    assert -1.5 < found.powers[0] < -1
    assert -1 / 2 < found.powers[1] < -1 / 3


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("figure_01", {"tasks": 2}),
        ("figure_03", {"max_tasks": 5}),
        ("async_theory", {"service": "deterministic", "profile": "smoke"}),
    ],
)
def test_a_run_with_other_parameters_does_not_get_the_books_answer(name, parameters):
    _, said, _ = run(name, **parameters)
    assert "Yes" not in said
    assert "are right" not in said


def test_only_the_diagonal_of_the_second_moments_is_wrong():
    found, said, verdicts = run("async_theory")
    assert "are right, but the paper's equation (9) is wrong" in said
    assert verdicts[:5] == ["reproduced"] * 4 + ["refuted"]
    assert found.errors["equation (9), different clients"] < 1e-9
    assert (found.nine.diagonal() < 0.9 * found.second.diagonal()).all()
    assert (2 * np.arange(1, 6) - 1) @ found.tail[1:] == pytest.approx(found.second[0, 0])


def test_the_published_routing_is_not_the_minimum():
    found, said, verdicts = run("async_optimiser")
    assert "No: $H$ is" in said
    assert verdicts[0] == "refuted"
    slow = {name: network.routing[:10].sum() for name, network in found.networks.items()}
    assert slow["balanced"] < slow["H-optimised"] < slow["uniform"]


@pytest.fixture(scope="module")
def convergence():
    return run("async_convergence")


def test_the_bounds_hold_and_need_no_staleness_term(convergence):
    found, said, verdicts = convergence
    assert "Both bounds hold" in said
    assert "No case needs the staleness term" in said
    assert verdicts[:4] == ["reproduced"] * 3 + ["supported"]
    assert found.slack["G"].min() == pytest.approx(8, rel=0.1)
    assert found.in_line < found.limits["blows up"]["3.3", "uniform"] / 2


def test_the_bounds_guide_only_in_part(convergence):
    found, said, verdicts = convergence
    assert "does not rank routings" in said
    assert verdicts[4:] == ["rejected", "rejected", "supported", "rejected"]
    by_rounds, by_time = found.trained["G"], found.trained["H"]
    assert sign_test(by_rounds["uniform"]["mean"] - by_rounds["G-optimised"]["mean"]).outcome
    gain = by_time["uniform"] - by_time["H-optimised"]
    assert sign_test(gain["early final"]).outcome is True
    assert sign_test(gain["final"]).outcome is False


def test_the_start_of_a_long_run_equals_a_short_run(convergence):
    found, _, _ = convergence
    network, errors = found.networks["4.3"]["balanced"], found.trained["H"]["balanced"][:3]
    early = round(found.horizon / 10 * network.throughput)
    for column, rounds, measure in [("mean", 3000, "weighted"), ("early final", early, "final")]:
        alone = measure_convergence(network, found.problems["4.3"], 0.01, rounds, runs=3)
        assert errors[column].to_numpy() == pytest.approx(getattr(alone, measure)[:, 0])


def test_long_links_want_more_tasks_and_can_make_the_plan_unstable():
    found, said, _ = run("async_links")
    assert "is unstable" in said
    assert found.slowest.tasks < found.instant.tasks < found.longest.tasks
    for plan in (found.slowest, found.longest):
        assert np.ptp(plan.routing) < np.ptp(found.instant.routing)

    def is_worse(case, name):
        excess = found.trained[case, name].weighted - found.trained[case, "least H"].weighted
        return sign_test(excess[:, 0], comparisons=6).outcome

    assert [is_worse("some far", name) for name in ("unchanged", "retuned")] == [True, None]
    assert [is_worse("slow server", name) for name in ("unchanged", "retuned")] == [None, None]
    limit, tasks = found.limits["all far", "least H"].mean(), found.plans["all far", "least H"].tasks
    assert limit < found.step_size
    assert limit * tasks == pytest.approx(np.pi / 2, rel=0.2)


@pytest.fixture(scope="module")
def routing_map(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("FEDQUEUE_CACHE", str(tmp_path_factory.mktemp("cache")))
        patch.setenv("FEDQUEUE_WORKERS", "1")
        return run("async_routing_map", profile="smoke", methods=["FedBuff"], step_sizes=[0.1])[0]


def test_no_routing_clearly_beats_its_closest_rival(routing_map):
    cells = routing_map.cells
    assert not any(lead.outcome for lead in cells["on rescaled"])
    assert all(lead.outcome is None for lead in cells["by tasks"])
    assert routing_map.own_lead.max() < 0
    clear = cells[routing_map.behind]
    assert set(clear["split"][clear["rival"].isin(["CA2FL", "ACE"])]) == {"dirichlet", "sorted"}
    assert routing_map.extras[~routing_map.within].mean() > 0.75
    for name in cells["rival"][~routing_map.extras]:
        assert routing_map.known[name].steps == 1
        assert not isinstance(routing_map.known[name], fq.FedAvg)


def test_what_survives_tuning(routing_map):
    gains = routing_map.gains
    for figure, leader in [(2, "G-optimised"), (4, "H as published")]:
        assert load_recorded(f"tuned_figure_{figure:02}").settings["step_sizes"][leader] == 0.01
        assert gains["seeds won"][figure, "uniform"] == 5
    kept = gains["tuned"] / gains["at 0.01"]
    assert kept[2].tolist() == pytest.approx([1, 1])
    assert 0.5 < kept[4, "uniform"] < 1
    assert 0 < kept[4, "balanced"] < 0.2
    assert gains["rival's best step"][4, "balanced"] < 0.01
    assert gains["seeds won"][4, "FedBuff"] == 0
