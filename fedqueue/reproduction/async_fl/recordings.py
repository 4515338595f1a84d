"""The recordings of the training figures: their names, data and seeds, and the one that a figure is drawn from."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from ..._files import data_folder
from ...experiments import Results, Study, load_recorded
from ...experiments.results import RUN
from .grids import FIGURES, figure_study

BUNDLED = "the bundled Fashion-MNIST subset"
_SOURCES = {
    "fashion-mnist": "Fashion-MNIST: all 60,000 training and 10,000 test images",
    "kmnist": "KMNIST (CODH, doi:10.20676/00000341): all 60,000 training and 10,000 test images",
    "cifar": "CIFAR-10 and CIFAR-100 (Krizhevsky 2009): all 50,000 training and 10,000 test images",
}
#: The seeds of each figure with the paper's network and standardised pixels.
_FULL_SEEDS = {2: 10, 4: 3, 5: 3, 6: 3}
#: The same with pixels in [0, 1]. The paper has five for Figures 9 to 11, too few for the sign test.
_PAPER_SEEDS = {2: 10, 4: 10, 5: 10, 6: 10, 7: 10, 8: 10, 9: 6, 10: 6, 11: 6}
_EVALUATIONS = 60
_IN_THE_PAPER = ("uniform", "balanced", "G-optimised", "H as published")


class Recording(NamedTuple):
    """``study`` takes ``seeds`` or ``seed_values``, as ``figure_study`` does.

    If ``routings`` names some, only those are to be run. Runs that the recording ``shares`` holds are copied.
    """

    study: Callable[..., Study]
    seeds: int
    source: str
    routings: tuple[str, ...] = ()
    shares: str = ""


def _study(figure: int, datasets: list[str], *, own_minimum: bool, **options: Any) -> Study:
    """The paper's experiment with fewer evaluations, and with or without our own minimum of H."""
    made = figure_study(figure, "paper", datasets=datasets, points=_EVALUATIONS, **options)
    return replace(made, routings=tuple(r for r in made.routings if own_minimum or r in _IN_THE_PAPER))


def _standardised(figure: int, model: str) -> Recording:
    """The panels on 28x28 images, with standardised pixels."""
    first = figure_study(figure, "paper").panels[0]
    dataset = first.training.dataset

    def study(**seeds: Any) -> Study:
        made = _study(figure, [dataset], own_minimum=model != "cnn7", model=model, standardise=True, **seeds)
        panels = (replace(each, training=replace(each.training, class_shares=False)) for each in made.panels)
        return replace(made, panels=tuple(panels))

    return Recording(study, _FULL_SEEDS.get(figure, first.seeds), _SOURCES[dataset])


def paper_recordings() -> list[tuple[str, Recording]]:
    """The paper's own panels, in the order in which they are made. Those on CIFAR, which need a GPU, are last."""
    grey, colour = {}, {}
    for figure, seeds in _PAPER_SEEDS.items():
        name, panels = f"figure_{figure:02}_paper", figure_study(figure, "paper").panels
        dataset, *cifar = dict.fromkeys(panel.training.dataset for panel in panels)
        study = partial(_study, figure, [dataset], own_minimum=figure == 4)
        grey[name] = Recording(
            study, seeds, _SOURCES[dataset], _IN_THE_PAPER, "figure_04_paper" * (figure == 9)
        )
        if cifar:
            study = partial(_study, figure, cifar, own_minimum=False, precision="bfloat16")
            colour[f"{name}_cifar"] = Recording(study, panels[-1].seeds, _SOURCES["cifar"])
    minimum = grey["figure_04_paper"]._replace(routings=("H-optimised",))
    return [*grey.items(), ("figure_04_paper", minimum), *colour.items()]


def recordings() -> list[dict[str, Recording]]:
    """Those with standardised pixels: the paper's network, the perceptron on whole data, and on the bundled."""
    return [
        {f"figure_{figure:02}_full": _standardised(figure, "cnn7") for figure in _FULL_SEEDS},
        {
            f"figure_{figure:02}_whole": _standardised(figure, "perceptron")
            for figure in FIGURES
            if figure not in _FULL_SEEDS
        },
        {
            f"figure_{figure:02}_batch{batch}": Recording(
                partial(figure_study, figure, batch_size=batch), 10, BUNDLED
            )
            for batch in (512, 32)
            for figure in FIGURES
        },
    ]


def recording(figure: int, batch: int = 512) -> Results:
    """The perceptron's stored runs of ``figure`` on the bundled data, at the paper's batch or at 32."""
    return load_recorded(f"figure_{figure:02}_batch{batch}")


def most_faithful(figure: int, routings: Collection[str] = _IN_THE_PAPER) -> Results:
    """The runs at the paper's setting, or a perceptron's if you ask Figures 9 to 11 for our own minimum of H."""
    name, seeds = f"figure_{figure:02}_paper", _PAPER_SEEDS[figure]
    if figure >= 9 and "H-optimised" in routings:
        name, seeds = f"figure_{figure:02}_whole", figure_study(figure, "paper").panels[0].seeds
    if (stored := finished(name, seeds, routings)) is None:
        raise ValueError(f"{name} lacks some of its runs; make them with `nox -s record -- --only {name}`")
    return stored


def on_cifar(figure: int) -> Results | None:
    """The figure's CIFAR panels, if they have been recorded."""
    return finished(f"figure_{figure:02}_paper_cifar", figure_study(figure, "paper").panels[-1].seeds)


def finished(name: str, seeds: int, routings: Collection[str] = _IN_THE_PAPER) -> Results | None:
    """The seeds that have all their runs of these routings, if the recording has at least so many."""
    if not (path := data_folder() / "curves" / f"{name}.json").exists():
        return None
    stored = only(load_recorded(path), routings)
    wanted = len(stored.settings["panels"]) * len(set(routings) & set(stored.settings["routings"]))
    runs = stored.frame.drop_duplicates(RUN).groupby("seed").size()
    whole = stored.frame["seed"].isin(runs.index[runs == wanted])
    return replace(stored, frame=stored.frame[whole]) if (runs == wanted).sum() >= seeds else None


def only(
    results: Results, routings: Collection[str] = _IN_THE_PAPER, splits: Collection[str] = ()
) -> Results:
    """The runs of these routings, and of these splits if any are named."""
    frame = results.frame[results.frame["routing"].isin(routings)]
    return replace(results, frame=frame[frame["split"].isin(splits)] if len(splits) else frame)


def grey_and_cifar(results: Results) -> Iterator[Results]:
    """The panels on grey images, and those on CIFAR, which have fewer seeds and so are judged apart."""
    for cifar in (False, True):
        if panels := [each for each in results.settings["panels"] if each["training"]["augment"] == cifar]:
            frame = results.frame[results.frame["dataset"].str.startswith("cifar") == cifar]
            yield replace(results, frame=frame, settings={**results.settings, "panels": panels})
