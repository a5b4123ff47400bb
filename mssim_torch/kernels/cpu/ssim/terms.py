"""`score_of_terms` of `ssim/scoring.py`, whose names it shares, for a row of windows in float64."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import torch

from mssim_torch.kernels.cpu.ssim.job import LOSS, MASS, SUMS, Job, scratch_of
from mssim_torch.kernels.ssim.centring import least_variance
from mssim_torch.kernels.ssim.spec import LEAST_SHARE, SMALLEST_TERM, SMALLEST_UNDER_A_ROOT
from mssim_torch.runtime.cpu.compiler import Address, Floats, Vector, helper
from mssim_torch.runtime.cpu.readers import STORAGE
from mssim_torch.runtime.cpu.simd import (
    abreast,
    absolute,
    at_least,
    at_most,
    converted,
    exponential,
    fma,
    fnma,
    if_less,
    lanes_of,
    load,
    load_several,
    logarithm,
    prefetch,
    splat,
    square_root,
    store,
)

_PAIR = 2  # vectors of float64 at a time, which make one of float32
_LEAST = least_variance(torch.float64)


class _Power(NamedTuple):
    """A term's power is base · exp(logarithm), and its slope is steepness · exp(logarithm)."""

    base: Vector
    steepness: Vector
    logarithm: Vector


@cache
def _powers(dtype: torch.dtype) -> tuple[Callable[..., _Power], Callable[[Vector], Vector]]:
    """A term's `_Power`, and the exponential, whose rounding nothing magnifies: `dtype` serves."""
    real = STORAGE[dtype]
    log, exp = logarithm(dtype), exponential(dtype)

    @helper
    def power(term: Vector, exponent: float) -> _Power:
        zero, one = splat(term, 0.0), splat(term, 1.0)
        nothing = converted(zero, real)
        if exponent == 0:
            return _Power(fma(term, zero, one), zero, nothing)  # NaN stays
        if exponent == 1:
            return _Power(term, one, nothing)
        smallest = splat(term, SMALLEST_UNDER_A_ROOT if exponent < 1 else SMALLEST_TERM)
        size = absolute(term)
        steepness = if_less(size, smallest, one, splat(term, exponent))
        scaled = log(converted(at_least(size, smallest), real)) * splat(nothing, exponent - 1)
        return _Power(term, steepness, scaled)

    @helper
    def factor(logarithm: Vector) -> Vector:
        return converted(exp(logarithm, splat(logarithm, 0.0)), np.float64)

    return power, factor


@helper
def _pair(scratch: Floats, index: int) -> Vector:
    return load_several(scratch, index, _PAIR)


