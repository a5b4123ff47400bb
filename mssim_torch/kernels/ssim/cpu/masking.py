"""What a mask adds to a pass. A masked pixel may hold anything, and gets u = d = 0.

When renormalising, the mask goes through the blurs too, as a field of 1 and 0. That gives the
*share* of each window that is present. Scoring divides the moments and the coefficients by it, and
a missing pixel gets no gradient.
"""

from mssim_torch.kernels.ssim.cpu.job import Job
from mssim_torch.kernels.ssim.cpu.places import band_start, scratch_of, staged_band, staged_rows
from mssim_torch.kernels.ssim.cpu.reading import stage
from mssim_torch.kernels.ssim.cpu.tiling import BAND_ROWS
from mssim_torch.runtime.cpu.segments import transpose_rows
from mssim_torch.runtime.cpu.simd import lanes_of, load, masked, store


def read_mask_band(job: Job, z: int, top: int, rows: int, band: int) -> None:
    """Put a band of the mask in its history, and clear u and d of that band where it is False."""
    scratch = scratch_of(job)
    at = job.at
    lanes = lanes_of(scratch)
    length = job.packing.length
    staged = staged_band(job, 2)
    masks = band_start(job, at.mask_history, z, band)
    stage(job, job.mask, z, top, rows, staged, 1.0)  # the zeros of a padding are present
    plain = staged_rows(job, staged)
    transpose_rows(job.stages.to_mask_history, plain, scratch, masks, lanes, rows, length)

    pixels = band_start(job, at.history, z, band)
    mask_step, pixel_step = at.mask_history.step, at.history.step
    for j in range(length):
        for row in range(BAND_ROWS):
            mask = load(scratch, masks + j * mask_step + row * lanes)
            u = pixels + j * pixel_step + row * lanes
            d = u + BAND_ROWS * lanes
            store(scratch, u, masked(load(scratch, u), mask))
            store(scratch, d, masked(load(scratch, d), mask))
