"""The gradient of a stock model as one CUDA graph, so that a step costs one launch instead of hundreds."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .autograd import AutogradGradient
from .cnn7 import is_plain_cnn7
from .cnn7_products import cnn7_logits, products_as_convolutions

#: From so many rows in a run, the time that ``torch.compile`` saves is likely to exceed the time that it takes.
ROWS_TO_COMPILE = 10_000_000
#: In a smaller batch, a few pooling windows that TF32 decides otherwise can fail the comparison.
_BATCH_FOR_PRODUCTS = 128
#: How far the graph's gradient may be from the eager one, as a share of it, in TF32 and in bfloat16.
_TOLERANCE, _HALF_TOLERANCE = 0.03, 0.2


class GraphedGradient:
    """Gathers the batch, augments it and differentiates. Weights and row numbers go in by copy, to fixed places."""

    def __init__(self, eager: AutogradGradient, forward: Callable[[Tensor], Tensor]) -> None:
        model, batches = eager.model, eager.batches
        if any(getattr(layer, "momentum", 0) is None for layer in model.module.modules()):
            raise RuntimeError("batch normalisation with momentum=None reads its count of batches on the CPU")
        self._eager, self._indices = eager, [each.clone() for each in batches.indices(0)]
        #: Whether the graph holds the 7x7 network's products, which can then score the model too.
        self.by_products = getattr(forward, "func", None) is cnn7_logits

        def differentiate() -> None:
            inputs, targets = batches.gather(*self._indices)
            # Autocast's cache would keep the half-precision weights of the first version for ever.
            with torch.enable_grad(), torch.autocast(model.device.type, torch.bfloat16, model.half, False):
                loss = model.loss(forward(inputs), targets)
            eager.keep(model.gradient_of(loss))

        with products_as_convolutions() if self.by_products else nullcontext():
            self._replay = captured(differentiate, model.device)

    def outputs(self, images: Tensor) -> Tensor:
        """The logits at the model's weights, by products."""
        with products_as_convolutions():
            return cnn7_logits(self._eager.model.module, images)

    def measure(self, weights: Tensor, step: int) -> None:
        self._eager.seed_step(step)
        self._eager.model.weights.copy_(weights)
        for place, indices in zip(self._indices, self._eager.batches.indices(step), strict=True):
            place.copy_(indices)
        self._replay()

    def add_to(self, weights: Tensor, factor: float) -> None:
        self._eager.add_to(weights, factor)


def captured(work: Callable[[], None], device: torch.device) -> Callable[[], None]:
    """A function that launches the kernels of ``work`` again. First, a few calls let cuDNN pick its fastest."""
    graph, stream, benchmark = (
        torch.cuda.CUDAGraph(),
        torch.cuda.Stream(device),
        torch.backends.cudnn.benchmark,
    )
    torch.backends.cudnn.benchmark = not torch.backends.cudnn.deterministic
    try:
        with torch.cuda.device(device):
            stream.wait_stream(torch.cuda.current_stream())
            with torch.cuda.stream(stream):
                for _ in range(3):
                    work()
            torch.cuda.current_stream().wait_stream(stream)
            with torch.cuda.graph(graph, stream=stream):
                work()
    finally:
        torch.backends.cudnn.benchmark = benchmark
    return graph.replay


def can_capture(device: torch.device) -> bool:
    """Whether the device has graphs."""
    return device.type == "cuda"


def graphed(eager: Any) -> Any:
    """A graph that equals ``eager`` on a real batch; or else ``eager``, with a warning. The buffers may have moved."""
    if not (isinstance(eager, AutogradGradient) and can_capture(eager.model.device)):
        return eager
    if not isinstance(eager.batches.inputs, Tensor):
        return eager
    chosen: Any = eager
    start, faults = eager.model.weights.clone(), []
    for name, forward in _routes(eager):
        try:
            graph = GraphedGradient(eager, forward())
            _compare(graph, eager, start)
            chosen = graph
            break
        except Exception as error:
            faults.append(f"without {name}, and so more slowly. {type(error).__name__}: {error}")
        finally:
            eager.model.weights.copy_(start)
    if faults:
        warnings.warn(f"training goes on {faults[-1]}", stacklevel=2)
    return chosen


def _routes(eager: AutogradGradient) -> Iterator[tuple[str, Callable[[], Any]]]:
    """The name of each way to compute the outputs, and what makes it, from the fastest."""
    module, batches = eager.model.module, eager.batches
    if batches.size >= _BATCH_FOR_PRODUCTS and not eager.model.half and is_plain_cnn7(module, batches.inputs):
        yield "matrix products for its convolutions", lambda: partial(cnn7_logits, module)
    elif batches.steps * batches.size >= ROWS_TO_COMPILE:
        # With torch's own random numbers, dropout draws the masks that it would draw eagerly.
        yield "torch.compile", lambda: torch.compile(module, dynamic=False, options={"fallback_random": True})
    yield "a CUDA graph", lambda: module


def _compare(graph: GraphedGradient, eager: AutogradGradient, start: Tensor) -> None:
    """On another batch and other weights than those of the capture, which shows if the graph has kept either."""
    ours, theirs = torch.zeros_like(start), torch.zeros_like(start)
    for route, total in ((graph, ours), (eager, theirs)):
        route.measure(start / 2, min(1, eager.batches.steps - 1))
        route.add_to(total, 1.0)
    gap, size = float((ours - theirs).norm()), float(theirs.norm())
    if not gap <= (_HALF_TOLERANCE if eager.model.half else _TOLERANCE) * size:
        raise RuntimeError(f"the graph's gradient is {gap:.3g} from the eager one, whose norm is {size:.3g}")
