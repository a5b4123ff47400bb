"""How a solver undoes a `Blur`, whose scene goes on beyond the image as a photograph's does.

The scene is sought on a *canvas*, which is larger than the image by the kernel's reach at each
side. The image is the part of the blurred canvas in which the kernel never left it.
"""

import itertools

import numpy as np
import torch
from torch import Tensor

from mssim_torch.padding import border_of, extended, padded


class Canvas:
    """By FFT, for images or volumes of one size, dtype and device, and a kernel with odd sides.

    The FFT's *grid* starts where the canvas does, and is at least as large.
    """

    def __init__(self, kernel: Tensor, like: Tensor) -> None:
        self._axes = tuple(range(-kernel.dim(), 0))
        self._size = like.shape[-kernel.dim() :]
        self._reach = [side // 2 for side in kernel.shape]
        self._grid = [_quick_length(self._size[a] + 2 * self._reach[a]) for a in self._axes]
        self.gains = self.spectrum(kernel.to(like.dtype).to(like.device))

    def frequencies(self) -> tuple[np.ndarray, np.ndarray]:
        """Down and across, in cycles a pixel."""
        return np.fft.fftfreq(self._grid[-2]), np.fft.rfftfreq(self._grid[-1])

    def around(self, images: Tensor) -> Tensor:
        """The images with their border repeated."""
        for axis in self._axes:
            images = padded(images, axis, border_of("replicate", self._reach[axis]))
        return images

    def cropped(self, canvas: Tensor) -> Tensor:
        return self._part(canvas, 1, 1)

    def blurred(self, canvas: Tensor) -> Tensor:
        """H: from a canvas to its image."""
        return self.image_in(self.grid(self.spectrum(canvas) * self.gains))

    def spread(self, images: Tensor) -> Tensor:
        """Hᵀ: from an image to a canvas."""
        for axis in self._axes:
            images = extended(images, axis, 2 * self._reach[axis], 0)
        return self.canvas_in(self.grid(self.spectrum(images) * self.gains.conj_physical()))

    def spectrum(self, planes: Tensor) -> Tensor:
        return torch.fft.rfftn(planes, self._grid, self._axes)

    def grid(self, spectrum: Tensor) -> Tensor:
        return torch.fft.irfftn(spectrum, self._grid, self._axes)

    def canvas_in(self, grid: Tensor) -> Tensor:
        return self._part(grid, 0, 2)

    def image_in(self, blurred_grid: Tensor) -> Tensor:
        return self._part(blurred_grid, 2, 2)

    def _part(self, planes: Tensor, skipped: int, beyond: int) -> Tensor:
        """A view from so many times the kernel's reach on, to so many beyond the image's size."""
        for axis in self._axes:
            reach = self._reach[axis]
            planes = planes.narrow(
                axis, skipped * reach, self._size[axis] + (beyond - skipped) * reach
            )
        return planes


def _quick_length(least: int) -> int:
    """The next even length with no prime factor above 5, for which an FFT is quickest."""
    return next(n for n in itertools.count(least + least % 2, 2) if 30**32 % n == 0)
