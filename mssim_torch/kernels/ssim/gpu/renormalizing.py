"""What a renormalised pass adds: the mask goes through the blur too, as a field of 1 and 0.

That gives the *share* of each window that is present. Scoring divides the moments and the
coefficients by it. A missing pixel has u = d = 0, and gets no gradient.
"""

import triton
import triton.language as tl

from mssim_torch.kernels.ssim.gpu.reading import Pair, add_slice, fetch_row
from mssim_torch.kernels.ssim.gpu.strips import Strip, row_source, slice_source
from mssim_torch.kernels.ssim.gpu.warps import Blurred, blur, repeated, routes, widen_right
from mssim_torch.runtime.gpu.pixels import Several


@triton.jit
def blur_mask_row(
    planes: Pair, strip: Strip, position: tl.tensor, open_shares: Several, V: tl.constexpr
) -> Blurred:
    """Add a row of the mask into the open windows' shares. It is in the cache by now."""
    REACH: tl.constexpr = len(V.taps.across) - 1
    COLUMNS: tl.constexpr = len(strip.columns)
    thread = tl.arange(0, V.tasks * V.lanes)
    row = row_source(position, strip.extent, V)
    present = repeated(tl.zeros(thread.shape, tl.float32), len(strip.sources))
    for k in range(len(V.taps.deep)):
        pixels = fetch_row(
            planes, slice_source(strip.task.z + k, strip.extent, V), row, strip.sources
        )
        of_slice = ()
        for j in tl.static_range(len(pixels)):
            of_slice += (is_present(pixels[j]),)
        present = add_slice(present, of_slice, k, V.taps.deep)
    rightwards = routes(thread, (REACH + COLUMNS - 1) // COLUMNS, 1, V.lanes, 0)
    wide = widen_right(present[:COLUMNS], present[COLUMNS:], rightwards, REACH)
    return blur(wide, open_shares, V.taps.down, V.taps.across)


@triton.jit
def is_present(pixel: Pair) -> tl.tensor:
    """As 1 or 0."""
    return (pixel.masks[0] != 0).to(tl.float32)
