"""The filter in plain torch, for many groups at once."""

import torch
from torch import Tensor

from mssim_torch.kernels.groups.spec import Operands, Plan, Result, stiffening

_VALUES_AT_ONCE = 2**23  # of the patches, which keeps each temporary at 32 MB


def run(operands: Operands, plan: Plan) -> Result:
    """The formulas of `spec.py`, with x for the pilot's patches and y for the noisy ones."""
    noisy, pilot, corners, noise, taper = operands
    channels = len(noisy)
    count = corners.shape[-1]
    steps = torch.arange(len(taper), device=noisy.device)
    # From a corner to each value of its patch.
    offsets = torch.arange(channels, device=noisy.device)
    for length in noisy.shape[1:]:
        offsets = (offsets[:, None] * length + steps).flatten()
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
        estimates = y - (y - y.mean(1, True).lerp(pilot_mean, plan.pilot_share)) @ removal
        weight = 1 / (1 + (1 - removal.diagonal(0, 1, 2)).sum(1, True).clamp_min_(0))
        estimates *= weight[..., None] * taper.flatten().repeat(channels)
        _add_at(sums, places, estimates)
        _add_at(weights, members, weight.expand_as(members))
    return Result(sums.view_as(noisy), weights.view_as(noisy[0]))


def _add_at(totals: Tensor, places: Tensor, values: Tensor) -> None:
    """In a fixed order. Each of the two ways has one on only one kind of device."""
    if totals.is_cpu:
        totals.index_add_(0, places.flatten(), values.flatten())
    else:  # CUDA sorts the places for this
        totals.index_put_((places.flatten(),), values.flatten(), accumulate=True)
