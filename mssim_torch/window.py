"""The sliding window: its taps, and the borders that its padding gives each axis."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mssim_torch.padding import Border, border_of, extended, folded, padded

Taps = tuple[float, ...]


class Window(NamedTuple):
    """A separable window over the trailing axes: taps that sum to 1 on each, as a correlation.

    Only plain torch takes taps that are not symmetric.

    An even one is padded by half its size, and so has one place more than there are pixels.
    """

    taps: tuple[Taps, ...]
    padding: str | tuple[str, ...]  # for all axes, or for each

    def sizes(self) -> list[int]:
        return [len(taps) for taps in self.taps]

    def borders(self) -> list[Border]:
        paddings = self.padding
        paddings = (paddings,) * len(self.taps) if isinstance(paddings, str) else paddings
        return [border_of(paddings[axis], len(taps) // 2) for axis, taps in enumerate(self.taps)]

    def least_sizes(self, scales: int = 1) -> list[int]:
        """The shortest that each axis can be, if it is halved for that many scales."""
        pairs = zip(self.sizes(), self.borders(), strict=True)
        least = [max(size - 2 * border.margin, border.least_length()) for size, border in pairs]
        return [(length - 1) * 2 ** (scales - 1) + 1 for length in least]

    def volume_taps(self) -> tuple[Taps, ...]:
        """The taps for depth, rows and columns, as kernels see every input."""
        return ((1.0,),) * (3 - len(self.taps)) + self.taps

    def volume_borders(self) -> list[Border]:
        return [Border(0)] * (3 - len(self.taps)) + self.borders()

    def spare(self) -> list[int]:
        """1 for each axis whose first window belongs to no pixel."""
        pairs = zip(self.sizes(), self.borders(), strict=True)
        return [int(size == 2 * border.margin) for size, border in pairs]

    def has_spare(self) -> bool:
        """The first test spares the usual windows the second."""
        return any([len(taps) % 2 == 0 for taps in self.taps]) and any(self.spare())

    def padded_shape(self, shape: Sequence[int]) -> list[int]:
        return _grown(shape, [2 * border.margin for border in self.borders()])

    def map_shape(self, shape: Sequence[int]) -> list[int]:
        """The shape of one value per window, for images of shape `(N, C, ...)`."""
        return _grown(self.padded_shape(shape), [1 - size for size in self.sizes()])

    def gradient_shape(self, shape: Sequence[int]) -> list[int]:
        """That of a gradient before `fold`. It has the margins that show pixels, but no zeros."""
        return _grown(shape, [2 * border.margin * border.copies for border in self.borders()])


def _grown(shape: Sequence[int], growth: list[int]) -> list[int]:
    return [shape[0], shape[1], *[shape[axis + 2] + more for axis, more in enumerate(growth)]]


def gaussian_size(sigma: float) -> int:
    """The taps that reach 3.5 sigma each way: 11 for Wang's 1.5."""
    return 2 * int(3.5 * sigma + 0.5) + 1


def gaussian_taps(size: int, sigma: float | None) -> Taps:
    """Samples of a Gaussian that sum to 1, or a box if `sigma` is None."""
    if sigma is None:
        return (1.0 / size,) * size
    # The squared distance from the middle, less the least, so that the largest tap is 1.
    squares = [(i - size // 2) * (i - (size - 1) // 2) for i in range(size)]
    bell = [math.exp(-0.5 * square / sigma / sigma) for square in squares]
    total = sum(bell)
    return tuple([value / total for value in bell])


def is_symmetric(taps: Sequence[float]) -> bool:
    return all([taps[i] == taps[-1 - i] for i in range(len(taps) // 2)])


def normalised(taps: Taps) -> Taps:
    """With the sum 1, and exactly symmetric if only the rounding of float32 kept them from it."""
    pairs = [(taps[i], taps[-1 - i]) for i in range(len(taps))]
    if max([abs(left - right) for left, right in pairs]) <= 1e-6 * max(taps):
        taps = tuple([(left + right) / 2 for left, right in pairs])
    total = sum(taps)
    return tuple([tap / total for tap in taps])


def rounded_taps(taps: Sequence[float], dtype: torch.dtype) -> list[float]:
    """The taps as values of `dtype` that still sum to 1, far more closely than `dtype` can tell.

    Any excess biases every variance by that share of the squared mean. So from the middle outwards
    each pair of taps takes up what the sum misses, unless it would lose its own digits by that:
    beside a bright pixel, the smallest tap decides a window's variance.
    """
    if dtype == torch.float64:
        return list(taps)
    rounded = [_to_float32(tap) for tap in taps]
    for right in range(len(taps) // 2, len(taps)):
        left = len(taps) - 1 - right
        change = (1 - sum(rounded)) / (1 if left == right else 2)
        smaller = min(taps[left], taps[right])
        if abs(change) <= 1e-6 * smaller or smaller == max(taps):
            for index in (left,) if left == right else (left, right):
                rounded[index] = _to_float32(rounded[index] + change)
    return rounded


def _to_float32(value: float) -> float:
    """Veltkamp's split, which keeps 24 of the 53 bits. Unlike a cast, any tracer can follow it."""
    spread = value * (2**29 + 1)
    return spread - (spread - value)


def pad(images: Tensor, window: Window) -> Tensor:
    """Extend `(..., *spatial)` so that every pixel is the centre of a window."""
    for axis, border in enumerate(window.borders(), start=-len(window.taps)):
        images = padded(images, axis, border)
    return images


def crop(gradient: Tensor, window: Window) -> Tensor:
    """From the shape that `pad` gives to `gradient_shape`, as a view: zeros have no gradient."""
    for axis, border in enumerate(window.borders(), start=-len(window.taps)):
        gradient = gradient if border.copies else folded(gradient, axis, border)
    return gradient


def fold(gradient: Tensor, window: Window) -> Tensor:
    """After `crop`, the rest of the adjoint of `pad`. It adds into `gradient`, and gives a view."""
    for axis, border in enumerate(window.borders(), start=-len(window.taps)):
        gradient = folded(gradient, axis, border) if border.copies else gradient
    return gradient


def centres(values: Tensor, window: Window, shape: Sequence[int]) -> Tensor:
    """The value at each window's centre, or just before it, for images of `shape`.

    A spare window gets 0. Other axes of length 1 are left to broadcast.
    """
    borders = window.borders()
    for axis, size in enumerate(window.sizes(), start=-len(window.taps)):
        margin = borders[axis].margin
        if margin == 0 and values.shape[axis] > 1:
            values = values.narrow(axis, (size - 1) // 2, values.shape[axis] - size + 1)
        elif size == 2 * margin:
            sizes = list(values.shape)
            sizes[axis] = shape[axis]
            values = extended(values.expand(sizes), axis, 1, 0)
    return values


def whole_windows(mask: Tensor, window: Window) -> Tensor:
    """Which windows hold only True pixels. Axes of length 1 are left to broadcast."""
    borders = window.borders()
    for axis, size in enumerate(window.sizes(), start=-len(window.taps)):
        if mask.shape[axis] == 1:
            continue
        mask = padded(mask, axis, borders[axis], blank=True)
        covered = 1
        while covered < size:
            step = min(covered, size - covered)
            length = mask.shape[axis] - step
            mask = mask.narrow(axis, 0, length) & mask.narrow(axis, step, length)
            covered += step
    return mask
