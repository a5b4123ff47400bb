"""Brightness from red, green and blue."""

from functools import partial

from torch import Tensor

from mssim_torch.functional import checks
from mssim_torch.functional.units import implied_range
from mssim_torch.runtime.modes import is_variable
from mssim_torch.runtime.tensors import working_dtype


def luma(
    images: Tensor,
    *,
    studio_range: bool = False,
    data_range: float | None = None,
    spatial_dims: int | None = None,
) -> Tensor:
    """BT.601's brightness, 0.299·R + 0.587·G + 0.114·B, differentiable.

    The result has one channel and the images' own units. It is float64 if they are, and otherwise
    float32. Grey images keep their values, in either range.

    Args:
        images: `(3,H,W)`, `(N,3,H,W)` or `(N,3,D,H,W)`.
        studio_range: put black at 16 and white at 235 of 255, as MATLAB's `rgb2ycbcr` does.
        data_range: the value of white, which only the studio range needs. None is as for `ssim`.
        spatial_dims: how many axes follow the channels. None means 3 for five axes, and else 2.

    Example:
        >>> luma(torch.full((3, 1, 1), 255, dtype=torch.uint8), studio_range=True)
        tensor([[[235.]]])
    """
    checks.image("images", images)
    checks.flag("studio_range", studio_range)
    checks.spatial_dims(spatial_dims)
    if data_range is not None and not (is_variable(data_range) and data_range > 0):
        data_range = checks.number("data_range", data_range)
    axis = -1 - checks.spatial_rank("images", images, spatial_dims)
    channels = images.shape[axis] if images.dim() >= -axis else 1
    if channels not in (1, 3):
        raise ValueError(
            f"images must have 3 channels or 1, before the {-1 - axis} spatial axes, got shape "
            f"{tuple(images.shape)}"
        )
    dtype = working_dtype(images, images)
    if channels == 1:
        return images.to(dtype, copy=True)
    red, green, blue = images.to(dtype).split(1, axis)
    full = (0.299 * red).add_(green, alpha=0.587).add_(blue, alpha=0.114)
    if not studio_range:
        return full
    peak = implied_range(images.dtype, images.dtype) if data_range is None else data_range
    return full.mul_(219 / 255) + full.new_ones(()) * peak * (16 / 255)  # a range may be traced


# For frames `(..., 3, H, W)` in 0-1.
frame_luma = partial(luma, spatial_dims=2)
studio_luma = partial(luma, studio_range=True, spatial_dims=2)
