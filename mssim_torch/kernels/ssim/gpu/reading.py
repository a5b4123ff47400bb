"""From pixels to u and d.

Positions are those of the padded input. `planes` are those of x, y and the mask if there is one.
A *place* along an axis is a pair from `source`. A *frame* is (level, gap, gain), with
u = gain · (x + y - 2 · level) and d = gain · (x - y - gap).
"""

import triton
import triton.language as tl

from mssim_torch.kernels.ssim.gpu.warps import over_lanes
from mssim_torch.runtime.gpu.pixels import of_plane, plane_of, pointer_to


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
def centred(pixels: tl.tuple, frame: tl.tuple) -> tl.tuple:
    """u, d and x - y."""
    x, y = pixels[0].to(tl.float32), pixels[1].to(tl.float32)
    u, d = ((x - frame[0]) + (y - frame[0])) * frame[2], (x - y - frame[1]) * frame[2]
    if len(pixels) == 3:
        u, d = tl.where(pixels[2] != 0, u, 0.0), tl.where(pixels[2] != 0, d, 0.0)
    return u, d, x - y


@triton.jit
def centred_row(pixels: tl.tuple, frame: tl.tuple) -> tl.tuple:
    """A row of (u, d) and one of x - y."""
    pairs, errors = (), ()
    for j in tl.static_range(len(pixels)):
        u, d, error = centred(pixels[j], frame)
        pairs, errors = pairs + (tl.join(u, d),), errors + (error,)
    return pairs, errors


@triton.jit
def find_centre(
    planes: tl.tuple,
    extent: tl.tuple,
    corner: tl.tuple,
    rows: tl.tensor,
    columns: tl.tuple,
    SLICES: tl.constexpr,
    PADS: tl.constexpr,
    PADDING: tl.constexpr,
    TASKS: tl.constexpr,
    LANES: tl.constexpr,
) -> tl.tuple:
    """A task's level and gap: the means of (x + y) / 2 and x - y along a diagonal of its strip.

    Second moments are taken about them, or float32 would cancel on data far from zero. The diagonal
    moves on until it meets a finite, unmasked pixel. `corner` is the strip's first slice and row.
    """
    lane = tl.arange(0, TASKS * LANES) % LANES
    level, gap = tl.zeros([TASKS * LANES], tl.float32), tl.zeros([TASKS * LANES], tl.float32)
    count, attempt = level, rows * 0
    while (tl.min(count, 0) == 0) & (attempt < rows * SLICES):
        z = source(
            corner[0] + (attempt // rows + SLICES // 2) % SLICES, extent.depth, PADS[0], PADDING
        )
        row = source(
            corner[1] + (lane * rows // LANES + attempt) % rows, extent.height, PADS[1], PADDING
        )
        pixels, found = fetch_row(planes, z, row, columns), tl.zeros_like(count)
        for j in tl.static_range(len(columns)):
            x, y = pixels[j][0].to(tl.float32), pixels[j][1].to(tl.float32)
            usable = z[1] & row[1] & columns[j][1] & (tl.abs(x) + tl.abs(y) < 1e30)
            if len(planes) == 3:
                usable &= pixels[j][2] != 0
            usable &= count == 0
            level += tl.where(usable, x + y, 0.0)
            gap += tl.where(usable, x - y, 0.0)
            found += usable.to(tl.float32)
        count += over_lanes(found, TASKS, LANES)
        attempt += 1
    tl.debug_barrier()  # or the compiler would fear that lanes have parted, at every later shuffle
    count = tl.maximum(count, 1.0)
    return over_lanes(level, TASKS, LANES) / (2 * count), over_lanes(gap, TASKS, LANES) / count
