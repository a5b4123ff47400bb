"""The pass halves each band as it reads it, which spares fetching both images a second time."""

from mssim_torch.kernels import ssim
from mssim_torch.kernels.pyramid import halved_shape
from mssim_torch.kernels.scale.spec import Result
from mssim_torch.kernels.ssim import cpu
from mssim_torch.runtime.cpu.memory import empty


def run(operands: ssim.Operands, plan: ssim.Plan, want_x: bool, want_y: bool) -> Result:
    shape = halved_shape(operands.x.shape)
    halves = empty(shape, operands.x.dtype), empty(shape, operands.x.dtype)
    result = cpu.run(operands, plan, want_x, want_y, halves)
    return Result(result.value, result.grad_x, result.grad_y, *halves)
