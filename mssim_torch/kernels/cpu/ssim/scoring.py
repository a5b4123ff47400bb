"""The closed form of `ssim/formula.py`, whose names it shares, for a row of windows.

The second half of this file estimates what rounding does to it.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch

from mssim_torch.kernels.cpu.ssim.job import (
    DISTANCE,
    GRADIENT_NOISE,
    GRADIENT_SIZE,
    LOSS,
    MASS,
    PROBES,
    SCORE_NOISE,
    SUMS,
    WEIGHT_SIZE,
    WEIGHT_SQUARE,
    Job,
    Probed,
    blurred_line,
    scratch_of,
)
from mssim_torch.kernels.cpu.ssim.tiling import Axis
from mssim_torch.kernels.ssim.centring import OWN_SQUARE, least_variance
from mssim_torch.kernels.ssim.spec import LEAST_SHARE, Kept
from mssim_torch.runtime.cpu.compiler import Address, Floats, Vector, helper
from mssim_torch.runtime.cpu.processor import ABREAST
from mssim_torch.runtime.cpu.simd import (
    abreast,
    absolute,
    add_widened,
    array_at,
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
from mssim_torch.window import Window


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

        centre_u = abreast(load(scratch, at.centre_u), ABREAST)
        centre_d = abreast(load(scratch, at.centre_d), ABREAST)
        zero = splat(centre_u, 0.0)
        one = splat(centre_u, 1.0)
        two = splat(centre_u, 2.0)
        c1 = splat(centre_u, 2 * job.c1)
        c2 = splat(centre_u, 2 * job.c2)
        least_share = splat(centre_u, LEAST_SHARE)
        share_of_d = splat(centre_u, least)
        share_of_u = splat(centre_u, least * OWN_SQUARE)

        for column in range(0, job.scored * lanes, ABREAST * lanes):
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


# Whether float32 has kept a plane's digits. One that may have lost them is done again in float64.
#
#     for every few rows of windows:
#         from its moments, estimate how far rounding moves each score and the gradient
#     for the rows of the gradient at their centres:
#         add up its squares
#     when all tasks are done, for each plane:
#         it is *settled* if both estimates are well within the promise of `docs/backends.md`
#
# A variance is a mean square less a squared mean, so its error is about one rounding of that
# square. Where pixels vary, those errors have either sign, and cancel in the sum. Where they are
# flat, every window makes the same one.
#
# The estimates depend on the plane alone, and so the verdict is the same in any batch.

_ROUNDING = 2.0**-23
_LEAST_TAP = 1e-3  # under a smaller one, a far pixel might go unnoticed
_FEW_ROWS = 20  # in a lower plane, any single row is a large part of the result
_LEAST_WEIGHT = 1e-10  # the squares of smaller ones underflow
_NO_ROW = 2**62
# What the estimates may reach. `python -m benchmarks accuracy` shows the errors that this leaves.
_MOST_IN_VALUE = 9e-6
_MOST_IN_GRADIENT = 3.5e-5
_UNCANCELLED = 0.25  # the share of a varying window's error that counts as the same in all
_UNLUCKY = 3.0  # times the estimate is the most by which a single window is off
_FLAT = 8 * _ROUNDING  # a variance below this share of its mean square is mostly rounding
_FLAT_ROUNDINGS = 3.0  # the most by which a flat window is off
# Far from the centres, the variances are too wrong to tell their own error. So there a mean square
# counts by this as well, which with the usual C2 settles no plane that lies some five ranges away.
_FAR = 3.0
_USUAL_C2 = 0.03**2
_LEAST_SAFE_C1 = 0.001**2  # a mean cancels far less than a variance, so only a tiny C1 matters
# The next two scale squared errors of the gradient.
_BLURRED_AWAY = 1 / 12  # what the blur back leaves of those of the coefficients
_IN_DIFFERENCE = 1 / 16  # x - y is rounded before its centre is taken off


def rows_to_probe(rows: Axis, window: Window, kept: Sequence[Kept]) -> Probed:
    """Rounding needs a flat patch half a window high, and some probed window touches any such.

    An odd step is not fooled by patterns in blocks.
    """
    deep, down, across = window.volume_taps()
    height = sum(tap >= _LEAST_TAP for tap in down)
    windows = rows.length + 2 * rows.pad - rows.taps + 1
    step = (3 * height // 2) | 1
    if windows < _FEW_ROWS:
        step = min(step, 3)
    first, stride = rows.kept
    step = max(step // stride, 1) * stride
    first += min(step, windows - first) // 2 // stride * stride

    def sharing(taps: Sequence[float], stride: int) -> float:
        """How many windows a pixel has lost, as a factor. It keeps at least its own."""
        return min(stride, 1 / sum(tap * tap for tap in taps))

    in_row = sharing(deep, kept[0].stride) * sharing(across, kept[2].stride)
    thinning = min(stride, 1 / max(down)) * math.sqrt(in_row)
    return Probed(first, step, windows, thinning)


@helper
def next_probed(job: Job, row: int) -> int:
    """The first probed row of windows from `row` on, or one that no band reaches."""
    probed = job.probed
    if probed.step == 0:
        return _NO_ROW
    found = max(row + (probed.first - row) % probed.step, probed.first)
    return found if found < probed.stop else _NO_ROW


@helper
def _probes_of(job: Job) -> Floats:
    """The task's sums: for each of the PROBES, one for each lane."""
    start = job.scratch + job.at.probes * job.real.itemsize
    return array_at(start, PROBES * lanes_of(job.real), np.float64)


