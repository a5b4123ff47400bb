"""What the pooling weights are asked, and the constants that complete the paper's formula."""

from typing import NamedTuple

import torch
from torch import Tensor

# For images divided by their range. Each only matters where the paper's formula is 0 / 0.
DARKEST = 1e-3  # the least luminance that contrast is divided by
SOFTNESS = 1e-6  # σ is sqrt(variance + SOFTNESS²) - SOFTNESS, whose slope at 0 is finite
FLATNESS = 1e-10  # added to both norms, so that a flat patch has correlation 0
LEAST_WEIGHT = 1e-6  # weights that all vanish then give the plain mean


class Pooling(NamedTuple):
    """A square *block* of pixels gives a luminance and a contrast. A *patch* samples blocks."""

    centred: bool  # Pearson's correlation, or else the cosine
    block: int  # its side
    samples: int  # along each side of a patch
    step: int  # between the samples

    def reach(self) -> int:
        """The pixels that one weight reads along an axis, less one."""
        return (self.samples - 1) * self.step + self.block - 1

    def before(self) -> int:
        """How many of those lie before the weight's own pixel."""
        return (self.reach() + 1) // 2


class Operands(NamedTuple):
    images: Tensor  # (N, C, H, W)
    mask: Tensor | None = None  # False pixels count as black
    ranges: Tensor | None = None  # (N,) or (N, C), in place of the plan's data_range
    upstream: Tensor | None = None  # a gradient of the weights, which asks for that of the images


class Plan(NamedTuple):
    pooling: Pooling
    data_range: float
    dtype: torch.dtype  # of the weights
    backend: str


class Result(NamedTuple):
    weights: Tensor  # one for each pixel, or with `upstream`, the gradient


def obstacle(backend: str, operands: Operands, plan: Plan) -> str | None:
    is_double = backend == "triton" and plan.dtype == torch.float64
    return "computes in float32, got float64 images" if is_double else None
