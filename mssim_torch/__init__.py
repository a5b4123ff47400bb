"""Fast, accurate SSIM losses for PyTorch, with closed-form gradients on fused kernels."""

from mssim_torch.functional.multiscale import ms_ssim
from mssim_torch.functional.ssim import ssim, ssim_map, ssim_value_and_grad
from mssim_torch.losses import L1SSIMLoss, MSSSIMLoss, SSIMLoss

__version__ = "0.1.0"

__all__ = [
    "L1SSIMLoss",
    "MSSSIMLoss",
    "SSIMLoss",
    "ms_ssim",
    "ssim",
    "ssim_map",
    "ssim_value_and_grad",
]
