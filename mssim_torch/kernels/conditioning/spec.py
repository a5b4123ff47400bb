"""A step for each pixel, from Gershgorin's bound on the norm of the weighted differences.

    load(p) = c(p) · Σk (wk(p) + wk(p - offset k))
    step(p) = 1 / (rate · max over k of wk(p) · (load(p) + load(p + offset k)))

A weight whose neighbour lies outside the image is first set to 0.
"""

from collections.abc import Sequence
from types import EllipsisType
from typing import NamedTuple

from torch import Tensor

LEAST_BOUND = 1e-12  # keeps the step finite where all weights are 0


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


class Overlap(NamedTuple):
    """Indices of the last two axes."""

    here: tuple[EllipsisType, slice, slice]  # the pixels that have a neighbour at some offset
    there: tuple[EllipsisType, slice, slice]  # those neighbours


def overlap(offset: tuple[int, int], size: Sequence[int]) -> Overlap:
    down, across = offset
    height, width = size
    return Overlap(
        here=(..., _staying_inside(down, height), _staying_inside(across, width)),
        there=(..., _staying_inside(-down, height), _staying_inside(-across, width)),
    )


def _staying_inside(shift: int, length: int) -> slice:
    return slice(max(-shift, 0), max(length - max(shift, 0), 0))
