"""The paper's two networks (appendix I.1) and a small one. All give logits."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import torch
from torch import nn

from .._checks import choice, count, generator
from ._gradients.fourier import FourierConv2d
from ._gradients.perceptron import Perceptron


def _cnn7(shape: Sequence[int], classes: int) -> nn.Sequential:
    channels, height, width = _image_shape(shape, smallest=14)
    return nn.Sequential(
        nn.Conv2d(channels, 20, 7),
        nn.ReLU(inplace=True),
        FourierConv2d(20, 40, 7),
        # Pooling commutes with ReLU, and leaves it a quarter of the work.
        nn.MaxPool2d(2),
        nn.ReLU(),
        nn.Flatten(),
        nn.Linear(40 * ((height - 12) // 2) * ((width - 12) // 2), classes),
    )


def _cifar_cnn(shape: Sequence[int], classes: int, relu: bool = False) -> nn.Sequential:
    channels, height, width = _image_shape(shape, smallest=8)
    layers: list[nn.Module] = []
    for wider in (32, 64, 128):
        for inputs in (channels, wider):
            layers += [nn.Conv2d(inputs, wider, 3, padding=1), nn.ReLU(inplace=True), nn.GroupNorm(8, wider)]
        layers += [nn.MaxPool2d(2), nn.Dropout(0.25)]
        channels = wider
    layers += [nn.Flatten(), nn.Linear(128 * (height // 8) * (width // 8), 128)]
    if relu:
        layers.append(nn.ReLU())
    return nn.Sequential(*layers, nn.Dropout(0.25), nn.Linear(128, classes))


def _image_shape(shape: Sequence[int], smallest: int) -> Sequence[int]:
    if len(shape) != 3 or min(shape[1:]) < smallest:
        raise ValueError(f"shape must be (channels, height, width), with sides from {smallest}; got {shape}")
    return shape


_BUILDERS: dict[str, Callable[[Sequence[int], int], nn.Module]] = {
    "perceptron": lambda shape, classes: Perceptron(math.prod(shape), classes),
    "cnn7": _cnn7,
    "cifar-cnn": _cifar_cnn,
    "cifar-cnn-relu": partial(_cifar_cnn, relu=True),
}
#: The names that :func:`build_model` knows.
MODELS = tuple(_BUILDERS)


def build_model(
    name: str, shape: Sequence[int] = (1, 28, 28), classes: int = 10, seed: int | np.random.SeedSequence = 0
) -> nn.Module:
    """A network with seeded initial weights.

    Args:
        name: ``perceptron`` has 128 hidden units. ``cnn7`` is the paper's network for 28x28 images, without
            padding. ``cifar-cnn`` is its network for CIFAR, with padding 1 and 8 groups a normalisation.
            The paper gives neither padding nor groups. Nor does it list an activation after the layer of
            128 units, without which training overflows at its setting. ``cifar-cnn-relu`` has a ReLU there.
        shape: The shape of one input.
        classes: The number of outputs: 1 for a regression, or for one logit.
        seed: Equal seeds give equal weights. torch's global generator is left as it was.
    """
    build = _BUILDERS[choice("name", name, MODELS)]
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(int(generator(seed).integers(2**32)))
        model = build(shape, count("classes", classes))
    return model.to(memory_format=torch.channels_last)
