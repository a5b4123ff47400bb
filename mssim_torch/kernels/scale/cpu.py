"""The pass halves each band as it reads it, which spares fetching both images a second time."""

from mssim_torch.kernels import ssim
from mssim_torch.kernels.pyramid import halved_shape
from mssim_torch.kernels.scale.spec import Result
from mssim_torch.kernels.ssim import cpu
from mssim_torch.runtime.tensors import host_buffer


def run(operands: ssim.Operands, plan: ssim.Plan, want_x: bool, want_y: bool) -> Result:
    shape = halved_shape(operands.x.shape)
    halves = host_buffer(shape, operands.x.dtype), host_buffer(shape, operands.x.dtype)
    result = cpu.run(operands, plan, want_x, want_y, halves)
    return Result(result.value, result.grad_x, result.grad_y, *halves)
