"""Brightness from red, green and blue."""

from torch import Tensor


def luma(images: Tensor) -> Tensor:
    """BT.601's, of `(..., 3, H, W)`. It keeps the channel axis."""
    red, green, blue = images.split(1, -3)
    return (0.299 * red).add_(green, alpha=0.587).add_(blue, alpha=0.114)


def studio_luma(images: Tensor) -> Tensor:
    """The Y of MATLAB's `rgb2ycbcr`, which maps 0-1 to 16/255-235/255."""
    return luma(images).mul_(219 / 255).add_(16 / 255)
