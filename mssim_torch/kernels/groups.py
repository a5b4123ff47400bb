"""A Wiener filter for each group of similar patches (Lebrun, Buades and Morel 2013).

With a group's noisy patches as the rows of Y, the covariance S of the pilot's, and the noise's N:

    estimate = Y - (Y - m)·M,   M = (S + N)⁻¹·N

m lies between the means of the noisy and the pilot's patches. A patch runs over all planes.
Volumes have a further axis wherever H and W stand, and their patches are cubes.
"""

import math
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from mssim_torch.kernels.filters import blur_each
from mssim_torch.runtime.operations import operation
from mssim_torch.runtime.tensors import ceil_div, constant_tensor
from mssim_torch.window import Window

LONGEST_PATCH = 80  # values, over all planes
_VALUES_AT_ONCE = 2**23  # of the patches, which keeps each temporary at 32 MB


class Estimates(NamedTuple):
    """A group's weight is 1 / (1 + trace(I - M)), as one that keeps less noise deserves more."""

    sums: Tensor  # (C, H, W): of the estimates, times weight and taper
    weights: Tensor  # (H, W): of the patches that have their first pixel there


def stiffening(dtype: torch.dtype) -> float:
    """This share of S's diagonal is added to it, so that rounding seldom makes S + N singular.

    It still can on a drawing, whose noise is next to nothing. Such a group is left as it is.
    """
    return 64 * torch.finfo(dtype).eps


def filter_groups(
    noisy: Tensor,
    pilot: Tensor,
    corners: Tensor,
    noise: Tensor,
    *,
    stride: int,
    reach: int,
    pilot_share: float,
    backend: str,
) -> Tensor:
    """The weighted mean of all estimates of each pixel.

    Args:
        noisy, pilot: `(C, H, W)`.
        corners, stride, reach: as in `matching`, with a multiple of 8 in a group.
        noise: N, positive definite, for patches of shape `(C, side, side)`.
        pilot_share: in m.
    """
    dims = noisy.dim() - 1
    side = round((len(noise) / len(noisy)) ** (1 / dims))
    bell = torch.kaiser_window(side, False, 2.0, dtype=torch.float64, device="cpu")
    taps = (bell / bell.sum()).tolist()
    weights = tuple(map(math.prod, product(taps, repeat=dims)))
    taper = constant_tensor(weights, noisy.dtype, noisy.device).view([side] * dims)
    apart = ceil_div(2 * reach + side, stride)
    sums, cover = _estimates(
        noisy, pilot, corners, noise, taper, pilot_share=pilot_share, apart=apart, backend=backend
    )
    (spread,) = blur_each([cover[None, None]], Window((tuple(taps),) * dims, "valid"), adjoint=True)
    return sums.div_(spread[0, 0][tuple(map(slice, cover.shape))])


@operation(numba="cpu.groups", auxiliary=True)
def _estimates(
    noisy: Tensor,
    pilot: Tensor,
    corners: Tensor,
    noise: Tensor,
    taper: Tensor,
    *,
    pilot_share: float,
    apart: int,
    backend: str,
) -> Estimates:
    """The formulas above, for many groups at once. x is the pilot's patches, and y the noisy ones.

    Args:
        taper: `(side, side)`, each pixel's weight within a patch.
        apart: groups that are this far apart on the grid share no pixel.
    """
    channels = len(noisy)
    count = corners.shape[-1]
    # From a corner to each value of its patch.
    steps = list(range(channels))
    for length in noisy.shape[1:]:
        steps = [before * length + step for before in steps for step in range(len(taper))]
    offsets = constant_tensor(tuple(steps), torch.int64, noisy.device)
    sums = noisy.new_zeros(noisy.numel())
    weights = noisy.new_zeros(noisy[0].numel())
    for members in corners.flatten(0, -2).split(max(_VALUES_AT_ONCE // (count * len(noise)), 1)):
        places = members[..., None] + offsets
        y = noisy.flatten()[places]
        x = pilot.flatten()[places]
        pilot_mean = x.mean(1, True)
        x -= pilot_mean
        signal = x.mT @ x / count
        signal.diagonal(0, 1, 2).mul_(1 + stiffening(noisy.dtype))
        removal = torch.linalg.solve_ex(signal + noise, noise.expand_as(signal)).result
        removal.nan_to_num_(0, 0, 0)
        centred = y - y.mean(1, True).lerp(pilot_mean, pilot_share)
        estimates = y.baddbmm_(centred, removal, alpha=-1)
        removed = removal.diagonal(0, 1, 2).sum(1, True)
        weight = (1 + len(noise) - removed).clamp_min_(1).reciprocal_()
        estimates.unflatten(2, (channels, -1)).mul_(weight[..., None, None] * taper.flatten())
        _add_at(sums, places, estimates)
        _add_at(weights, members, weight.expand_as(members))
    return Estimates(sums.view_as(noisy), weights.view_as(noisy[0]))


def _add_at(totals: Tensor, places: Tensor, values: Tensor) -> None:
    """In a fixed order. Each of the two ways has one on only one kind of device."""
    if totals.is_cpu:
        totals.index_add_(0, places.flatten(), values.flatten())
    else:  # CUDA sorts the places for this
        totals.index_put_((places.flatten(),), values.flatten(), accumulate=True)
