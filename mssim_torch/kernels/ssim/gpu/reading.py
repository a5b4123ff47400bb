"""From pixels to u and d.

Positions are those of the padded input. `planes` are those of x, y and the mask if there is one.
A *place* along an axis is a pair from `source`.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from mssim_torch.runtime.gpu.pixels import of_plane, plane_of, pointer_to


class Frame(NamedTuple):
    """How a task's pixels become u and d."""

    centre_x: tl.tensor  # u = gain · ((x - centre_x) + (y - centre_y))
    centre_y: tl.tensor
    centre_difference: tl.tensor  # d = gain · (x - y - centre_difference)
    gain: tl.tensor  # 1 / range


@triton.jit
def source(
    position: tl.tensor, length: tl.tensor, PAD: tl.constexpr, PADDING: tl.constexpr
) -> tl.tuple:
    """The pixel that a position shows, and whether it shows one."""
    pixel = position - PAD
    if PADDING == "reflect":
        pixel = tl.abs(pixel)
        pixel = tl.where(pixel < length, pixel, 2 * (length - 1) - pixel)
    elif PADDING == "replicate":
        pixel = tl.minimum(tl.maximum(pixel, 0), length - 1)
    return pixel, (pixel >= 0) & (pixel < length)


@triton.jit
def open_planes(
    x: tl.tuple, y: tl.tuple, mask: tl.tuple, plane: tl.tensor, channels: tl.tensor
) -> tl.tuple:
    planes = (plane_of(x, plane, channels), plane_of(y, plane, channels))
    if mask is not None:
        planes += (plane_of(mask, plane, channels),)
    return planes


@triton.jit
def gain_of(
    ranges: tl.tuple, data_range: tl.tensor, plane: tl.tensor, channels: tl.tensor
) -> tl.tensor:
    if ranges is not None:
        data_range = of_plane(ranges, plane, channels)
    return 1 / tl.cast(data_range, tl.float32)


@triton.jit
def fetch(
    planes: tl.tuple, z: tl.tensor, row: tl.tensor, column: tl.tensor, inside: tl.tensor
) -> tl.tuple:
    """A pixel of each plane, unconverted, so that nothing has to wait for it yet."""
    pixels = ()
    for i in tl.static_range(len(planes)):  # padding is 0, and unmasked
        pixels += (tl.load(pointer_to(planes[i], z, row, column), mask=inside, other=i // 2),)
    return pixels


@triton.jit
def fetch_row(planes: tl.tuple, z: tl.tuple, row: tl.tuple, columns: tl.tuple) -> tl.tuple:
    pixels = ()
    for j in tl.static_range(len(columns)):
        pixels += (fetch(planes, z[0], row[0], columns[j][0], z[1] & row[1] & columns[j][1]),)
    return pixels


@triton.jit
def centred(pixels: tl.tuple, frame: Frame) -> tl.tuple:
    """u, d and x - y."""
    x, y = pixels[0].to(tl.float32), pixels[1].to(tl.float32)
    u = ((x - frame.centre_x) + (y - frame.centre_y)) * frame.gain
    d = (x - y - frame.centre_difference) * frame.gain
    if len(pixels) == 3:
        u, d = tl.where(pixels[2] != 0, u, 0.0), tl.where(pixels[2] != 0, d, 0.0)
    return u, d, x - y


@triton.jit
def centred_row(pixels: tl.tuple, frame: Frame) -> tl.tuple:
    """A row of (u, d) and one of x - y."""
    pairs, errors = (), ()
    for j in tl.static_range(len(pixels)):
        u, d, error = centred(pixels[j], frame)
        pairs, errors = pairs + (tl.join(u, d),), errors + (error,)
    return pairs, errors
