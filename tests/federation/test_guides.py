"""The examples in the guides run, and print what the guides say."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import fedqueue as fq
from fedqueue.cli import main
from fedqueue.federation.strategies import STRATEGIES
from fedqueue.scenario import read_scenario

GUIDES = Path(__file__).parents[2] / "book" / "howto"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (GUIDES / page).read_text(encoding="utf-8"), re.S)


def test_the_strategy_guide(capsys):
    exec("".join(blocks("strategy.md", "python")[:2]), {"__name__": "__main__"})
    assert capsys.readouterr().out == blocks("strategy.md", "text")[0]


def test_the_calibration_guide(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("timings.csv").write_text(blocks("calibrate.md", "text")[0])
    code, names = "\n".join(blocks("calibrate.md", "python")), {}
    exec(code, names)
    assert f"# {capsys.readouterr().out.splitlines()[0]}\n" in code
    assert names["fleet"].names == ("Lyon", "Oslo")
    assert names["real"]["steps"].tolist() == pytest.approx([10] * 50)


def test_a_strategy_is_one_file_and_one_line(tmp_path):
    file, line = blocks("../reference/contributing.md", "python")[:2]
    ignored = shutil.ignore_patterns("*.nb?", "*.npz")
    folder = shutil.copytree(Path(fq.__file__).parent, tmp_path / "fedqueue", ignore=ignored)
    folder /= "federation/strategies"
    (folder / "toy.py").write_text(file)
    registry = (folder / "__init__.py").read_text(encoding="utf-8")
    (folder / "__init__.py").write_text(registry.replace("from .ace", line + "from .ace"), encoding="utf-8")
    scenario = 'format = 1\nupdates = 3\n[fleet]\nstep_time = [1, 2]\n[[strategy]]\nname = "Toy"\nshare = 0.2'
    (tmp_path / "toy.toml").write_text(scenario)
    command = [sys.executable, "-m", "fedqueue", "simulate", "toy.toml", "--json"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    (result,) = json.loads(done.stdout)["strategies"]
    assert (result["strategy"], result["makespan"]) == ("Toy", 2)


def test_the_layout_names_real_places():
    page = (GUIDES.parent / "reference" / "contributing.md").read_text(encoding="utf-8").split("## Checks")[0]
    package = Path(fq.__file__).parent
    assert [path for path in re.findall(r"`([\w/]+\.py)`", page) if not (package / path).exists()] == []
    parts = [path for path in package.iterdir() if not path.name.startswith(("_", ".", "py.typed"))]
    assert [path.name for path in parts if f" {path.name}" not in page] == []


def test_every_strategy_is_documented():
    text = (GUIDES / "../reference/federation.md").read_text(encoding="utf-8")
    assert [name for name in STRATEGIES if f"federation.{name}`" not in text] == []


def test_the_scenario_with_a_recipe(tmp_path, capsys):
    (tmp_path / "s.toml").write_text(next(text for text in blocks("simulate.md", "toml") if "decay" in text))
    scenario = read_scenario(tmp_path / "s.toml")
    assert set(scenario.run("FedAvg").schedule.steps) == {30, 12, 3}
    assert scenario.strategies["RescaledASGD"].job_times == (1, 2.5, 10)
    assert main(["simulate", str(tmp_path / "s.toml")]) == 0
    assert "RescaledASGD" in capsys.readouterr().out


def test_the_scenario_with_phones(tmp_path, capsys):
    (tmp_path / "s.toml").write_text(next(text for text in blocks("simulate.md", "toml") if "daily" in text))
    assert main(["simulate", str(tmp_path / "s.toml"), "--json"]) == 0
    (result,) = json.loads(capsys.readouterr().out)["strategies"]
    assert result["settings"] == {"concurrency": 100, "online_only": True}
    assert [client["away"] for client in result["clients"]] == pytest.approx([16 * 3600] * 1000)
