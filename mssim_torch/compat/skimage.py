"""`skimage.metrics.structural_similarity`, on NumPy arrays."""

import math
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mssim_torch.compat._leniency import constants, from_array, ranged
from mssim_torch.functional import checks
from mssim_torch.functional.options import Keywords
from mssim_torch.functional.ssim import ssim, ssim_map
from mssim_torch.padding import mirrored
from mssim_torch.window import gaussian_size

__all__ = ["structural_similarity"]


def structural_similarity(
    im1: np.ndarray,
    im2: np.ndarray,
    *,
    win_size: int | None = None,
    gradient: bool = False,
    data_range: float | None = None,
    channel_axis: int | None = None,
    gaussian_weights: bool = False,
    full: bool = False,
    **kwargs: Any,
) -> Any:
    """The mean, then the gradient if `gradient`, then the map if `full`.

    `kwargs` are `K1`, `K2`, `sigma` and `use_sample_covariance`; like the peer, it ignores others.
    Unlike the peer's, the gradient is exactly that of the returned mean with respect to `im2`.
    """
    im1 = np.asarray(im1)
    im2 = np.asarray(im2)
    x = from_array(im1)
    y = from_array(im2)
    checks.pair(x, y)
    x, y = (t[None] if channel_axis is None else t.movedim(channel_axis, 0) for t in (x, y))
    dims = x.dim() - 1
    sigma = checks.number("sigma", kwargs.get("sigma", 1.5))
    if not 1 <= dims <= 3:
        raise ValueError(f"im1 must have 1 to 3 axes besides channel_axis, got shape {im1.shape}")
    if win_size is None:
        win_size = gaussian_size(sigma) if gaussian_weights else 7
    if checks.integer("win_size", win_size) % 2 == 0 or win_size > min(x.shape[1:]):
        raise ValueError(
            f"win_size must be odd and fit in the images, got {win_size} for shape {im1.shape}. "
            "Colour images need channel_axis"
        )
    # sigma alone sizes a Gaussian; win_size still sets the crop and the covariance's correction.
    taps = gaussian_size(sigma) if gaussian_weights else win_size
    k1, k2 = constants([kwargs.get("K1", 0.01), kwargs.get("K2", 0.03)])
    if kwargs.get("use_sample_covariance", True):
        k2 *= math.sqrt(1 - 1 / win_size**dims)
    options = Keywords(
        window_size=taps,
        sigma=sigma if gaussian_weights else None,
        k=constants([k1, k2]),
        spatial_dims=dims,
    )

    real = np.float32 if im1.dtype.kind == "f" and im1.dtype.itemsize <= 4 else np.float64
    margin = taps // 2 - win_size // 2
    given = _dtype_range(im1, im2) if data_range is None else data_range
    with torch.inference_mode(False), torch.set_grad_enabled(bool(gradient)):
        leaf = y.to(torch.float64, copy=True).requires_grad_() if gradient else y
        x, y, options["data_range"] = ranged(x, leaf, given)
        mean = ssim(_extend(x, margin), _extend(y, margin), **options)
        images = [torch.autograd.grad(mean, leaf)[0]] if gradient else []
    if full:
        images.append(ssim_map(_extend(x, taps // 2), _extend(y.detach(), taps // 2), **options))
    images = [t[0] if channel_axis is None else t.movedim(0, channel_axis) for t in images]
    value = (np.float64 if channel_axis is None else real)(mean.item())
    return (value, *[t.numpy().astype(real) for t in images]) if images else value


def _dtype_range(im1: np.ndarray, im2: np.ndarray) -> int:
    if "f" in (im1.dtype.kind, im2.dtype.kind):
        raise ValueError(f"data_range is needed for images of dtype {im1.dtype} and {im2.dtype}")
    if im1.dtype != im2.dtype:
        warnings.warn("Inputs have mismatched dtypes: data_range follows im1.", stacklevel=3)
    if im1.dtype == bool:
        return 1
    span = np.iinfo(im1.dtype).max - np.iinfo(im1.dtype).min
    if im1.dtype != np.uint8:
        message = f"Setting data_range to {span}, the whole of {im1.dtype}. Pass the images' own."
        warnings.warn(message, stacklevel=3)
    return span


def _extend(images: Tensor, margin: int) -> Tensor:
    """Mirror `(C, ...)` images outwards, edge repeated, or crop them if `margin` is negative."""
    for axis in range(1, images.dim() if margin else 0):
        positions = torch.arange(-margin, images.shape[axis] + margin, device=images.device)
        images = mirrored(images, axis, positions)
    return images
