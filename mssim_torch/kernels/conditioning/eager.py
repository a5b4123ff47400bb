"""The steps in plain torch."""

import torch

from mssim_torch.kernels.conditioning.spec import LEAST_BOUND, Operands, Plan, Result, overlap


def run(operands: Operands, plan: Plan) -> Result:
    """The formulas of `spec.py`."""
    weights, steps, compliance = operands
    pairs = [overlap(offset, weights.shape[2:]) for offset in plan.offsets]
    planes = weights.split(1, 1)
    load = torch.zeros_like(steps)
    bound = steps.fill_(LEAST_BOUND)
    for plane, offset, (here, there) in zip(planes, plan.offsets, pairs, strict=True):
        for axis, shift in enumerate(offset, 2):
            outside = min(abs(shift), plane.shape[axis])
            plane.narrow(axis, 0 if shift <= 0 else -outside, outside).zero_()
        load.add_(plane)[there].add_(plane[here])
    load *= compliance
    for plane, (here, there) in zip(planes, pairs, strict=True):
        bound[here].clamp_min_((load[here] + load[there]).mul_(plane[here]))
    return Result(weights, bound.mul_(plan.rate).reciprocal_())
