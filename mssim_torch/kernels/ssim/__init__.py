"""The one primitive: weighted sums of 1 - SSIM, or the SSIM map, with the closed-form gradient."""

from mssim_torch.kernels.ssim.autograd import evaluate, in_plain_torch, value_and_gradient
from mssim_torch.kernels.ssim.passes import folding, run
from mssim_torch.kernels.ssim.spec import Operands, Plan, Result

__all__ = [
    "Operands",
    "Plan",
    "Result",
    "evaluate",
    "folding",
    "in_plain_torch",
    "run",
    "value_and_gradient",
]
