"""Primal-dual steps towards the minimiser of a weighted total variation problem.

    Σ (u - f)² / (2·c) + Σ huber(‖w ⊙ differences of u‖)

At each pixel the norm runs over a few neighbours and over all channels, so that channels share
their edges. Planes are kept flat with zeros on both sides, and a neighbour outside the image has
weight 0: no step has a border case.
"""

from typing import NamedTuple

from torch import Tensor

WIDEST_VECTOR = 16  # planes and their guards are multiples of it


class Operands(NamedTuple):
    """Contiguous, with a last axis of flat planes. Steps change the first three in place."""

    u: Tensor  # (N, C, ·)
    extrapolated: Tensor
    dual: Tensor  # (N, C, neighbours, ·)
    target: Tensor  # f, (N, C, ·)
    weights: Tensor  # (N, neighbours, ·)
    compliance: Tensor  # (N, 1, ·)
    dual_step: Tensor


class Result(NamedTuple):
    """The operands that were changed."""

    u: Tensor
    extrapolated: Tensor
    dual: Tensor


class Plan(NamedTuple):
    shifts: tuple[int, ...]  # from a pixel to each of its neighbours, and never negative
    guard: int  # zeros on each side of a plane
    length: int  # between the guards
    smoothing: float
    rate: float
    backend: str

    def at(self, planes: Tensor, shift: int = 0) -> Tensor:
        """The planes between their guards, or what lies `shift` further on."""
        return planes[..., self.guard + shift : self.guard + shift + self.length]


def operand_shapes(images: int, channels: int, plan: Plan) -> list[tuple[int, ...]]:
    """In the order of `Operands`."""
    size = plan.length + 2 * plan.guard
    neighbours = len(plan.shifts)
    planes = images, channels, size
    dual = images, channels, neighbours, size
    weights = images, neighbours, size
    shared = images, 1, size
    return [planes, planes, dual, planes, weights, shared, shared]
