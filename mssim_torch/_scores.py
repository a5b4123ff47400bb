"""The metrics that the command and `evaluate` offer by name, for images where white is 1."""

from collections.abc import Callable
from pathlib import Path

from torch import Tensor

from mssim_torch.functional.multiscale import ms_ssim
from mssim_torch.functional.options import Keywords
from mssim_torch.functional.pooled import ssim_cos, ssim_rho
from mssim_torch.functional.ssim import ssim
from mssim_torch.functional.weber import weber_distance
from mssim_torch.io.picture import FileError
from mssim_torch.runtime.tensors import widest_float

# Each takes the distorted image, the reference and whether to downsample.
Score = Callable[..., Tensor]


def fitting_options(image: Tensor, downsample: bool) -> Keywords:
    """Wang's window, cut down along an axis that is shorter."""
    sizes = tuple(min(11, side - 1 | 1) for side in image.shape[-2:])
    return Keywords(data_range=1, window_size=sizes, spatial_dims=2, downsample=downsample)


def _windowed(function: Callable[..., Tensor]) -> Score:
    return lambda x, y, downsample: function(x, y, **fitting_options(x, downsample))


def _multiscale(x: Tensor, y: Tensor, downsample: bool) -> Tensor:
    if min(x.shape[-2:]) < 161:
        raise ValueError(f"ms-ssim needs at least 161 pixels a side, got {size_of(x)}")
    return ms_ssim(x, y, data_range=1)


def _psnr(x: Tensor, y: Tensor, downsample: bool) -> Tensor:
    return -10 * (x - y).square_().mean(dtype=widest_float(x.device)).log10()


SCORES: dict[str, Score] = {
    "ssim": _windowed(ssim),
    "ms-ssim": _multiscale,
    "ssim-rho": _windowed(ssim_rho),
    "ssim-cos": _windowed(ssim_cos),
    # Channels are averaged, so that grey scores the same when saved as RGB.
    "weber": lambda x, y, downsample: weber_distance(
        x, y, data_range=1, channel_weights=1 / x.shape[-3]
    ),
    "psnr": _psnr,
}


def size_of(image: Tensor) -> str:
    return f"{image.shape[-1]}×{image.shape[-2]}"


def comparable(x: Tensor, y: Tensor, x_path: Path, y_path: Path) -> tuple[Tensor, Tensor]:
    """Two `(C, H, W)` images of one size. Grey beside colour is repeated in each channel."""
    if x.shape[1:] != y.shape[1:]:
        raise FileError(x_path, f"has size {size_of(x)}, but {y_path} has size {size_of(y)}")
    channels = max(len(x), len(y))
    return x.expand(channels, -1, -1), y.expand(channels, -1, -1)
