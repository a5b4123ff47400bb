"""The sliding window: its taps, the padding it asks for, and that padding's adjoint."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

Taps = tuple[float, ...]

PADDINGS = ("valid", "zeros", "reflect", "replicate")


class Window(NamedTuple):
    """A separable window over the trailing axes: symmetric taps that sum to 1 on each.

    An even one is padded by half its size, and so has one place more than there are pixels.
    """

    taps: tuple[Taps, ...]
    padding: str

    def sizes(self) -> list[int]:
        return [len(taps) for taps in self.taps]

    def pads(self) -> list[int]:
        return [0 if self.padding == "valid" else len(taps) // 2 for taps in self.taps]

    def least_sizes(self, scales: int = 1) -> list[int]:
        """The shortest that each axis can be, if it is halved for that many scales."""
        mode = self.padding
        least = [
            n if mode == "valid" else n // 2 + 1 if mode == "reflect" else 1 for n in self.sizes()
        ]
        return [(length - 1) * 2 ** (scales - 1) + 1 for length in least]

    def volume_taps(self) -> tuple[Taps, ...]:
        """The taps for depth, rows and columns, as kernels see every input."""
        return ((1.0,),) * (3 - len(self.taps)) + self.taps

    def volume_pads(self) -> tuple[int, ...]:
        return (0,) * (3 - len(self.taps)) + tuple(self.pads())

    def copies_pixels(self) -> bool:
        """Whether the padding holds pixels, whose gradient `fold` must return to them."""
        return self.padding in ("reflect", "replicate")

    def map_shape(self, shape: Sequence[int]) -> list[int]:
        """The shape of one value per window, for images of shape `(N, C, ...)`."""
        padded = self.padded_shape(shape)
        return [shape[0], shape[1], *[padded[i + 2] - len(t) + 1 for i, t in enumerate(self.taps)]]

    def spare(self) -> list[int]:
        """1 for each axis whose first window belongs to no pixel."""
        return [0 if self.padding == "valid" else 1 - len(taps) % 2 for taps in self.taps]

    def gradient_shape(self, shape: Sequence[int]) -> list[int]:
        """The shape in which a kernel writes the gradient, before `fold`."""
        return self.padded_shape(shape) if self.copies_pixels() else list(shape)

    def padded_shape(self, shape: Sequence[int]) -> list[int]:
        return [shape[0], shape[1], *[shape[i + 2] + 2 * pad for i, pad in enumerate(self.pads())]]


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
        if abs(change) <= 1e-6 * rounded[right] or right == len(taps) // 2:
            for index in (left,) if left == right else (left, right):
                rounded[index] = _to_float32(rounded[index] + change)
    return rounded


def _to_float32(value: float) -> float:
    """Veltkamp's split, which keeps 24 of the 53 bits. Unlike a cast, any tracer can follow it."""
    spread = value * (2**29 + 1)
    return spread - (spread - value)


def pad(images: Tensor, window: Window) -> Tensor:
    """Extend `(..., *spatial)` so that every pixel is the centre of a window."""
    if window.padding == "valid":
        return images
    for axis, margin in enumerate(window.pads(), start=-len(window.taps)):
        images = extended(images, axis, margin, margin, window.padding)
    return images


def extended(values: Tensor, axis: int, before: int, after: int, padding: str = "zeros") -> Tensor:
    """With so many more pixels at either end of one axis.

    `F.pad` will not do. On MPS it corrupts large tensors of more than four axes, and on CUDA the
    gradient of its copies does not repeat exactly, or is refused in deterministic mode.
    """
    if before == after == 0:
        return values
    length = values.shape[axis]

    def margin(count: int, is_before: bool) -> Tensor:
        shape = list(values.shape)
        shape[axis] = count
        if padding == "zeros":
            return values.new_zeros(shape)
        if padding == "replicate":
            return values.narrow(axis, 0 if is_before else length - 1, 1).expand(shape)
        return values.narrow(axis, 1 if is_before else length - 1 - count, count).flip(axis)

    first = [margin(before, is_before=True)] if before else []
    last = [margin(after, is_before=False)] if after else []
    return torch.cat([*first, values, *last], axis)


def mirrored(images: Tensor, axis: int, positions: Tensor) -> Tensor:
    """The pixels at `positions` along `axis` of the image mirrored endlessly, edge repeated."""
    if images.dtype == torch.uint16:  # which older torch cannot index
        return mirrored(images.view(torch.int16), axis, positions).view(torch.uint16)
    period = 2 * images.shape[axis]
    wrapped = positions % period
    return images[(slice(None),) * axis + (wrapped.minimum(period - 1 - wrapped),)]


def fold(padded: Tensor, window: Window) -> Tensor:
    """The adjoint of `pad`. It adds into `padded` and returns a view of it."""
    for axis, amount in enumerate(window.pads(), start=-len(window.taps)):
        if amount == 0:
            continue
        size = padded.shape[axis] - 2 * amount
        before = padded.narrow(axis, 0, amount)
        after = padded.narrow(axis, amount + size, amount)
        padded = padded.narrow(axis, amount, size)
        if window.padding == "reflect":
            padded.narrow(axis, 1, amount).add_(before.flip(axis))
            padded.narrow(axis, size - 1 - amount, amount).add_(after.flip(axis))
        elif window.padding == "replicate":
            padded.narrow(axis, 0, 1).add_(before.sum(axis, keepdim=True))
            padded.narrow(axis, size - 1, 1).add_(after.sum(axis, keepdim=True))
    return padded


def centres(values: Tensor, window: Window, shape: Sequence[int]) -> Tensor:
    """The value at each window's centre, or just before it, for images of `shape`.

    A spare window gets 0. Other axes of length 1 are left to broadcast.
    """
    spare = window.spare()
    for axis, size in enumerate(window.sizes(), start=-len(window.taps)):
        if window.padding == "valid" and values.shape[axis] > 1:
            values = values.narrow(axis, (size - 1) // 2, values.shape[axis] - size + 1)
        elif spare[axis]:
            sizes = list(values.shape)
            sizes[axis] = shape[axis]
            values = extended(values.expand(sizes), axis, 1, 0)
    return values


def whole_windows(mask: Tensor, window: Window) -> Tensor:
    """Which windows hold only True pixels. Axes of length 1 are left to broadcast."""
    for axis, size in enumerate(window.sizes(), start=-len(window.taps)):
        if mask.shape[axis] == 1:
            continue
        margin = size // 2
        if window.padding == "reflect" and mask.shape[axis] > margin:
            mask = extended(mask, axis, margin, margin, "reflect")
        elif window.padding != "valid":  # for a zero, the nearest pixel: its window holds that too
            mask = extended(mask, axis, margin, margin, "replicate")
        covered = 1
        while covered < size:
            step = min(covered, size - covered)
            length = mask.shape[axis] - step
            mask = mask.narrow(axis, 0, length) & mask.narrow(axis, step, length)
            covered += step
    return mask
