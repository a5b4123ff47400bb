"""A volume's last blur: from the fields that the sweep leaves to the gradient."""

import triton
import triton.language as tl

from mssim_torch.kernels.ssim.gpu.reading import Frame, centred, fetch, gain_of, open_planes, source
from mssim_torch.runtime.gpu.pixels import block_of_pixels


@triton.jit
def spread_slices(
    x: tl.tuple,
    y: tl.tuple,
    mask: tl.tuple,
    ranges: tl.tuple,
    out: tl.tensor,
    fields: tl.tensor,
    centres: tl.tensor,
    extent: tl.tuple,
    out_depth: tl.tensor,
    reached: tl.tuple,
    cut: tl.tuple,
    constants: tl.tuple,
    DEEP: tl.constexpr,
    PADS: tl.constexpr,
    PADDING: tl.constexpr,
    OWNED: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Add a slab of fields, blurred across slices, into the gradient of the slices it reaches.

    Each field goes with u and d about the centres of the task that wrote it, a strip OWNED wide.
    """
    CROP: tl.constexpr = 1 if PADDING == "zeros" else 0
    plane, local, down, across, own = block_of_pixels(reached, BLOCK)
    size, at = tl.cast(reached.height, tl.int64) * reached.width, down * reached.width + across
    out_slice = cut.first_slice + local - CROP * PADS[0]
    own &= (out_slice >= 0) & (out_slice < out_depth)
    down, across = down + CROP * PADS[1], across + CROP * PADS[2]

    z = source(cut.first_slice + local, extent.depth, PADS[0], PADDING)[0]
    row = source(down, extent.height, PADS[1], PADDING)[0]
    column = source(across, extent.width, PADS[2], PADDING)[0]
    pixels = fetch(open_planes(x, y, mask, plane, extent.channels), z, row, column, own)
    gain = gain_of(ranges, constants.data_range, plane, extent.channels)
    gradient = tl.zeros([BLOCK], tl.float32)
    for k in tl.static_range(len(DEEP)):
        layer, held = plane * cut.slices + local - k, own & (local >= k) & (local - k < cut.slices)
        centre = centres + 3 * (
            (layer * cut.chunks + down // cut.chunk_rows) * cut.strips + across // OWNED
        )
        centre_x = tl.load(centre, held, 0.0)
        centre_y = tl.load(centre + 1, held, 0.0)
        centre_difference = tl.load(centre + 2, held, 0.0)
        u, d, _ = centred(pixels, Frame(centre_x, centre_y, centre_difference, gain))
        field = fields + 3 * size * layer + at
        along = u * tl.load(field, held, 0.0) + d * tl.load(field + size, held, 0.0)
        gradient += (tl.load(field + 2 * size, held, 0.0) - along) * DEEP[k]
    target = out + (plane * out_depth + out_slice) * size + at
    tl.store(target, tl.load(target, own) + gradient * (4 * constants.scale * gain), mask=own)
