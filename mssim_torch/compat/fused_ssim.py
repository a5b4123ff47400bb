"""The calls of `fused_ssim`, on any device and with gradients to both images."""

import torch
from torch import Tensor

from mssim_torch.functional import checks
from mssim_torch.functional.ssim import ssim

__all__ = ["fused_ssim", "fused_ssim3d"]


def fused_ssim(img1: Tensor, img2: Tensor, padding: str = "same", train: bool = True) -> Tensor:
    """Mean SSIM of `(N, C, H, W)` images in 0-1. `train=False` skips the gradient."""
    return _mean(img1, img2, padding, train, 2)


def fused_ssim3d(img1: Tensor, img2: Tensor, padding: str = "same", train: bool = True) -> Tensor:
    """Mean SSIM of `(N, C, D, H, W)` volumes in 0-1."""
    return _mean(img1, img2, padding, train, 3)


def _mean(x: Tensor, y: Tensor, padding: str, train: bool, dims: int) -> Tensor:
    checks.one_of("padding", padding, ("same", "valid"))
    with torch.set_grad_enabled(bool(train) and torch.is_grad_enabled()):
        border = "zeros" if padding == "same" else "valid"
        return ssim(x, y, data_range=1.0, padding=border, spatial_dims=dims)
