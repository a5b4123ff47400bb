"""The two operations one after the other, each on its own backend."""

from mssim_torch.kernels import pyramid, ssim
from mssim_torch.kernels.scale.spec import Result
from mssim_torch.runtime.tensors import working_dtype


def run(operands: ssim.Operands, plan: ssim.Plan, want_x: bool, want_y: bool) -> Result:
    x, y = operands.x, operands.y
    mask = operands.mask if plan.renormalize else None
    result = ssim.run(operands, plan, want_x, want_y)
    halves = pyramid.halve_pair(x, y, working_dtype(x, y), plan.backend, mask)
    return Result(result.value, result.grad_x, result.grad_y, *halves)
