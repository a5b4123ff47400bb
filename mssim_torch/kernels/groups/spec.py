"""A Wiener filter for each group of similar patches (Lebrun, Buades and Morel 2013).

With a group's noisy patches as the rows of Y, the covariance S of the pilot's, and the noise's N:

    estimate = Y - (Y - m)·M,   M = (S + N)⁻¹·N

m lies between the means of the noisy and the pilot's patches. A patch runs over all planes.
Volumes have a further axis wherever H and W stand, and their patches are cubes.
"""

from typing import NamedTuple

import torch
from torch import Tensor

LONGEST_PATCH = 80  # values, over all planes


class Operands(NamedTuple):
    noisy: Tensor  # (C, H, W)
    pilot: Tensor
    corners: Tensor  # from `matching`, with a multiple of 8 in a group
    noise: Tensor  # N, positive definite, for patches of shape (C, side, side)
    taper: Tensor  # (side, side): each pixel's weight within a patch


class Plan(NamedTuple):
    stride: int  # as in `matching`
    reach: int
    pilot_share: float  # in m
    backend: str


class Result(NamedTuple):
    """A group's weight is 1 / (1 + trace(I - M)), as one that keeps less noise deserves more."""

    sums: Tensor  # (C, H, W): of the estimates, times weight and taper
    weights: Tensor  # (H, W): of the patches that have their first pixel there


def stiffening(dtype: torch.dtype) -> float:
    """This share of S's diagonal is added to it, so that rounding cannot make S + N singular."""
    return 64 * torch.finfo(dtype).eps
