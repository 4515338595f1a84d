"""The models that are exchanged. APPFL loads them from this file's path."""

import torch
from torch import nn


def perceptron(width: int) -> nn.Module:
    """A classifier of 8 x 8 digits with two hidden layers."""
    return nn.Sequential(
        nn.Linear(64, width), nn.ReLU(), nn.Linear(width, width), nn.ReLU(), nn.Linear(width, 10)
    )


class VisionTransformer(nn.Module):
    """A classifier of 32 x 32 colour images: 16 patches, and two layers with four heads of attention."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.patches = nn.Conv2d(3, width, kernel_size=8, stride=8)
        self.positions = nn.Parameter(0.02 * torch.randn(16, width))
        options = {"dropout": 0.0, "activation": "gelu", "batch_first": True, "norm_first": True}
        self.layers = nn.Sequential(
            *(nn.TransformerEncoderLayer(width, 4, 2 * width, **options) for _ in "12")
        )
        self.head = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 10))

    def forward(self, images: torch.Tensor) -> torch.Tensor:
        tokens = self.patches(images).flatten(2).transpose(1, 2) + self.positions
        return self.head(self.layers(tokens).mean(dim=1))


MODELS = {"perceptron": perceptron, "VisionTransformer": VisionTransformer}
