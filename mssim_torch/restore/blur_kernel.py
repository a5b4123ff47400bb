"""The kernel that a deblurring undoes, from what the user gave for it.

A picture of a kernel is often not what it should be. It was made for an FFT, and has its centre in
the corner, or it was photographed, and lies on a background. Either would ruin the result.
"""

from collections.abc import Sequence
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from mssim_torch.functional import checks
from mssim_torch.restore.operators import (
    Blur,
    KernelLike,
    gaussian_window,
    sigmas_or_kernel,
    with_odd_sides,
)
from mssim_torch.runtime.errors import warn_the_caller
from mssim_torch.runtime.modes import ordinary
from mssim_torch.window import gaussian_size

BlurLike = KernelLike | Blur

_ALWAYS_ALLOWED = 50  # a Gaussian's σ. Its faint rim may well reach beyond a small image.
_DARK = 0.15  # of the peak
_OUTERMOST = 0.12  # shares of the kernel's pixels, from the farthest inwards
_OUTER = 0.35
_FLAT = 1.4  # from the one to the other. The tails of a lens's blur rise by more.
_BRIGHTEST_BACKGROUND = 0.25  # of the peak
_HARMLESS_BACKGROUND = 0.005  # of the sum


def kernel_of(name: str, blur: BlurLike, size: Sequence[int]) -> Tensor:
    """In float64 on the CPU, with odd sides and an axis for each of the image's `size`.

    A `Blur` stands for exactly what it does to an image. Any other kernel is mended if need be.
    """
    is_exact = isinstance(blur, Blur)
    raw = blur.kernel if isinstance(blur, Blur) else blur
    given = sigmas_or_kernel(name, raw, 2 if is_exact else len(size))
    if isinstance(given, Tensor):
        kernel = _checked(name, ordinary(given.detach()).cpu().double(), size)
        if not is_exact:
            kernel = mended(name, kernel.numpy())
        elif _starts_in_the_corner(kernel.numpy()):
            warn_the_caller(f"{name} seems to have its centre in the corner: fftshift its kernel")
        kernel = with_odd_sides(kernel)
    else:
        _check_sigmas(name, given, size)
        taps = map(np.array, gaussian_window(given).taps)
        kernel = torch.from_numpy(reduce(np.multiply.outer, taps))
    return kernel[(None,) * (len(size) - kernel.dim())]


def _check_sigmas(name: str, sigmas: Sequence[float], size: Sequence[int]) -> None:
    if len(sigmas) > len(size):
        raise ValueError(f"{name} needs a σ for each of the image's 2 axes, got {sigmas}")
    if max(sigmas) > _ALWAYS_ALLOWED and gaussian_size(max(sigmas)) > max(size):
        raise ValueError(
            f"{name} must be no larger than the image, {tuple(size)}, got a σ of {max(sigmas):g}"
        )


def _checked(name: str, kernel: Tensor, size: Sequence[int]) -> Tensor:
    shape = tuple(kernel.shape)
    if len(shape) > len(size):
        raise ValueError(
            f"{name} must be a 2-D kernel for an image, got shape {shape}. If each channel has its "
            "own, deblur them one by one. A volume has the axes (N,C,D,H,W)"
        )
    check_size(name, shape, size)
    checks.finite(name, kernel)
    if not kernel.sum() > 1e-6 * kernel.abs().sum():
        raise ValueError(f"{name} must have a positive sum, got {float(kernel.sum()):g}")
    return kernel


def check_size(name: str, shape: tuple[int, ...], size: Sequence[int]) -> None:
    if any(side > length for side, length in zip(shape[::-1], size[::-1], strict=False)):
        raise ValueError(
            f"{name} must be no larger than the image, {tuple(size)}, got a kernel of shape {shape}"
        )


def mended(name: str, kernel: np.ndarray) -> Tensor:
    """With its centre in the middle and without a background. Its sum stays."""
    total = kernel.sum()
    if _starts_in_the_corner(kernel):
        warn_the_caller(f"{name} has its centre in the corner, as for an FFT, and is shifted")
        kernel = np.fft.fftshift(kernel)
    radii = reduce(np.add.outer, [np.linspace(-1, 1, side) ** 2 for side in kernel.shape])
    farthest_first = kernel.flatten()[np.argsort(-radii.flatten(), kind="stable")]
    ends = [int(share * kernel.size) + 1 for share in (_OUTERMOST, _OUTER)]
    outermost, outer, _ = np.split(farthest_first, ends)
    level = np.median(farthest_first[: ends[1]])
    if (
        _HARMLESS_BACKGROUND * total / kernel.size < level < _BRIGHTEST_BACKGROUND * kernel.max()
        and len(outermost) > 4  # a smaller kernel has no room for one
        and np.median(outer) < _FLAT * np.median(outermost)
    ):
        warn_the_caller(
            f"{name} lies on a background of {level / kernel.max():.1%} of its peak, "
            "which is taken off"
        )
        level = np.median(outermost)
        grain = np.median(np.abs(outermost - level)) / 0.6745  # the σ of its noise
        kernel = np.where(kernel > level + 3 * grain, kernel - level, 0)
    return torch.from_numpy(kernel * (total / kernel.sum()))


def _starts_in_the_corner(kernel: np.ndarray) -> bool:
    """Whether it touches its first edges, but leaves its middle lines dark. A blur is in one piece.

    Two points are a double image.
    """
    is_lit = kernel > _DARK * kernel.max()
    axes = [np.moveaxis(is_lit, axis, 0) for axis, side in enumerate(kernel.shape) if side > 3]
    is_parted = not any(lines[len(lines) // 2].any() for lines in axes)
    return is_parted and any(lines[0].any() for lines in axes) and int(np.count_nonzero(kernel)) > 2