@helper
def _in_variance(variance: Vector, square: Vector) -> Vector:
    """The error of a variance, scaled up if it is one that every window repeats."""
    repeated = square * splat(square, _FLAT_ROUNDINGS / _UNCANCELLED)
    return if_less(variance, square * splat(square, _FLAT), repeated, square)


def probe_windows(job: Job) -> None:
    """Add the estimates for the working row, which holds moments. All are in roundings."""
    scratch = scratch_of(job)
    probes = _probes_of(job)
    at = job.at
    lanes = lanes_of(scratch)
    one = splat(scratch, 1.0)
    has_luminance = splat(scratch, job.needs.luminance)
    far = splat(scratch, _FAR * max(_USUAL_C2 / job.c2, _LEAST_SAFE_C1 / job.c1))
    blurred = splat(scratch, _BLURRED_AWAY)
    centre_u = load(scratch, at.centre_u)
    centre_d = load(scratch, at.centre_d)
    in_difference = centre_d * centre_d * splat(scratch, _IN_DIFFERENCE)
    for column in range(0, job.scored * lanes, lanes):
        i = at.work + column
        mean_u = load(scratch, i)
        mean_d = load(scratch, i + at.work_size)
        square_u = load(scratch, i + 2 * at.work_size)
        square_d = load(scratch, i + 3 * at.work_size)
        if job.needs.renormalizes:
            inverse = one / at_least(load(scratch, at.shares + column), splat(one, LEAST_SHARE))
            mean_u, mean_d = mean_u * inverse, mean_d * inverse
            square_u, square_d = square_u * inverse, square_d * inverse

        # The terms, as in `score`. A column without a window adds nothing.
        exists = load(scratch, at.exists + column)
        var_u = absolute(fnma(mean_u, mean_u, square_u))
        var_d = absolute(fnma(mean_d, mean_d, square_d))
        by_cs = exists / (var_u + var_d + splat(one, 2 * job.c2))
        full_u = mean_u + centre_u
        full_d = (mean_d + centre_d) * has_luminance
        by_lum = exists / fma(full_d, full_d, fma(full_u, full_u, splat(one, 2 * job.c1)))
        lum_loss = full_d * full_d * by_lum
        luminance = absolute(one - lum_loss - lum_loss)

        weight = absolute(load(scratch, at.weights + column)) if job.weight.present else exists
        add_widened(probes, WEIGHT_SIZE * lanes, weight)
        add_widened(probes, WEIGHT_SQUARE * lanes, weight * weight)
        # It counts without the weight, since the windows that have one may lie between the rows.
        distance = (square_u + square_d + in_difference) * far * exists
        add_widened(probes, DISTANCE * lanes, distance * distance)

        # The score is off by its variances, and near black by its means.
        in_var_u = _in_variance(var_u, square_u)
        in_var_d = _in_variance(var_d, square_d)
        in_cs = fma(var_d * by_cs, in_var_u, in_var_d) * (by_cs + by_cs)
        in_score = in_cs * luminance
        in_means = fma(lum_loss, square_u, square_d) * by_lum * has_luminance  # squared
        add_widened(probes, SCORE_NOISE * lanes, fma(in_score, in_score, in_means) * weight)

        # The gradient is about by_cs · luminance · (d - mean_d) + cs · full_d · by_lum, in which
        # each factor is off. All of these errors are squared.
        if job.needs.gradients:
            in_by_cs = (square_u + square_d) * by_cs * (in_var_u + in_var_d) * by_cs * blurred
            in_detail = fma(var_d, in_by_cs, square_d + in_difference)
            in_first = fma(in_detail * luminance, luminance, var_d) * by_cs * by_cs
            in_second = fma(fma(in_cs, in_cs, one), lum_loss, in_means) * by_lum * blurred
            in_gradient = in_first + in_second
            add_widened(probes, GRADIENT_NOISE * lanes, in_gradient * weight * weight)


