"""A volume's last blur: from the fields that the sweep leaves to the gradient.

for each pixel, on one thread:
    for each slice of windows in the slab that covers it:
        gradient += tap · (base - u · along_u - d · along_d)
"""

import triton
import triton.language as tl

from mssim_torch.kernels.ssim.gpu.reading import Frame, centred, fetch, gain_of, open_planes
from mssim_torch.kernels.ssim.gpu.renormalizing import is_present
from mssim_torch.kernels.ssim.gpu.strips import column_source, row_source, slice_source
from mssim_torch.kernels.ssim.gpu.tasks import Cut, Numbers
from mssim_torch.runtime.gpu.pixels import Extent, View, block_of_pixels


@triton.jit
def spread_slices(
    x: View,
    y: View,
    mask: View,
    ranges: View,
    out: tl.tensor,
    fields: tl.tensor,
    centres: tl.tensor,
    extent: Extent,
    out_depth: tl.tensor,
    reached: Extent,
    cut: Cut,
    numbers: Numbers,
    V: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Add a slab of fields, blurred across slices, into the gradient of the slices it reaches.

    Each field goes with u and d about the centres of the task that wrote it.
    """
    CROP: tl.constexpr = 1 if V.padding == "zeros" else 0  # zeros have no gradient
    block = block_of_pixels(reached, BLOCK)
    size = tl.cast(reached.height, tl.int64) * reached.width
    in_slice = block.row.to(tl.int64) * reached.width + block.column
    out_slice = cut.first_slice + block.z - CROP * V.pads.deep
    is_written = block.inside & (out_slice >= 0) & (out_slice < out_depth)
    down = block.row + CROP * V.pads.down
    across = block.column + CROP * V.pads.across

    z = slice_source(cut.first_slice + block.z, extent, V).pixel
    row = row_source(down, extent, V).pixel
    column = column_source(across, extent, V).pixel
    planes = open_planes(x, y, mask, block.plane, extent.channels)
    stored = fetch(planes, z, row, column, is_written)
    gain = gain_of(ranges, numbers.data_range, block.plane, extent.channels)

    gradient = tl.zeros([BLOCK], tl.float32)
    for k in tl.static_range(len(V.taps.deep)):
        layer = block.plane * cut.slices + block.z - k
        in_slab = is_written & (block.z >= k) & (block.z - k < cut.slices)
        chunk = layer * cut.chunks + down // cut.chunk_rows
        task = chunk * cut.strips + across // (V.span - V.halo)
        centre = centres + 3 * task
        frame = Frame(
            centre_x=tl.load(centre, in_slab, 0.0),
            centre_y=tl.load(centre + 1, in_slab, 0.0),
            centre_difference=tl.load(centre + 2, in_slab, 0.0),
            gain=gain,
        )
        pixel = centred(stored, frame)
        field = fields + 3 * size * layer + in_slice
        along = pixel.u * tl.load(field, in_slab, 0.0) + pixel.d * tl.load(
            field + size, in_slab, 0.0
        )
        gradient += (tl.load(field + 2 * size, in_slab, 0.0) - along) * V.taps.deep[k]
    if V.renormalizes:
        gradient *= is_present(stored)
    at = out + (tl.cast(block.plane, tl.int64) * out_depth + out_slice) * size + in_slice
    tl.store(at, tl.load(at, is_written) + gradient * (4 * numbers.scale * gain), mask=is_written)
