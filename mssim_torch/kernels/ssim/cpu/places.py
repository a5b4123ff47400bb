"""Where things lie in scratch memory and in the tensors."""

from typing import Any

from mssim_torch.kernels.ssim.cpu.layout import BAND_ROWS, REFLECT, STAGED, ZEROS
from mssim_torch.runtime.cpu.compiler import helper, macro
from mssim_torch.runtime.cpu.readers import plane_index
from mssim_torch.runtime.cpu.simd import array_at


@macro
def scratch_of(job: Any) -> Any:
    return array_at(job.scratch, job.at.total, job.real.dtype)


@helper
def table_address(job: Any, which: int) -> int:
    lanes = job.packing.planes * job.packing.segments
    return job.scratch + job.at.tables * job.real.itemsize + 8 * which * lanes


@helper
def in_staged(job: Any, at: int) -> Any:
    """The first arguments of a transposer, for staged rows from `at` on."""
    return job.scratch, job.at.total, table_address(job, STAGED), at, job.at.pitch


@helper
def in_tensor(job: Any, view: Any, which: int, z: int, row: int) -> Any:
    """Those for a tensor's own rows, from a padded position on."""
    at = (z - job.depth_axis.pad) * view.slice + (row - job.row_axis.pad) * view.row
    return view.address, view.extent, table_address(job, which), at, view.row


@helper
def row_index(job: Any, view: Any, plane: int, z: int, row: int) -> int:
    image = plane // job.channels
    return plane_index(view, image, plane - image * job.channels) + z * view.slice + row * view.row


@helper
def history_start(job: Any, z: int) -> int:
    """Where the ring of u and d starts for a slice."""
    at = job.at
    return at.history.start + (z % job.depth_axis.taps * at.history_size if job.depth.reach else 0)


@helper
def staged_band(job: Any, k: int) -> int:
    return job.at.staged + k * BAND_ROWS * job.at.pitch


@helper
def blurred_line(job: Any, r: int, field: int) -> int:
    """Lines descend, so that a line's margin falls on those that have been used."""
    return job.at.blurred + (4 * (BAND_ROWS - r) - 1 - field) * job.at.line


@helper
def source(axis: Any, padding: int, position: int) -> int:
    """The pixel that a padded position shows, or -1 for a zero."""
    pixel = position - axis.pad
    if 0 <= pixel < axis.length:
        return pixel
    if padding == ZEROS:
        return -1
    if padding == REFLECT:
        return -pixel if pixel < 0 else 2 * (axis.length - 1) - pixel
    return 0 if pixel < 0 else axis.length - 1