def probe_gradients(job: Job, row_in_band: int) -> None:
    """Add the squares of a finished row of each gradient, without the factor that all share."""
    scratch = scratch_of(job)
    probes = _probes_of(job)
    lanes = lanes_of(scratch)
    unit = splat(scratch, job.probed.thinning / (4 * job.scale)) / load(scratch, job.at.gain)
    for k in range(job.needs.gradients):
        line = blurred_line(job, row_in_band, k)
        for column in range(0, job.packing.length * lanes, lanes):
            is_pixel = load(scratch, job.at.is_pixel + column)
            gradient = load(scratch, line + column) * unit * is_pixel
            add_widened(probes, (GRADIENT_SIZE + k) * lanes, gradient * gradient)


def finish_probes(job: Job) -> None:
    """Move the task's sums to its own place among its planes'."""
    probes = _probes_of(job)
    found = array_at(job.probes, job.planes * job.parts * PROBES, np.float64)
    lanes = lanes_of(job.real)
    segments = job.packing.segments
    for k in range(job.present_planes):
        place = ((job.plane + k) * job.parts + job.part) * PROBES
        for probe in range(PROBES):
            total = 0.0
            for lane in range(k * segments, (k + 1) * segments):
                total += probes[np.uint64(probe * lanes + lane)]
            found[np.uint64(place + probe)] = total


def settle(job: Job) -> None:
    """Mark the planes that need no float64. After their marks comes their count."""
    found = array_at(job.probes, job.planes * job.parts * PROBES, np.float64)
    settled = array_at(job.settled, job.planes + 1, np.float64)
    for plane in range(job.planes):
        first = plane * job.parts * PROBES
        for place in range(PROBES, job.parts * PROBES):  # the first part takes up the others
            found[np.uint64(first + place % PROBES)] += found[np.uint64(first + place)]
        if _has_its_digits(job, found, first):
            settled[np.uint64(plane)] = 1
            settled[np.uint64(job.planes)] += 1


@helper
def _has_its_digits(job: Job, found: Floats, first: int) -> bool:
    """By a plane's sums, from `first` on. Whatever has overflowed to NaN gives False."""
    size = found[np.uint64(first + WEIGHT_SIZE)]
    if size < _LEAST_WEIGHT:
        return False
    sharing = size * size / found[np.uint64(first + WEIGHT_SQUARE)]  # how many windows share it
    noise = found[np.uint64(first + SCORE_NOISE)] / size
    in_a_score = _ROUNDING * math.sqrt(noise + found[np.uint64(first + DISTANCE)] / sharing)
    # The rows between the probed ones cancel errors too, though not if the plane has stripes.
    independent = sharing * math.sqrt(min(job.probed.step, job.probed.stop))
    is_close = in_a_score * (_UNCANCELLED + _UNLUCKY / math.sqrt(independent)) <= _MOST_IN_VALUE

    in_gradient = _ROUNDING * math.sqrt(found[np.uint64(first + GRADIENT_NOISE)])
    for k in range(job.needs.gradients):
        size = math.sqrt(found[np.uint64(first + GRADIENT_SIZE + k)])
        is_close &= in_gradient <= _MOST_IN_GRADIENT * size
    return is_close
