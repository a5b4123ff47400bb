"""Where things lie in scratch memory and in the tensors."""

import numpy as np

from mssim_torch.kernels.ssim.cpu.job import Job
from mssim_torch.kernels.ssim.cpu.scratch import MOMENTS, STAGED, SUMS, Ring
from mssim_torch.kernels.ssim.cpu.tiling import BAND_ROWS, REFLECT, ZEROS, Axis
from mssim_torch.runtime.cpu.compiler import helper, macro
from mssim_torch.runtime.cpu.hints import Address, Floats
from mssim_torch.runtime.cpu.readers import View, plane_index
from mssim_torch.runtime.cpu.segments import PlainRows
from mssim_torch.runtime.cpu.simd import array_at


@macro
def scratch_of(job: Job) -> Floats:
    return array_at(job.scratch, job.at.total, job.real.dtype)


@macro
def totals_of(job: Job) -> Floats:
    return array_at(job.scratch + job.at.totals * job.real.itemsize, SUMS * job.at.line, np.float64)


@helper
def is_settled(job: Job, plane: int) -> bool:
    """Whether an earlier run in float32 has left this plane's results, which must stay."""
    return array_at(job.settled, job.planes, np.float64)[np.uint64(plane)] != 0


@helper
def table_address(job: Job, table: int) -> Address:
    lanes = job.packing.planes * job.packing.segments
    return job.scratch + job.at.tables * job.real.itemsize + 8 * table * lanes


@helper
def staged_rows(job: Job, first: int) -> PlainRows:
    return PlainRows(job.scratch, job.at.total, table_address(job, STAGED), first, job.at.pitch)


@helper
def tensor_rows(job: Job, view: View, table: int, z: int, row: int) -> PlainRows:
    """A tensor's own rows, from a padded position on."""
    first = (z - job.depth_axis.pad) * view.slice + (row - job.row_axis.pad) * view.row
    return PlainRows(view.address, view.extent, table_address(job, table), first, view.row)


@helper
def row_index(job: Job, view: View, plane: int, z: int, row: int) -> int:
    image = plane // job.channels
    channel = plane - image * job.channels
    return plane_index(view, image, channel) + z * view.slice + row * view.row


@helper
def band_start(job: Job, history: Ring, z: int, band: int) -> int:
    """Where a band of a slice lies in a history."""
    slot = z % job.depth_axis.taps if job.depth.reach else 0  # an image is spared the division
    return history.start + slot * history.size + band % history.bands * history.band_size


@helper
def staged_band(job: Job, k: int) -> int:
    """Band 0 is for x and for outputs, 1 for y, and 2 for the mask or weights."""
    return job.at.staged + k * BAND_ROWS * job.at.pitch


@helper
def blurred_line(job: Job, row: int, field: int) -> int:
    """Lines descend, so that a line's margin falls on those that have been used."""
    return job.at.blurred + (MOMENTS * (BAND_ROWS - row) - 1 - field) * job.at.line


@helper
def blurred_mask_line(job: Job, row: int) -> int:
    return blurred_line(job, row, 0) - job.at.blurred + job.at.mask_blurred


@helper
def source(axis: Axis, padding: int, position: int) -> int:
    """The pixel that a padded position shows, or -1 for a zero."""
    pixel = position - axis.pad
    if 0 <= pixel < axis.length:
        return pixel
    if padding == ZEROS:
        return -1
    if padding == REFLECT:
        return -pixel if pixel < 0 else 2 * (axis.length - 1) - pixel
    return 0 if pixel < 0 else axis.length - 1
