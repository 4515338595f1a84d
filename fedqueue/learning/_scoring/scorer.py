"""Test accuracy, loss and the user's metrics, computed on a piece of the test set at a time."""

import math
import warnings
from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...curve import check_metric_names
from .._gradients import Gradient
from .._gradients.cnn7 import Cnn7Gradient
from .._gradients.cuda_graph import GraphedGradient
from .._gradients.perceptron import PerceptronGradient
from .._replay.flat import FlatModel
from ..data import Data
from ..data.rows import TensorRows
from ..data.tensors import detached, each, joined, on_cpu
from .accuracy import Judgement, NoAccuracyError

Metrics = Mapping[str, Callable[[Any, Tensor], Any]]
#: Scores, each with the weight that it has in a mean over several sets of rows.
Means = list[tuple[float, float]]
#: The most outputs that are held at once, unless one batch has more: 16 MB of them.
_PIECE = 2**22
#: On an accelerator, a stock model gets about so many input values at once: 1,365 CIFAR images.
_ON_A_CARD = 2**22


def checked_metrics(metrics: Metrics | None) -> Metrics:
    """The user's metrics, or none."""
    metrics = {} if metrics is None else metrics
    if not isinstance(metrics, Mapping) or not all(map(callable, metrics.values())):
        raise ValueError("metrics must map names to functions of the outputs and the targets")
    check_metric_names(metrics)
    return metrics


class Scorer:
    """Gives accuracy, mean loss and the user's metrics; all NaN if the model has diverged.

    The model sees a chunk of rows at a time. Outputs are gathered into a piece, which usually holds the
    whole test set, so that a metric need not be a mean.
    """

    def __init__(
        self, model: FlatModel, data: Data, metrics: Metrics, batch_size: int, gradient: Gradient | None
    ) -> None:
        self._model, self._rows, self._metrics = model, data._test, metrics
        self._piece = max(_PIECE // model.outputs_a_row, batch_size)
        self._forward: Callable[[Any], Any] = model
        if isinstance(gradient, Cnn7Gradient) or (
            isinstance(gradient, GraphedGradient) and gradient.by_products
        ):
            self._forward = gradient.outputs
        self._is_built_in = isinstance(gradient, Cnn7Gradient | PerceptronGradient)
        chunk, rows = 4096 if self._is_built_in else 64, self._rows
        if model.device.type != "cpu" and isinstance(rows, TensorRows):
            self._rows = TensorRows(model.sent(rows.inputs), model.sent_targets(rows.targets))
            if model.stock and isinstance(rows.inputs, Tensor):
                chunk = max(chunk, _ON_A_CARD // rows.inputs[0].numel())
        self._chunk = min(max(chunk, batch_size), self._piece)
        if not model.outputs_join:
            self._piece = self._chunk
        # A user's loss may read what the forward pass left on the model, or differentiate through it.
        reads_more = (
            model.forward_changes_state or model.evaluation_needs != "nothing" or not model.gives_one_tensor
        )
        self._loss_by_chunk = model.loss.kind is None and reads_more
        self._said: set[str] = set()
        self.diverged = (math.nan,) * (2 + len(metrics))

    def __call__(self) -> tuple[float, ...]:
        if not all(map(math.isfinite, self._model.weights.aminmax())):
            return self.diverged
        with self._model.evaluating():
            scores = _pooled([self._means(*piece) for piece in _even(0, len(self._rows), self._piece)])
        return tuple(mean for mean, _ in scores) if math.isfinite(scores[1][0]) else self.diverged

    def _means(self, start: int, stop: int) -> Means:
        """Each score on these rows, and its weight."""
        model, chunks, labels, judged = self._model, [], [], []
        for rows in _even(start, stop, self._chunk):
            inputs, targets = self._rows.read(slice(*rows))
            if not self._is_built_in:
                # A slice shares the user's memory, and a model or a loss may edit its arguments in place.
                inputs, targets = each(Tensor.clone, inputs), targets.clone()
            outputs: Any = self._forward(model.sent(inputs))
            labels.append(model.sent_targets(targets))
            if self._loss_by_chunk:
                judged.append(self._accuracy_and_loss(joined([outputs], model.dtype), labels[-1]))
            chunks.append(detached(outputs))
        targets = torch.cat(labels)
        outputs = joined(chunks, model.dtype) if self._metrics or not judged else None
        del chunks
        means = _pooled(judged) if judged else self._accuracy_and_loss(outputs, targets)
        loss, weight = means[1]
        if weight == 0 or not math.isfinite(loss):
            return [(math.nan, weight)] * len(self.diverged)
        for name, metric in self._metrics.items():
            values = _numbers(name, metric(on_cpu(outputs), targets.cpu()))
            if values.ndim == 0 and stop - start < len(self._rows):
                self._warn(
                    f"metric {name!r} is averaged over pieces of the test set, whose outputs are too many to "
                    "hold at once. That is right only for a mean: return a value for each row or token"
                )
            counted = float((targets != model.loss.padding).sum())
            means.append((values.sum() / max(values.size, 1), values.size if values.ndim else counted))
        return means

    def _accuracy_and_loss(self, outputs: Any, targets: Tensor) -> Means:
        judgement = Judgement(self._model.loss, outputs, targets)
        weight = judgement.weight
        if weight == 0 or not math.isfinite(judgement.loss):
            return [(math.nan, weight)] * 2
        try:
            right, counted = judgement.hits()
            accuracy = right / max(counted, 1), counted
        except NoAccuracyError as reason:
            accuracy = math.nan, 1
            if reason.args:
                self._warn(f"accuracy is NaN: {reason}")
        return [accuracy, (judgement.loss, weight)]

    def _warn(self, message: str) -> None:
        if message not in self._said:
            self._said.add(message)
            warnings.warn(message, stacklevel=2)


def _pooled(parts: list[Means]) -> Means:
    means, weights = np.moveaxis(np.array(parts), -1, 0)
    with np.errstate(invalid="ignore"):
        pooled = (np.where(weights > 0, means, 0) * (weights / weights.sum(0))).sum(0)
    return list(zip(pooled.tolist(), weights.sum(0).tolist(), strict=True))


def _even(start: int, stop: int, most: int) -> list[tuple[int, int]]:
    """Ranges of nearly equal length. A last one of one row would trip a model that squeezes its outputs."""
    parts = -(-(stop - start) // most)
    return list(pairwise(start + (stop - start) * part // parts for part in range(parts + 1)))


def _numbers(name: str, result: Any) -> np.ndarray:
    values = np.asarray(result.detach().cpu().double() if isinstance(result, Tensor) else result)
    if values.dtype.kind not in "buif":
        raise ValueError(f"metric {name!r} must return a number, or one for each row; got {result!r}")
    return values.astype(np.float64)
