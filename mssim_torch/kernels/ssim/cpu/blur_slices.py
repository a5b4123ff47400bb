"""A volume's blur across slices, which is its own adjoint."""

from mssim_torch.kernels.ssim.cpu.job import Job
from mssim_torch.kernels.ssim.cpu.places import scratch_of
from mssim_torch.kernels.ssim.cpu.scratch import MOMENTS
from mssim_torch.runtime.cpu.simd import fma, lanes_of, load, splat, store


def blur_slices(job: Job, adjoint: int, z: int, row: int) -> None:
    """Keep the working row as slice `z` in its fields' rings, and replace it by the blur.

    That is of the moments, for the windows whose last slice is z, or of the coefficients.
    """
    scratch = scratch_of(job)
    at = job.at
    depth = job.depth
    taps = job.depth_axis.taps
    lanes = lanes_of(scratch)
    width = job.packing.length * lanes
    slice_size = at.slice_size

    # The slices that count.
    low = max(z - depth.reach, depth.first)
    high = min(z + 1, depth.last) if adjoint else z + 1
    if z < (depth.write_start if adjoint else depth.first + depth.reach):
        high = low  # nothing reads this blur
    tap_of_slice_0 = (job.row_axis.taps + job.column_axis.taps + depth.reach - z) * lanes
    newest = z % taps * slice_size
    oldest_slot = low % taps

    for field in range(2 + job.gradients if adjoint else MOMENTS):
        work = at.work + field * at.work_size
        ring = at.slice_rings + (MOMENTS * adjoint + field) * taps * slice_size
        line = ring + (row - job.rows.first) * width
        for i in range(0, width, lanes):
            store(scratch, line + newest + i, load(scratch, work + i))
            total = splat(scratch, 0.0)
            slot = oldest_slot
            for source in range(low, high):
                tap = load(scratch, tap_of_slice_0 + source * lanes)
                total = fma(tap, load(scratch, line + slot * slice_size + i), total)
                slot = slot + 1 if slot + 1 < taps else 0
            store(scratch, work + i, total)
