"""The trainer, given a run's schedule and batches, ends at the run's weights."""

import tomllib
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import torch
from flwr.app import ArrayRecord, Context, RecordDict
from flwr.cli.build import build_fab_from_disk
from flwr.cli.config_utils import load_and_validate
from torch import nn

import fedqueue as fq
from examples.flower.fashion_app import client_app as example_client
from examples.flower.fashion_app import server_app, task
from fedqueue.federation import GeneralizedAsyncSGD
from fedqueue.flower import client_app, load_served, serve, train_module
from fedqueue.learning import Data, train
from fedqueue.scenario import Scenario
from scripts.flower.replay import replay_gap
from tests.flower.grid import TIME, MemoryGrid, Node

APP = Path(task.__file__).parents[1]
DEFAULTS = tomllib.loads((APP / "pyproject.toml").read_text())["tool"]["flwr"]["app"]["config"]
STRATEGIES = [
    fq.FedAvg(2),
    fq.FedProx(3, proximal=0.5),
    fq.FedAsync(2),
    fq.FedFa(2, window=3),
    fq.FedFa(2, window=3, mode="delta"),
    fq.FedBuff(2, buffer=3),
    fq.FedCompass(1, 3),
    GeneralizedAsyncSGD([0.5, 0.3, 0.2], tasks=5),
]
SPEEDS = {"a": 0.3, "b": 0.5, "c": 1.1}
load_once = cache(task.load)


def run_example(monkeypatch, **settings):
    monkeypatch.setattr(task, "load", load_once)
    settings = DEFAULTS | {"folder": "run", "seed": 3} | settings
    nodes = [Node(name, seconds, example_client.app) for name, seconds in SPEEDS.items()]
    server_app.app(MemoryGrid(*nodes, run_config=settings), Context(1, 1, {}, RecordDict(), settings))


@pytest.mark.parametrize("strategy", STRATEGIES, ids=lambda strategy: strategy.name)
def test_the_example_app(strategy, monkeypatch, tmp_path):
    fleet = fq.Fleet(list(SPEEDS.values()), names=list(SPEEDS))
    Scenario(fleet, {"it": strategy}, updates=9, step_sizes={"it": 0.05}).save("it.toml")
    run_example(monkeypatch, scenario=str(tmp_path / "it.toml"))
    served = load_served("run")
    assert served.curve.loss[-1] < served.curve.loss[0]
    found = replay_gap(served, strategy, 0.05, seed=3)
    assert found["gap"] < 1e-6 < 1e-2 < found["moved"]


def test_the_replay_would_notice_other_batches_or_no_staleness(monkeypatch):
    run_example(monkeypatch, **{"updates": 8, "local-steps": 2})
    served, strategy = load_served("run"), fq.FedBuff(2, buffer=2)
    assert replay_gap(served, strategy, 0.05, seed=3)["gap"] < 1e-6
    shifted = replace(served, events=served.events.assign(job=served.events["job"] + 1))
    assert replay_gap(shifted, strategy, 0.05, seed=3)["gap"] > 1e-3
    vars(served)["schedule"] = replace(served.schedule, base_version=served.schedule.version - 1)
    assert replay_gap(served, strategy, 0.05, seed=3)["gap"] > 1e-3


def test_flower_accepts_the_example_app():
    assert (
        load_and_validate(APP / "pyproject.toml", check_module=False)[0]["project"]["name"] == "fashion-app"
    )
    assert b"fashion_app/client_app.py" in build_fab_from_disk(APP)


@pytest.mark.parametrize("strategy", STRATEGIES, ids=lambda strategy: strategy.name)
def test_a_torch_module_with_running_statistics_and_a_frozen_layer(strategy):
    def network():
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(4, 5), nn.Linear(5, 5), nn.BatchNorm1d(5), nn.Linear(5, 3)).double()
        model[0].requires_grad_(False)
        return model

    random = np.random.default_rng(0)
    x, y = torch.from_numpy(random.normal(size=(60, 4))), torch.from_numpy(random.integers(3, size=60))
    split, app = np.split(np.arange(60), [10, 30]), client_app()

    @app.train()
    def work(message, context):
        config, rows, model = message.content["config"], split[context.node_config["partition-id"]], network()
        TIME.sleep(config["local-steps"] * context.node_config["step-time"])
        batches = task.batches(rows, config["local-steps"], 0, config["job"])
        return train_module(
            message,
            model,
            batches,
            lambda batch: nn.functional.cross_entropy(model(x[batch]), y[batch]),
            len(rows),
        )

    grid = MemoryGrid(*(Node(name, seconds, app) for name, seconds in SPEEDS.items()))
    served = serve(grid, ArrayRecord(network().state_dict()), strategy, 0.1, updates=12)
    jobs = served.events.query("event == 'aggregate'").itertuples()
    rows = np.concatenate([task.batches(split[job.client], job.steps, 0, job.job) for job in jobs])
    replayed = train(
        network(),
        Data(x, y, x, y),
        split,
        served.schedule,
        strategy.rule,
        step_size=0.1,
        rows=rows,
        device="cpu",
    )
    real = served.arrays.to_torch_state_dict()
    assert real["2.running_mean"].abs().max() > 0.01
    torch.testing.assert_close(dict(real), dict(replayed.model.state_dict()), rtol=0, atol=1e-10)
