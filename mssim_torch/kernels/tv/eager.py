"""The primal-dual step in plain torch."""

import torch

from mssim_torch.kernels.tv.spec import Operands, Plan, Result


def run(state: Operands, plan: Plan, steps: int) -> Result:
    """Each step raises the dual and shrinks it back into the unit ball, and then moves u."""
    at = plan.at
    ahead = state.extrapolated
    step = at(state.dual_step).unsqueeze(2)
    dual = at(state.dual)
    for _ in range(steps):
        slopes = torch.stack([at(ahead, shift) - at(ahead) for shift in plan.shifts], 2)
        dual.addcmul_(step * at(state.weights).unsqueeze(1), slopes)
        norm = dual.square().sum((1, 2), keepdim=True).sqrt()
        dual /= torch.maximum(norm, 1 + plan.smoothing * step)
        flows = (state.dual * state.weights.unsqueeze(1)).unbind(2)
        pull = sum(at(f) - at(f, -shift) for f, shift in zip(flows, plan.shifts, strict=True))
        change = at(state.target) + at(state.compliance) * pull - at(state.u)
        change *= plan.rate / (1 + plan.rate)
        torch.add(at(state.u).add_(change), change, out=at(ahead))
    return Result(state.u, ahead, state.dual)
