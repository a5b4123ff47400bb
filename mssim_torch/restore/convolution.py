"""A blur whose scene goes on beyond the image, as that of a photograph does.

The scene is sought on a *canvas*, which is larger than the image by the kernel's reach at each
side. The image is the part of the blurred canvas in which the kernel never left it.
"""

import itertools
from collections.abc import Sequence

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from mssim_torch.functional import checks
from mssim_torch.restore.linear import conjugate_gradients
from mssim_torch.restore.operators import Blur
from mssim_torch.runtime.modes import ordinary
from mssim_torch.window import gaussian_size, gaussian_taps

BlurLike = float | Tensor | np.ndarray | Sequence[Sequence[float]] | Blur

_STEPS = 5  # of conjugate gradients. Only the border needs more than one.
_ALWAYS_ALLOWED = 50  # a Gaussian's σ. Its faint rim may well reach beyond a small image.


def kernel_of(name: str, blur: BlurLike, size: Sequence[int]) -> Tensor:
    """In float64 on the CPU and with odd sides, for an image of that height and width."""
    given = blur.kernel if isinstance(blur, Blur) else blur
    if checks.is_number(given) or getattr(given, "shape", None) == ():
        sigma = checks.number(name, given.item() if hasattr(given, "item") else given)
        if sigma > _ALWAYS_ALLOWED and gaussian_size(sigma) > max(size):
            raise ValueError(
                f"{name} must be no larger than the image, {tuple(size)}, got a σ of {sigma:g}"
            )
        taps = gaussian_taps(gaussian_size(sigma), sigma)
        return torch.from_numpy(np.outer(taps, taps))
    kernel = _as_tensor(name, given)
    shape = tuple(kernel.shape)
    if kernel.dim() != 2 or kernel.numel() == 0:
        raise ValueError(f"{name} must be a 2-D kernel that is not empty, got shape {shape}")
    if shape[0] > size[0] or shape[1] > size[1]:
        raise ValueError(
            f"{name} must be no larger than the image, {tuple(size)}, got a kernel of shape {shape}"
        )
    checks.finite(name, kernel)
    if not kernel.sum() > 1e-6 * kernel.abs().sum():
        raise ValueError(f"{name} must have a positive sum, got {float(kernel.sum()):g}")
    return F.pad(kernel, (0, 1 - shape[1] % 2, 0, 1 - shape[0] % 2))


def _as_tensor(name: str, kernel: object) -> Tensor:
    if isinstance(kernel, Tensor):
        checks.real_tensor(name, kernel)
        return ordinary(kernel.detach()).cpu().double()
    try:
        return torch.from_numpy(np.asarray(kernel).astype(np.float64, "C", casting="same_kind"))
    except (TypeError, ValueError):
        raise TypeError(
            f"{name} must be a σ, a Blur or a 2-D kernel of real numbers, "
            f"got {type(kernel).__name__}"
        ) from None


class Convolution:
    """By FFT, for `(..., H, W)` images of one size, dtype and device.

    Attributes:
        power: the kernel's squared gain at each of `frequencies()`.
    """

    def __init__(self, kernel: Tensor, like: Tensor) -> None:
        self._height, self._width = like.shape[-2:]
        self._down, self._across = (side // 2 for side in kernel.shape)
        self._period = (
            _quick_length(self._height + 4 * self._down),
            _quick_length(self._width + 4 * self._across),
        )
        self._gains = torch.fft.rfft2(kernel.to(like.dtype).to(like.device), self._period)
        self.power = self._gains.abs().square_()

    def frequencies(self) -> tuple[np.ndarray, np.ndarray]:
        """Down and across, in cycles a pixel."""
        return np.fft.fftfreq(self._period[0]), np.fft.rfftfreq(self._period[1])

    def canvas(self, images: Tensor) -> Tensor:
        """The images with their border repeated."""
        return F.pad(images, (self._across, self._across, self._down, self._down), "replicate")

    def cropped(self, canvas: Tensor) -> Tensor:
        return self._part(canvas, self._down, self._across)

    def __call__(self, canvas: Tensor) -> Tensor:
        """H: from a canvas to its blurred image."""
        return self._part(self._filtered(canvas, self._gains), 2 * self._down, 2 * self._across)

    def fitted(self, observed: Tensor, near: Tensor, damping: Tensor) -> Tensor:
        """The canvas that explains `observed` and stays `near` another, by least squares.

        That is near + Hᵀ (H Hᵀ + damping)⁻¹ (observed - H near), with a damping for each frequency.
        If images wrapped around, the inverse would be one division. Here that preconditions it.
        """
        system = self.power + damping
        inverse = system.reciprocal()
        pull = conjugate_gradients(
            lambda images: self._part(self._filtered(images, system), 0, 0),
            observed - self(near),
            _STEPS,
            lambda images: self._part(self._filtered(images, inverse), 0, 0),
        )
        placed = F.pad(pull, (2 * self._across, 0, 2 * self._down, 0))
        spread = self._filtered(placed, self._gains.conj_physical())
        return near + spread[..., : near.shape[-2], : near.shape[-1]]

    def _filtered(self, planes: Tensor, gains: Tensor) -> Tensor:
        return torch.fft.irfft2(torch.fft.rfft2(planes, self._period) * gains, self._period)

    def _part(self, planes: Tensor, top: int, left: int) -> Tensor:
        return planes[..., top : top + self._height, left : left + self._width]


def _quick_length(least: int) -> int:
    """The next even length with no prime factor above 5, for which an FFT is quickest."""
    return next(n for n in itertools.count(least + least % 2, 2) if 30**32 % n == 0)
