"""Separable blurs in plain torch.

Shifted sums and FFTs stand in for convolutions, whose precision TF32 and autocast would lower.
"""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from mssim_torch.window import Window, rounded_taps

# Where the FFT clearly wins (`python -m benchmarks windows`). It spreads a NaN over the whole map.
FFT_FROM_TAPS = 17


def blur(images: Tensor, window: Window) -> Tensor:
    """The mean under each window that lies wholly inside `images`."""
    for axis, taps in enumerate(window.taps, start=-len(window.taps)):
        images = _correlate(images, taps, axis)
    return images


def blur_adjoint(maps: Tensor, window: Window) -> Tensor:
    """Spread each window's value over its pixels."""
    for axis, taps in enumerate(window.taps, start=-len(window.taps)):
        maps = _correlate(F.pad(maps, [0, 0] * (-axis - 1) + [len(taps) - 1] * 2), taps, axis)
    return maps


def _correlate(values: Tensor, taps: Sequence[float], axis: int) -> Tensor:
    method = correlate_by_fft if len(taps) >= FFT_FROM_TAPS else correlate_by_shifts
    return method(values, taps, axis)


def correlate_by_shifts(values: Tensor, taps: Sequence[float], axis: int) -> Tensor:
    taps = rounded_taps(taps, values.dtype)
    length = values.shape[axis] - len(taps) + 1
    total = values.narrow(axis, 0, length) * taps[0]
    for shift in range(1, len(taps)):
        total.add_(values.narrow(axis, shift, length), alpha=taps[shift])
    return total


def correlate_by_fft(values: Tensor, taps: Sequence[float], axis: int) -> Tensor:
    size = values.shape[axis]
    length = _smooth_length(size)
    kernel = torch.tensor(taps, dtype=values.dtype, device=values.device)
    response = torch.fft.rfft(kernel, length).reshape([-1] + [1] * (-axis - 1))
    circular = torch.fft.irfft(torch.fft.rfft(values, length, axis) * response, length, axis)
    # Only the first len(taps) - 1 outputs wrap around.
    return circular.narrow(axis, len(taps) - 1, size - len(taps) + 1)


def _smooth_length(size: int) -> int:
    """The next length that is 4, 5, 6 or 7 times a power of two, which FFTs take quickly."""
    unit = 1
    while size > 8 * unit:
        unit *= 2
    return -(-size // unit) * unit
