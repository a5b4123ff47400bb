"""The calls of `fused_ssim`, on any device and with gradients to both images."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from mssim_torch.compat._leniency import constants
from mssim_torch.functional import checks
from mssim_torch.functional.ssim import ssim, ssim_map

__all__ = ["FusedSSIMMap", "fused_ssim", "fused_ssim3d"]

_TAPS = 11


def fused_ssim(img1: Tensor, img2: Tensor, padding: str = "same", train: bool = True) -> Tensor:
    """Mean SSIM of `(N, C, H, W)` images in 0-1. `train=False` skips the gradient."""
    return _call(ssim, img1, img2, padding, train, spatial_dims=2)


def fused_ssim3d(img1: Tensor, img2: Tensor, padding: str = "same", train: bool = True) -> Tensor:
    """Mean SSIM of `(N, C, D, H, W)` volumes in 0-1."""
    return _call(ssim, img1, img2, padding, train, spatial_dims=3)


class FusedSSIMMap:
    """The map, which the peer offers through its autograd Function."""

    @staticmethod
    def apply(
        C1: float,
        C2: float,
        img1: Tensor,
        img2: Tensor,
        padding: str = "same",
        train: bool = True,
        spatial_dims: int = 2,
    ) -> Tensor:
        k = constants([checks.number(*c, zero=True) ** 0.5 for c in (("C1", C1), ("C2", C2))])
        return _call(ssim_map, img1, img2, padding, train, k=k, spatial_dims=spatial_dims)


def _call(
    score: Callable[..., Tensor], x: Tensor, y: Tensor, padding: str, train: bool, **options: Any
) -> Tensor:
    checks.one_of("padding", padding, ("same", "valid"))
    if isinstance(x, Tensor):  # a border of zeros would let three columns pass
        checks.channels_first("img1", x.shape, [_TAPS] * options["spatial_dims"])
    with torch.set_grad_enabled(bool(train) and torch.is_grad_enabled()):
        border = "zeros" if padding == "same" else "valid"
        return score(x, y, data_range=1.0, padding=border, **options)
