"""The means of blocks of 2 × 2 pixels, as `kernels/pyramid` forms them, while a band is at hand."""

import numpy as np

from mssim_torch.kernels.ssim.cpu.job import Job
from mssim_torch.kernels.ssim.cpu.places import row_index
from mssim_torch.kernels.ssim.cpu.tiling import Axis, Span
from mssim_torch.runtime.cpu.compiler import helper
from mssim_torch.runtime.cpu.hints import Floats
from mssim_torch.runtime.cpu.simd import array_at, lanes_of, load, pair_sums, splat, store


def halve_band(job: Job, top: int, rows: int) -> None:
    """For the blocks whose first pixel is the tile's own, and in those rows. Images only."""
    if top - job.rows.reach < job.rows.counted:  # another part has them
        return
    height, width = job.row_axis.length, job.column_axis.length
    half_height, half_width = (height + 1) // 2, (width + 1) // 2
    low, high = _blocks(job.row_axis, job.rows, top, top + rows)
    left, right = _blocks(job.column_axis, job.columns, job.columns.start, job.columns.stop)
    for k in range(2):
        view = job.y if k else job.x
        pixels = array_at(view.address, view.extent, job.real.dtype)
        size = job.planes * half_height * half_width
        out = array_at(job.halved_y if k else job.halved_x, size, job.real.dtype)
        for plane in range(job.plane, job.plane + job.present_planes):
            corner = row_index(job, view, plane, 0, 0)
            for row in range(low, high):
                upper = corner + 2 * row * view.row
                lower = corner + min(2 * row + 1, height - 1) * view.row
                to = (plane * half_height + row) * half_width
                _halve_row(pixels, upper, lower, width, out, to, left, right)


@helper
def _blocks(axis: Axis, span: Span, start: int, stop: int) -> tuple[int, int]:
    """Those whose first pixel lies between these positions, and belongs to the span."""
    first_pixel = max(max(start, span.start) - axis.pad, 0)
    last_pixel = min(min(stop, span.stop) - axis.pad, axis.length)
    return (first_pixel + 1) // 2, (last_pixel + 1) // 2


@helper
def _halve_row(
    pixels: Floats, upper: int, lower: int, width: int, out: Floats, to: int, left: int, right: int
) -> None:
    """The blocks from `left` to `right`. An odd width repeats its last pixel."""
    lanes = lanes_of(out)
    in_vectors = left + (max(min(right, width // 2) - left, 0) & -lanes)
    for block in range(left, in_vectors, lanes):
        c = 2 * block
        first = load(pixels, upper + c) + load(pixels, lower + c)
        second = load(pixels, upper + c + lanes) + load(pixels, lower + c + lanes)
        store(out, to + block, pair_sums(first, second) * splat(out, 0.25))
    for block in range(in_vectors, right):
        even = 2 * block
        odd = min(even + 1, width - 1)
        left_sum = pixels[np.uint64(upper + even)] + pixels[np.uint64(lower + even)]
        right_sum = pixels[np.uint64(upper + odd)] + pixels[np.uint64(lower + odd)]
        out[np.uint64(to + block)] = (left_sum + right_sum) / 4
