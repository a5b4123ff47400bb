"""The SSIM of `basicsr.metrics`, which super-resolution papers report."""

import numpy as np
from torch import Tensor

from mssim_torch.compat._leniency import check_axes, from_array
from mssim_torch.functional import checks
from mssim_torch.functional.colour import studio_luma
from mssim_torch.functional.ssim import ssim
from mssim_torch.runtime.tensors import widest_float

__all__ = ["calculate_ssim", "calculate_ssim_pt"]


def calculate_ssim(
    img: np.ndarray,
    img2: np.ndarray,
    crop_border: int,
    input_order: str = "HWC",
    test_y_channel: bool = False,
    **kwargs: object,
) -> np.float64:
    """The SSIM of two grey or BGR arrays in 0-255. Like the peer, it ignores `kwargs`."""
    checks.one_of("input_order", input_order, ("HWC", "CHW"))
    pair = [from_array(np.asarray(each)) for each in (img, img2)]
    checks.pair(*pair)
    check_axes("img", pair[0], "H,W", ",".join(input_order))
    if pair[0].dim() == 3:
        pair = [(each.movedim(2, 0) if input_order == "HWC" else each) for each in pair]
    x, y = (checks.batched(each, 2).double().flip(1).div_(255) for each in pair)
    return np.float64(calculate_ssim_pt(x, y, crop_border, test_y_channel).item())


def calculate_ssim_pt(
    img: Tensor, img2: Tensor, crop_border: int, test_y_channel: bool = False, **kwargs: object
) -> Tensor:
    """The SSIM of each of `(N, C, H, W)` grey or RGB images in 0-1, in float64."""
    checks.pair(img, img2)
    check_axes("img", img, "N,C,H,W")
    inner = slice(checks.integer("crop_border", crop_border, 0), -crop_border or None)
    x, y = (each[..., inner, inner].to(widest_float(img.device)) for each in (img, img2))
    if test_y_channel and x.shape[1] == 3:
        x, y = studio_luma(x), studio_luma(y)
    return ssim(x, y, data_range=1, spatial_dims=2, reduction="none")
