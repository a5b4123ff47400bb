"""The calls of `fused_ssim`, on any device and with gradients to both images."""

import contextlib

import torch
from torch import Tensor

from mssim_torch.compat._leniency import constants
from mssim_torch.functional import checks
from mssim_torch.functional.calls import PlannedCall, Prepared
from mssim_torch.functional.objective import prepared_loss
from mssim_torch.functional.options import Objective, Options
from mssim_torch.functional.problem import prepare
from mssim_torch.functional.ssim import ssim_map

__all__ = ["FusedSSIMMap", "fused_ssim", "fused_ssim3d"]

_TAPS = 11


def fused_ssim(img1: Tensor, img2: Tensor, padding: str = "same", train: bool = True) -> Tensor:
    """Mean SSIM of `(N, C, H, W)` images in 0-1. `train=False` skips the gradient."""
    with contextlib.nullcontext() if train else torch.no_grad():
        return _score(img1, img2, padding=padding, dims=2)


def fused_ssim3d(img1: Tensor, img2: Tensor, padding: str = "same", train: bool = True) -> Tensor:
    """Mean SSIM of `(N, C, D, H, W)` volumes in 0-1."""
    with contextlib.nullcontext() if train else torch.no_grad():
        return _score(img1, img2, padding=padding, dims=3)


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
        checks.pair(img1, img2)
        border = _border(img1, padding, spatial_dims)
        with contextlib.nullcontext() if train else torch.no_grad():
            return ssim_map(
                img1, img2, data_range=1.0, k=k, padding=border, spatial_dims=spatial_dims
            )


@PlannedCall
def _score(x: Tensor, y: Tensor, *, padding: str, dims: int) -> Prepared:
    checks.pair(x, y)
    options = Options(data_range=1.0, padding=_border(x, padding, dims), spatial_dims=dims)
    return prepared_loss(prepare(x, y, options), Objective("mean", is_score=True))


def _border(x: Tensor, padding: str, dims: int) -> str:
    """This package's name for the peer's padding."""
    checks.one_of("padding", padding, ("same", "valid"))
    if isinstance(x, Tensor):  # a border of zeros would let three columns pass
        checks.channels_first("img1", x.shape, [_TAPS] * dims)
    return "zeros" if padding == "same" else "valid"
