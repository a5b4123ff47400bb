"""One pass on the plan's backend, outside autograd."""

import torch
from torch import Tensor

from mssim_torch.kernels import fold
from mssim_torch.kernels.ssim import eager
from mssim_torch.kernels.ssim.spec import Operands, Plan, Result, obstacle
from mssim_torch.runtime.dispatch import Operation

_operation = Operation(__package__, eager.run, ("numba", "triton"), obstacle)


def run(operands: Operands, plan: Plan, want_x: bool, want_y: bool) -> Result:
    if want_y and not want_x:  # SSIM is symmetric, so kernels only need x alone or both
        swapped = _operation.run(operands.swapped(), plan, True, False)
        return Result(swapped.value, swapped.mass, None, swapped.grad_x)
    return _operation.run(operands, plan, want_x, want_y)


def run_and_fold(operands: Operands, plan: Plan, want_x: bool, want_y: bool) -> Result:
    """`run`, with gradients of the images' own shape."""
    value, mass, *gradients = run(operands, plan, want_x, want_y)
    if plan.window.copies_pixels():
        gradients = [
            g if g is None else fold.finish(fold.Operands(g), folding(g, operands.x.shape, plan))
            for g in gradients
        ]
    return Result(value, mass, *gradients)


def folding(gradient: Tensor, shape: torch.Size, plan: Plan) -> fold.Plan:
    """The plan that takes a pass's gradient to its images' `shape`."""
    return fold.Plan(None if gradient.shape == shape else plan.window, plan.backend)
