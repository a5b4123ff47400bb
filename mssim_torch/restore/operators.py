"""Degradations H for `restore_tv`. Each maps `(N, C, H, W)` images and is differentiable."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from mssim_torch.functional import checks
from mssim_torch.kernels.filters import blur
from mssim_torch.padding import border_of, extended, padded
from mssim_torch.window import Window, gaussian_size, gaussian_taps, pad

KernelLike = float | Sequence[float] | Sequence[Sequence[float]] | Tensor | np.ndarray
Sigmas = tuple[float, ...]


@dataclass(frozen=True)
class Blur:
    """Convolution of the last two or three axes, over a repeated border.

    Args:
        kernel: a Gaussian's σ in pixels for the last two axes, a tuple with a σ for each axis, or
            the 2-D or 3-D picture of one bright point, which lies at `side // 2`.

    Example:
        >>> Blur(1.5)(torch.ones(1, 1, 8, 8)).shape
        torch.Size([1, 1, 8, 8])
    """

    kernel: KernelLike

    def __post_init__(self) -> None:
        sigmas_or_kernel("kernel", self.kernel, 2)

    def __call__(self, images: Tensor) -> Tensor:
        given = sigmas_or_kernel("kernel", self.kernel, 2)
        dims = given.dim() if isinstance(given, Tensor) else len(given)
        if images.dim() < dims:
            raise ValueError(f"images need {dims} axes for this blur, got {tuple(images.shape)}")
        planes = (
            images if images.dim() == dims + 2 else images.reshape(1, -1, *images.shape[-dims:])
        )
        if not isinstance(given, Tensor):
            window = gaussian_window(given)
            return blur(pad(planes, window), window).reshape(images.shape)
        given = with_odd_sides(given)
        for axis, side in enumerate(given.shape, start=2):
            planes = padded(planes, axis, border_of("replicate", side // 2))
        weights = given.to(planes.dtype).to(planes.device).flip(list(range(dims)))
        weights = weights.expand(planes.shape[1], 1, *given.shape)
        correlate = F.conv2d if dims == 2 else F.conv3d
        return correlate(planes, weights, groups=planes.shape[1]).reshape(images.shape)


def sigmas_or_kernel(name: str, given: object, dims: int) -> Sigmas | Tensor:
    """A σ for each axis, or a kernel. A single σ serves `dims` axes."""
    if checks.is_number(given) or getattr(given, "shape", None) == ():
        return (checks.number(name, given.item() if hasattr(given, "item") else given),) * dims
    is_flat = isinstance(given, tuple | list) and all(map(checks.is_number, given))
    if isinstance(given, tuple | list) and is_flat and len(given) in (2, 3):
        return tuple(checks.number(name, sigma, zero=True) for sigma in given)
    kernel = _as_tensor(name, given)
    if kernel.dim() not in (2, 3) or kernel.numel() == 0:
        raise ValueError(
            f"{name} must be a 2-D or 3-D kernel that is not empty, or a tuple with a σ for each "
            f"axis, got shape {tuple(kernel.shape)}"
        )
    return kernel


def with_odd_sides(kernel: Tensor) -> Tensor:
    """Zeros after each even side put the centre, which is at `side // 2`, in the middle."""
    for axis, side in enumerate(kernel.shape):
        kernel = extended(kernel, axis, 0, 1 - side % 2)
    return kernel


def gaussian_window(sigmas: Sigmas) -> Window:
    taps = [gaussian_taps(gaussian_size(sigma), sigma) if sigma else (1.0,) for sigma in sigmas]
    return Window(tuple(taps), "replicate")


def _as_tensor(name: str, kernel: object) -> Tensor:
    if isinstance(kernel, Tensor):
        checks.real_tensor(name, kernel)
        return kernel
    try:
        return torch.from_numpy(np.asarray(kernel).astype(np.float64, "C", casting="same_kind"))
    except (TypeError, ValueError):
        raise TypeError(
            f"{name} must be a σ, a σ for each axis or a kernel of real numbers, "
            f"got {type(kernel).__name__}"
        ) from None


@dataclass(frozen=True)
class Downsample:
    """The mean of each `factor` × `factor` block."""

    factor: int

    def __post_init__(self) -> None:
        checks.integer("factor", self.factor)

    def __call__(self, images: Tensor) -> Tensor:
        return F.avg_pool2d(images, self.factor)

    def first_guess(self, observed: Tensor) -> Tensor:
        return F.interpolate(observed, scale_factor=self.factor, mode="bicubic")
