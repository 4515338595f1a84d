"""Checks the parameters of the training chapters, and says which of them a profile resizes."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from ..._checks import choice, count, number, vector
from ...experiments import QueueingSystem, Resources, Study
from ...experiments.training_run import streams
from .grids import figure_study, with_cifar_in_bfloat16

#: These figures repeat another with a new law of task times. A default build trains one of their splits.
EXPONENTIAL_TWINS = {7: (2, 5), 8: (2, 5), 10: (9,), 11: (9,)}


def live_study(figure: int, profile: str = "laptop", seeds: int = 0) -> Study:
    """What the chapter for ``figure`` trains if no parameter is changed. ``seeds`` is its default on a laptop."""
    return figure_study(figure, profile, splits=_splits(figure, profile), seeds=seeds * (profile == "laptop"))


def study_from(figure: int, values: Mapping[str, Any], given: Collection[str], seeds: int = 0) -> Study:
    """The study that a chapter's parameters describe, checked. ``given`` names those that papermill set."""
    clients, speeds, scale = values["clients"], values["speeds"], values.get("speed_scale")
    profile = values["profile"]
    check_fleet(clients, speeds, values["constants"], scale)
    if scale is None:
        rates = np.sort(np.resize(speeds, clients))
    else:
        rates = speeds or np.exp(np.arange(1, clients + 1) / scale)
    system = QueueingSystem(tuple(rates), values["tasks"], values["step_size"], *values["constants"])
    options = {
        name: values[name]
        for name in ("service", "sigma", "clip", "precision", "concentration", "seed_values")
    }
    sizes = chosen_sizes(figure, profile, values, given, seeds)
    study = figure_study(figure, profile, scenario=system, **options, **sizes)
    check_data(study)
    return with_cifar_in_bfloat16(study) if profile == "paper" and "precision" not in given else study


def sizes_of(study: Study) -> dict[str, Any]:
    """The values of the parameters that a profile sets."""
    trainings = [panel.training for panel in study.panels]
    panel = min(study.panels, key=lambda panel: (panel.training.augment, panel.training.split != "labels"))
    return {
        "datasets": list(dict.fromkeys(training.dataset for training in trainings)),
        "splits": list(dict.fromkeys(training.split for training in trainings)),
        "rounds" if study.axis == "rounds" else "horizon": panel.length,
        "seeds": panel.seeds,
        "points": panel.points,
    } | {name: getattr(panel.training, name) for name in ("model", "batch_size", "labels_per_client")}


def chosen_sizes(
    figure: int, profile: str, values: Mapping[str, Any], given: Collection[str], seeds: int = 0
) -> dict[str, Any]:
    """Arguments for ``figure_study``: the sizes that were changed or ``given``. The profile sets the others."""
    from ...learning import DATASETS, MODELS

    usual = sizes_of(live_study(figure, seeds=seeds))
    sizes = {name: values[name] for name, size in usual.items() if name in given or values[name] != size}
    sizes.setdefault("splits", _splits(figure, profile))
    if seeds and profile == "laptop":
        sizes.setdefault("seeds", seeds)
    if rounds := sizes.pop("rounds", 0):
        sizes["length"] = count("rounds", rounds)
    if horizon := sizes.pop("horizon", 0):
        sizes["length"] = number("horizon", horizon)
    choice("model", sizes.get("model") or "perceptron", MODELS)
    for name in sizes.get("datasets", ()):
        if not str(name).lower().endswith(".npz"):
            choice("each of datasets, unless it is an .npz file,", name, DATASETS)
    return sizes


def check_fleet(
    clients: int, speeds: Sequence[float], constants: Sequence[float], speed_scale: float | None = None
) -> None:
    """Without a ``speed_scale``, the speeds are shared out among the clients."""
    count("clients", clients)
    vector("constants", constants, size=4, zero=True)
    if speed_scale is None:
        if len(vector("speeds", speeds)) > clients:
            raise ValueError(f"clients must be at least the number of speeds, {len(speeds)}; got {clients}")
    elif speeds:
        vector("speeds", speeds)
    elif number("speed_scale", speed_scale) < (least := min(clients / 50, 100)):
        raise ValueError(f"speed_scale must be at least {least:g}, or the speeds are too far apart")


def check_data(study: Study) -> None:
    """Split the data once, to refuse before any training what cannot be."""
    for panel in study.panels:
        panel.training._arguments(streams(0), len(study.scenario.rates), Resources().data)


def _splits(figure: int, profile: str) -> tuple[str, ...]:
    return ("dirichlet",) if figure in EXPONENTIAL_TWINS and profile != "paper" else ()
