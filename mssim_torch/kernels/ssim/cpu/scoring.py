"""The closed form of `eager.py` for a row of windows, and a volume's blur across slices."""

from typing import Any

from mssim_torch.kernels.ssim.centring import OWN_SQUARE
from mssim_torch.kernels.ssim.cpu.layout import LOSS, MASS, SUMS
from mssim_torch.kernels.ssim.cpu.places import scratch_of
from mssim_torch.runtime.cpu.simd import (
    ABREAST,
    abreast,
    at_least,
    fma,
    fnma,
    if_less,
    lanes_of,
    load,
    load_abreast,
    prefetch,
    splat,
    store,
)


def scorer(is_weighted: bool, luminance: bool, want_map: bool, outputs: int) -> Any:
    def score(job: Any, owned: int, ahead: int) -> None:
        """Add up w·(1 - SSIM) and w, and replace the moments by the coefficients or the map.

        The names are those of `eager.py`. Meanwhile a row of y is prefetched from `ahead`.
        """
        scratch, at = scratch_of(job), job.at
        lanes, work, apart, step = lanes_of(scratch), at.work, at.work_size, job.y.itemsize
        losses = at.sums + (LOSS if owned else SUMS + LOSS) * at.line
        masses, weights = losses + (MASS - LOSS) * at.line, at.weights if is_weighted else at.exists
        centre_u = abreast(load(scratch, at.centre_u))
        centre_d = abreast(load(scratch, at.centre_d))
        zero, one, two = splat(centre_u, 0.0), splat(centre_u, 1.0), splat(centre_u, 2.0)
        c1, c2 = splat(centre_u, 2 * job.c1), splat(centre_u, 2 * job.c2)
        share_of_d = splat(centre_u, job.least_variance)
        share_of_u = splat(centre_u, job.least_variance * OWN_SQUARE)
        for c in range(0, job.packing.length * lanes, ABREAST * lanes):
            for k in range(ABREAST):
                prefetch(ahead + (c + k * lanes) * step)
            i, weight = work + c, load_abreast(scratch, weights + c)
            exists = one if is_weighted else weight  # a weight of 0 or 1 needs no product
            mean_u, mean_d = load_abreast(scratch, i), load_abreast(scratch, i + apart)
            square_u = load_abreast(scratch, i + 2 * apart)
            square_d = load_abreast(scratch, i + 3 * apart)
            least_d = share_of_d * square_d
            var_u = at_least(fnma(mean_u, mean_u, square_u), fma(share_of_u, square_u, least_d))
            var_d = fnma(mean_d, mean_d, square_d)
            var_d = if_less(var_d, least_d, zero, var_d)
            by_cs = exists / (var_u + var_d + c2)
            loss = cs_loss = var_d * by_cs
            if luminance:
                full_u, full_d = mean_u + centre_u, mean_d + centre_d
                twice_x, twice_y = full_u + full_d, full_u - full_d
                over_divisor = exists / fma(full_d, full_d, fma(full_u, full_u, c1))
                by_lum = fnma(two, cs_loss, one) * full_d * over_divisor
                loss = fma(by_lum, full_d, cs_loss)
                by_cs = fma(twice_x, twice_y, c1) * over_divisor * by_cs
            if want_map:
                store(scratch, i, fnma(two, loss, one))
                continue
            if is_weighted:
                loss, by_cs = loss * weight, by_cs * weight
                store(scratch, masses + c, load_abreast(scratch, masses + c) + weight)
            store(scratch, losses + c, load_abreast(scratch, losses + c) + loss)
            if outputs:
                slope_u = by_cs * cs_loss
                slope_d = slope_u - by_cs
                base_x = base_y = slope_u * mean_u
                if luminance:
                    by_lum = by_lum * weight if is_weighted else by_lum
                    base_x = fma(by_lum, fma(full_u, twice_y, c1) * over_divisor, base_x)
                    base_y = fnma(by_lum, fma(full_u, twice_x, c1) * over_divisor, base_y)
                store(scratch, i, slope_u)
                store(scratch, i + apart, slope_d)
                store(scratch, i + 2 * apart, fma(slope_d, mean_d, base_x))
                if outputs == 2:
                    store(scratch, i + 3 * apart, fnma(slope_d, mean_d, base_y))

    return score


def blur_slices(job: Any, adjoint: int, z: int, row: int) -> None:
    """Keep the working row as slice `z` of its slabs, and replace it by the blur across slices."""
    scratch, at, depth, taps = scratch_of(job), job.at, job.depth, job.depth_axis.taps
    size, lanes = at.slice_size, lanes_of(scratch)
    width = job.packing.length * lanes
    low = max(z - depth.reach, depth.first)
    high = min(z + 1, depth.last) if adjoint else z + 1
    if z < (depth.written if adjoint else depth.first + depth.reach):
        high = low  # nothing reads this blur
    first_tap = (job.row_axis.taps + job.column_axis.taps + depth.reach - z) * lanes
    newest, oldest = z % taps * size, low % taps
    for k in range(2 + job.outputs if adjoint else 4):
        work = at.work + k * at.work_size
        slab = at.slabs + (4 * adjoint + k) * taps * size + (row - job.rows.first) * width
        for i in range(0, width, lanes):
            store(scratch, slab + newest + i, load(scratch, work + i))
            total, slot = splat(scratch, 0.0), oldest
            for source in range(low, high):
                tap = load(scratch, first_tap + source * lanes)
                total = fma(tap, load(scratch, slab + slot * size + i), total)
                slot = slot + 1 if slot + 1 < taps else 0
            store(scratch, work + i, total)
