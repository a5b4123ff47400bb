"""The closed form of `ssim/formula.py`, whose names it shares, for a row of windows."""

from collections.abc import Callable

import torch

from mssim_torch.kernels.cpu.ssim.job import LOSS, MASS, SUMS, Job, scratch_of
from mssim_torch.kernels.ssim.centring import OWN_SQUARE, least_variance
from mssim_torch.kernels.ssim.spec import LEAST_SHARE
from mssim_torch.runtime.cpu.hints import Address
from mssim_torch.runtime.cpu.processor import ABREAST
from mssim_torch.runtime.cpu.simd import (
    abreast,
    at_least,
    at_most,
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


def scorer(
    working: torch.dtype,
    is_weighted: bool,
    renormalizes: bool,
    luminance: bool,
    want_map: bool,
    gradients: int,
) -> Callable[..., None]:
    """The stage for these needs. They are constants in it, so its loop has no branch."""
    is_final = working == torch.float64  # in float32, a variance that is only rounding is redone
    least = least_variance(working)

    def score(job: Job, is_owned: int, ahead: Address) -> None:
        """Add up w·(1 - SSIM) and w, and replace the moments by the coefficients or the map.

        Losses are halved. Meanwhile a row of y is prefetched from `ahead`.
        """
        scratch = scratch_of(job)
        at = job.at
        lanes = lanes_of(scratch)
        work, apart = at.work, at.work_size
        itemsize = job.y.itemsize
        losses = at.sums + (LOSS if is_owned else SUMS + LOSS) * at.line
        masses = losses + (MASS - LOSS) * at.line
        shares = at.shares
        weights = at.weights if is_weighted else at.exists

        centre_u = abreast(load(scratch, at.centre_u))
        centre_d = abreast(load(scratch, at.centre_d))
        zero = splat(centre_u, 0.0)
        one = splat(centre_u, 1.0)
        two = splat(centre_u, 2.0)
        c1 = splat(centre_u, 2 * job.c1)
        c2 = splat(centre_u, 2 * job.c2)
        least_share = splat(centre_u, LEAST_SHARE)
        share_of_d = splat(centre_u, least)
        share_of_u = splat(centre_u, least * OWN_SQUARE)

        for column in range(0, job.packing.length * lanes, ABREAST * lanes):
            for k in range(ABREAST):
                prefetch(ahead + (column + k * lanes) * itemsize)
            i = work + column
            weight = load_abreast(scratch, weights + column)
            exists = one if is_weighted else weight  # a weight of 0 or 1 needs no product

            # The variances.
            mean_u = load_abreast(scratch, i)
            mean_d = load_abreast(scratch, i + apart)
            square_u = load_abreast(scratch, i + 2 * apart)
            square_d = load_abreast(scratch, i + 3 * apart)
            if renormalizes:
                inverse = one / at_least(load_abreast(scratch, shares + column), least_share)
                mean_u, mean_d = mean_u * inverse, mean_d * inverse
                square_u, square_d = square_u * inverse, square_d * inverse
            var_u = fnma(mean_u, mean_u, square_u)
            var_d = fnma(mean_d, mean_d, square_d)
            if is_final:  # the limits that `centring.least_variance` explains
                least_u = share_of_u * square_u
                least_d = at_most(least_u, share_of_d * square_d)
                var_u = at_least(var_u, least_u)
                var_d = if_less(var_d, least_d, zero, var_d)

            # The score.
            by_cs = exists / (var_u + var_d + c2)
            loss = cs_loss = var_d * by_cs
            if luminance:
                full_u = mean_u + centre_u
                full_d = mean_d + centre_d
                twice_x = full_u + full_d
                twice_y = full_u - full_d
                over_divisor = exists / fma(full_d, full_d, fma(full_u, full_u, c1))
                by_lum = fnma(two, cs_loss, one) * full_d * over_divisor
                loss = fma(by_lum, full_d, cs_loss)
                by_cs = fma(twice_x, twice_y, c1) * over_divisor * by_cs
            if want_map:
                store(scratch, i, fnma(two, loss, one))
                continue
            if is_weighted:
                loss = loss * weight
                store(scratch, masses + column, load_abreast(scratch, masses + column) + weight)
                if renormalizes:  # from here on it only scales the coefficients
                    weight = weight * inverse
                by_cs = by_cs * weight
            store(scratch, losses + column, load_abreast(scratch, losses + column) + loss)

            # The coefficients: two slopes that both gradients share, and a base for each.
            if gradients:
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
                if gradients == 2:
                    store(scratch, i + 3 * apart, fnma(slope_d, mean_d, base_y))

    return score
