"""A step for each pixel, from Gershgorin's bound on the norm of the weighted differences.

    load(p) = c(p) · Σk (wk(p) + wk(p - offset k))
    step(p) = 1 / (rate · max over k of wk(p) · (load(p) + load(p + offset k)))

A weight whose neighbour lies outside the image is first set to 0.
"""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

LEAST_BOUND = 1e-12


class Operands(NamedTuple):
    """Each plane is contiguous. The first two are changed in place."""

    weights: Tensor  # (N, neighbours, H, W)
    steps: Tensor  # (N, 1, H, W)
    compliance: Tensor


class Plan(NamedTuple):
    offsets: tuple[tuple[int, int], ...]
    rate: float
    backend: str


class Result(NamedTuple):
    weights: Tensor
    steps: Tensor


def overlap(offset: tuple[int, int], size: Sequence[int]) -> list[tuple]:
    """The pixels that have a neighbour at `offset`, and those neighbours."""
    axes = list(zip(offset, size, strict=True))
    return [
        (..., *[slice(max(-s * d, 0), max(n - max(s * d, 0), 0)) for d, n in axes]) for s in (1, -1)
    ]
