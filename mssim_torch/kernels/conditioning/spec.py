"""A step for each pixel, from Gershgorin's bound on the norm of the weighted differences.

    load(p) = c(p) · Σk (wk(p) + wk(p - offset k))
    step(p) = 1 / (rate · max over k of wk(p) · (load(p) + load(p + offset k)))

A weight whose neighbour lies outside the image is first set to 0. Volumes have a further axis
wherever H and W stand.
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
    offsets: tuple[tuple[int, ...], ...]
    rate: float
    backend: str


class Result(NamedTuple):
    weights: Tensor
    steps: Tensor


Index = tuple[EllipsisType | slice, ...]


class Overlap(NamedTuple):
    """Indices of the spatial axes."""

    here: Index  # the pixels that have a neighbour at some offset
    there: Index  # those neighbours


def overlap(offset: Sequence[int], size: Sequence[int]) -> Overlap:
    return Overlap(
        here=(..., *map(_staying_inside, offset, size)),
        there=(..., *map(_staying_inside, [-shift for shift in offset], size)),
    )


def _staying_inside(shift: int, length: int) -> slice:
    return slice(max(-shift, 0), max(length - max(shift, 0), 0))