def scorer(
    out_dtype: torch.dtype,
    maps: int,
    is_weighted: bool,
    renormalizes: bool,
    luminance: bool,
    want_map: bool,
    gradients: int,
) -> Callable[..., None]:
    """In the place of `scoring.scorer`."""
    power, factor_of = _powers(out_dtype)
    is_apart = maps > 1

    def score(job: Job, is_owned: int, ahead: Address) -> None:
        scratch = scratch_of(job)
        at = job.at
        lanes = lanes_of(scratch)
        work, apart, line = at.work, at.work_size, at.line
        losses = at.sums + (LOSS if is_owned else SUMS + LOSS) * line
        masses = losses + (MASS - LOSS) * line
        weights = at.weights if is_weighted else at.exists
        alpha = job.exponents.luminance if luminance else 0.0
        beta, gamma = job.exponents.contrast, job.exponents.structure
        has_logarithms = (alpha * (alpha - 1) != 0) | (beta * (beta - 1) != 0)
        has_logarithms |= gamma * (gamma - 1) != 0

        centre_u = abreast(load(scratch, at.centre_u), _PAIR)
        centre_d = abreast(load(scratch, at.centre_d), _PAIR)
        zero, one = splat(centre_u, 0.0), splat(centre_u, 1.0)
        half, quarter = splat(one, 0.5), splat(one, 0.25)
        c1, c2 = splat(one, 2 * job.c1), splat(one, job.c2)

        for column in range(0, job.packing.length * lanes, _PAIR * lanes):
            prefetch(ahead + column * job.y.itemsize)
            i = work + column
            inverse = one
            if renormalizes:
                inverse /= at_least(_pair(scratch, at.shares + column), splat(one, LEAST_SHARE))
            mean_u = _pair(scratch, i) * inverse
            mean_d = _pair(scratch, i + apart) * inverse
            square_u = _pair(scratch, i + 2 * apart) * inverse
            square_d = _pair(scratch, i + 3 * apart) * inverse
            cov_ud = fnma(mean_u, mean_d, _pair(scratch, i + 4 * apart) * inverse)
            var_u = fnma(mean_u, mean_u, square_u)
            var_d = fnma(mean_d, mean_d, square_d)

            # The terms.
            full_u, full_d = mean_u + centre_u, mean_d + centre_d
            over_lum = one / fma(full_d, full_d, fma(full_u, full_u, c1))
            total = (var_u + var_d) * half
            var_x, var_y = (total + cov_ud) * half, (total - cov_ud) * half
            least = (square_u + square_d) * splat(one, _LEAST)
            varies = if_less(least, at_most(var_x, var_y), one, zero)
            divisor = square_root(if_less(zero, varies, var_x * var_y, one))
            deviations = divisor * varies
            over_contrast = one / (total + c2)
            over_structure = one / fma(c2, half, deviations)
            contrast = fnma(total - (deviations + deviations), over_contrast, one)
            structure = fnma(fnma(var_u - var_d, quarter, deviations), over_structure, one)
            first = power(fnma(full_d + full_d, full_d * over_lum, one), alpha)
            second = power(contrast, beta)
            third = power(structure, gamma)

            # The weighted loss, and the weighted score's slope by each term, but for its steepness.
            weight = _pair(scratch, weights + column)
            if is_apart:
                by_first = by_second = by_third = one
                if has_logarithms:
                    by_first = factor_of(first.logarithm)
                    by_second = factor_of(second.logarithm)
                    by_third = factor_of(third.logarithm)
                if want_map:
                    store(scratch, i, first.base * by_first)
                    store(scratch, i + apart, second.base * by_second)
                    store(scratch, i + 2 * apart, third.base * by_third)
                    continue
                of_second = _pair(scratch, weights + line + column)
                of_third = _pair(scratch, weights + 2 * line + column)
                by_first *= weight
                by_second *= of_second
                by_third *= of_third
                weight += of_second + of_third
                loss = fnma(first.base, by_first, fnma(second.base, by_second, weight))
                loss = fnma(third.base, by_third, loss)
            else:
                shared = one if want_map else weight
                if has_logarithms:
                    shared *= factor_of(first.logarithm + second.logarithm + third.logarithm)
                by_first = shared * second.base * third.base
                if want_map:
                    store(scratch, i, by_first * first.base)
                    continue
                by_second = shared * first.base * third.base
                by_third = shared * first.base * second.base
                loss = fnma(by_first, first.base, weight)
            store(scratch, losses + column, fma(loss, half, _pair(scratch, losses + column)))
            if is_weighted:
                store(scratch, masses + column, _pair(scratch, masses + column) + weight)

            # The coefficients.
            if gradients:
                by_lum = by_first * first.steepness * inverse * full_d * over_lum * over_lum
                by_contrast = by_second * second.steepness * inverse * over_contrast
                by_covariance = by_third * third.steepness * inverse * over_structure * half
                by_product = fnma(by_covariance, structure, by_contrast) * (varies / divisor)
                by_var_x = fnma(by_contrast, contrast, by_product * var_y)
                slope_u = (by_var_x + by_covariance) * quarter
                slope_d = (by_var_x - by_covariance) * quarter
                base = fma(by_lum, fma(full_u, full_u - full_d, c1), slope_u * mean_u)
                store(scratch, i, slope_u)
                store(scratch, i + apart, slope_d)
                store(scratch, i + 2 * apart, fma(slope_d, mean_d, base))
                if gradients == 2:
                    for_y = by_product * cov_ud * quarter
                    base = fnma(by_lum, fma(full_u, full_u + full_d, c1), slope_u * mean_u)
                    base = fma(for_y, mean_u - mean_d, base)
                    store(scratch, i + 3 * apart, fnma(slope_d, mean_d, base))
                    store(scratch, i + 4 * apart, for_y)

    return score
