"""The stored curves."""

from dataclasses import replace

import pytest

from fedqueue._files import data_folder
from fedqueue.experiments import load_recorded, save_recorded
from fedqueue.reproduction.async_fl.recordings import most_faithful, paper_recordings, recordings
from fedqueue.reproduction.async_fl.training import is_the_papers_setting
from scripts.recording.incremental import same_settings
from scripts.recording.one_pass import study_of


def test_stored_recordings_are_of_the_studies_that_would_continue_them():
    for name in ("figure_02_cnn7", "figure_04_cnn7"):
        assert same_settings(load_recorded(name).settings, study_of(name, None).settings())
    for name, recording in recordings()[-1].items():
        stored = load_recorded(name)
        assert same_settings(stored.settings, recording.study(seeds=recording.seeds).settings())
        assert stored.finals().groupby(["split", "routing"]).size().eq(recording.seeds).all()


def test_the_recordings_on_the_papers_data_are_of_its_experiments():
    for name, recording in (recordings()[0] | recordings()[1]).items():
        stored, figure = load_recorded(name), int(name.split("_")[1])
        assert same_settings(stored.settings, recording.study(seeds=len(stored.seeds)).settings())
        assert is_the_papers_setting(figure, stored) == name.endswith("full")
        assert stored.frame.groupby(["split", "routing", "seed"]).size().min() > 30
        runs = stored.finals().groupby(["split", "routing"]).size()
        assert runs.tolist() == [recording.seeds] * len(recording.study().panels) * len(
            stored.settings["routings"]
        )


def test_the_papers_recordings_are_of_the_studies_that_their_commands_make():
    made = {
        name: each
        for name, each in paper_recordings()
        if (data_folder() / "curves" / f"{name}.json").exists()
    }
    assert "figure_02_paper_cifar" in made
    for name, recording in made.items():
        stored = load_recorded(name)
        assert same_settings(stored.settings, recording.study(seeds=len(stored.seeds)).settings())
        assert is_the_papers_setting(int(name.split("_")[1]), stored)
        pixels = {panel["training"].get("standardise", True) for panel in stored.settings["panels"]}
        assert pixels == {name.endswith("cifar")}
    older = [each.study().panels[0].training for group in recordings() for each in group.values()]
    assert all(training.standardise and not training.class_shares for training in older)


def test_a_figure_is_drawn_from_all_its_seeds_and_from_finished_ones_alone(tmp_path, monkeypatch):
    (tmp_path / "curves").mkdir()
    stored, path = load_recorded("figure_09_batch32"), tmp_path / "curves" / "figure_09_paper.json"
    monkeypatch.setattr("fedqueue.reproduction.async_fl.recordings.data_folder", lambda: tmp_path)

    def interrupted_in(last):
        frame = stored.frame.query(f"seed < {last} or (seed == {last} and routing == 'uniform')")
        save_recorded(replace(stored, frame=frame), path, command="", source="")
        return most_faithful(9)

    assert interrupted_in(6).seeds == list(range(6))
    with pytest.raises(ValueError, match="nox -s record -- --only figure_09_paper"):
        interrupted_in(5)


@pytest.mark.parametrize(("figure", "kind"), [(4, "paper"), (9, "whole"), (10, "whole"), (11, "whole")])
def test_the_minimum_of_h_comes_from_a_recording_that_has_it(figure, kind):
    both = {"H as published", "H-optimised"}
    stored = most_faithful(figure, both)
    assert (set(stored.frame["routing"]), stored.recorded["command"].split("_")[-1]) == (both, kind)
