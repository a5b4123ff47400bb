"""`score_of_terms` of `ssim/scoring.py`, whose names it shares, for a row of windows.

It takes three loops, since in one the registers would not suffice:

    moments → terms             in float64
    terms → powers and loss     in the dtype of the results, since nothing magnifies their rounding
    → coefficients              in float64
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import torch

from mssim_torch.kernels.cpu.ssim.job import (
    FACTOR,
    LOSS,
    MASS,
    MOMENTS,
    RATIO,
    RATIOS_APART,
    SUMS,
    TERM,
    TERMS_ABREAST,
    Job,
    scratch_of,
)
from mssim_torch.kernels.ssim.centring import least_variance
from mssim_torch.kernels.ssim.spec import LEAST_SHARE, SMALLEST_TERM, SMALLEST_UNDER_A_ROOT
from mssim_torch.runtime.cpu.compiler import Address, Floats, Vector, helper
from mssim_torch.runtime.cpu.readers import STORAGE
from mssim_torch.runtime.cpu.simd import (
    abreast,
    absolute,
    add_widened,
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

_LEAST = least_variance(torch.float64)


class _Power(NamedTuple):
    """A term's power is base · exp(logarithm), and its slope is steepness · exp(logarithm)."""

    base: Vector
    steepness: Vector
    logarithm: Vector


@cache
def _powers(dtype: torch.dtype) -> tuple[Callable[..., _Power], Callable[..., Vector]]:
    """The functions from a term to its `_Power`, and from a logarithm to its factor."""
    real = STORAGE[dtype]
    log, exp = logarithm(dtype), exponential(dtype)

    @helper
    def power(exact: Vector, exponent: float) -> _Power:
        term = converted(exact, real)
        zero, one = splat(term, 0.0), splat(term, 1.0)
        if exponent == 0:
            return _Power(fma(term, zero, one), zero, zero)  # NaN stays
        if exponent == 1:
            return _Power(term, one, zero)
        smallest = splat(term, SMALLEST_UNDER_A_ROOT if exponent < 1 else SMALLEST_TERM)
        size = absolute(term)
        steepness = if_less(size, smallest, one, splat(term, exponent))
        size = at_least(size, smallest)
        if exponent == 2:
            return _Power(term * size, steepness * size, zero)
        return _Power(term, steepness, log(size) * splat(term, exponent - 1))

    @helper
    def factor_of(logarithm: Vector, is_needed: bool) -> Vector:
        return exp(logarithm, splat(logarithm, 0.0)) if is_needed else splat(logarithm, 1.0)

    return power, factor_of


@helper
def _needs_logarithm(exponent: float) -> bool:
    return exponent != 0 and exponent != 1 and exponent != 2


@helper
def _widened(values: Vector) -> Vector:
    return converted(values, np.float64)


@helper
def _pair(scratch: Floats, index: int) -> Vector:
    return load_several(scratch, index, 2)


@helper
def _several(scratch: Floats, index: int) -> Vector:
    return load_several(scratch, index, TERMS_ABREAST)


def scorer(
    out_dtype: torch.dtype,
    maps: int,
    is_weighted: bool,
    renormalizes: bool,
    want_map: bool,
    gradients: int,
) -> Callable[..., None]:
    """In the place of `scoring.scorer`."""
    form_terms = _terms_former(renormalizes, gradients)
    raise_terms = _terms_raiser(out_dtype, maps > 1, is_weighted, want_map, gradients > 0)
    form_coefficients = _coefficients_former(gradients == 2)

    def score_terms(job: Job, is_owned: int, ahead: Address) -> None:
        form_terms(job, ahead)
        raise_terms(job, is_owned)
        if gradients:
            form_coefficients(job)

    return score_terms


def _terms_former(renormalizes: bool, gradients: int) -> Callable[[Job, Address], None]:
    @helper
    def form_terms(job: Job, ahead: Address) -> None:
        """Meanwhile a row of y is prefetched from `ahead`."""
        scratch = scratch_of(job)
        at = job.at
        lanes = lanes_of(scratch)
        work, apart, line, shares = at.work, at.work_size, at.line, at.shares
        terms, itemsize = at.terms, job.y.itemsize
        has_luminance = job.exponents.luminance != 0
        centre_u = abreast(load(scratch, at.centre_u), 2)
        centre_d = abreast(load(scratch, at.centre_d), 2)
        zero, one = splat(centre_u, 0.0), splat(centre_u, 1.0)
        half, quarter = splat(one, 0.5), splat(one, 0.25)
        c1, c2 = splat(one, 2 * job.c1), splat(one, job.c2)
        for column in range(0, job.scored * lanes, 2 * lanes):
            prefetch(ahead + column * itemsize)
            i, to = work + column, terms + column
            inverse = one
            if renormalizes:
                inverse /= at_least(_pair(scratch, shares + column), splat(one, LEAST_SHARE))
                for k in range(MOMENTS + 1):
                    store(scratch, i + k * apart, _pair(scratch, i + k * apart) * inverse)
            mean_u, mean_d = _pair(scratch, i), _pair(scratch, i + apart)
            full_u, full_d = mean_u + centre_u, mean_d + centre_d
            over_lum = zero
            if has_luminance:
                over_lum = one / fma(full_d, full_d, fma(full_u, full_u, c1))
            by_lum = full_d * over_lum
            store(scratch, to + TERM * line, fnma(full_d + full_d, by_lum, one))
            store(scratch, to + FACTOR * line, by_lum * over_lum * inverse)

            square_u, square_d = _pair(scratch, i + 2 * apart), _pair(scratch, i + 3 * apart)
            cov_ud = fnma(mean_u, mean_d, _pair(scratch, i + 4 * apart))
            var_u = fnma(mean_u, mean_u, square_u)
            var_d = fnma(mean_d, mean_d, square_d)
            total = (var_u + var_d) * half
            var_x, var_y = (total + cov_ud) * half, (total - cov_ud) * half
            least = (square_u + square_d) * splat(one, _LEAST)
            lesser = at_most(var_x, var_y)
            deviations = square_root(if_less(least, lesser, var_x * var_y, zero))
            over_contrast = one / (total + c2)
            over_structure = one / fma(c2, half, deviations)
            contrast = fnma(total - (deviations + deviations), over_contrast, one)
            structure = fnma(fnma(var_u - var_d, quarter, deviations), over_structure, one)
            store(scratch, to + (TERM + 1) * line, contrast)
            store(scratch, to + (TERM + 2) * line, structure)
            if gradients:
                store(scratch, to + (FACTOR + 1) * line, over_contrast * inverse)
                store(scratch, to + (FACTOR + 2) * line, over_structure * inverse * half)
                over_deviations = if_less(zero, deviations, one / deviations, zero)
                store(scratch, to + RATIO * line, var_y * over_deviations)
                if gradients == 2:
                    store(scratch, to + RATIOS_APART * line, cov_ud * over_deviations)

    return form_terms


def _terms_raiser(
    dtype: torch.dtype, is_apart: bool, is_weighted: bool, want_map: bool, has_gradient: bool
) -> Callable[[Job, int], None]:
    power, factor_of = _powers(dtype)
    real = STORAGE[dtype]

    @helper
    def raise_terms(job: Job, is_owned: int) -> None:
        """Leave the maps. Or add up the loss, and multiply the factors by its slopes."""
        scratch = scratch_of(job)
        at = job.at
        work, apart, line = at.work, at.work_size, at.line
        terms, factors = at.terms + TERM * line, at.terms + FACTOR * line
        losses = at.sums + (LOSS if is_owned else SUMS + LOSS) * line
        masses = losses + (MASS - LOSS) * line
        weights = at.weights if is_weighted else at.exists
        alpha, beta, gamma = (
            job.exponents.luminance,
            job.exponents.contrast,
            job.exponents.structure,
        )
        has_logarithms = _needs_logarithm(alpha) | _needs_logarithm(beta) | _needs_logarithm(gamma)
        lanes = lanes_of(scratch)
        for column in range(0, job.scored * lanes, TERMS_ABREAST * lanes):
            first = power(_several(scratch, terms + column), alpha)
            second = power(_several(scratch, terms + line + column), beta)
            third = power(_several(scratch, terms + 2 * line + column), gamma)
            weight = converted(_several(scratch, weights + column), real)
            if is_apart:
                by_first = factor_of(first.logarithm, has_logarithms)
                by_second = factor_of(second.logarithm, has_logarithms)
                by_third = factor_of(third.logarithm, has_logarithms)
                if want_map:
                    store(scratch, work + column, _widened(first.base * by_first))
                    store(scratch, work + apart + column, _widened(second.base * by_second))
                    store(scratch, work + 2 * apart + column, _widened(third.base * by_third))
                    continue
                of_second = converted(_several(scratch, weights + line + column), real)
                of_third = converted(_several(scratch, weights + 2 * line + column), real)
                by_first *= weight
                by_second *= of_second
                by_third *= of_third
                weight += of_second + of_third
                loss = fnma(first.base, by_first, fnma(second.base, by_second, weight))
                loss = fnma(third.base, by_third, loss)
            else:
                logarithms = first.logarithm + second.logarithm + third.logarithm
                shared = factor_of(logarithms, has_logarithms)
                if want_map:
                    product = shared * first.base * second.base * third.base
                    store(scratch, work + column, _widened(product))
                    continue
                shared *= weight
                by_first = shared * second.base * third.base
                by_second = shared * first.base * third.base
                by_third = shared * first.base * second.base
                loss = fnma(by_first, first.base, weight)
            add_widened(scratch, losses + column, loss * splat(loss, 0.5))
            if is_weighted:
                add_widened(scratch, masses + column, weight)
            if has_gradient:
                _multiply(scratch, factors + column, by_first * first.steepness)
                _multiply(scratch, factors + line + column, by_second * second.steepness)
                _multiply(scratch, factors + 2 * line + column, by_third * third.steepness)

    return raise_terms


@helper
def _multiply(scratch: Floats, index: int, factor: Vector) -> None:
    store(scratch, index, _several(scratch, index) * _widened(factor))


def _coefficients_former(want_y: bool) -> Callable[[Job], None]:
    @helper
    def form_coefficients(job: Job) -> None:
        scratch = scratch_of(job)
        at = job.at
        work, apart, line, terms = at.work, at.work_size, at.line, at.terms
        centre_u, centre_d = load(scratch, at.centre_u), load(scratch, at.centre_d)
        quarter, c1 = splat(scratch, 0.25), splat(scratch, 2 * job.c1)
        for column in range(0, job.scored * lanes_of(scratch), lanes_of(scratch)):
            i, kept = work + column, terms + column
            contrast = load(scratch, kept + (TERM + 1) * line)
            structure = load(scratch, kept + (TERM + 2) * line)
            by_lum = load(scratch, kept + FACTOR * line)
            by_contrast = load(scratch, kept + (FACTOR + 1) * line) * quarter
            by_covariance = load(scratch, kept + (FACTOR + 2) * line) * quarter
            by_deviations = fnma(by_covariance, structure, by_contrast)
            by_var_x = by_deviations * load(scratch, kept + RATIO * line)
            by_var_x = fnma(by_contrast, contrast, by_var_x)
            slope_u, slope_d = by_var_x + by_covariance, by_var_x - by_covariance

            mean_u, mean_d = load(scratch, i), load(scratch, i + apart)
            full_u, full_d = mean_u + centre_u, mean_d + centre_d
            base = fma(by_lum, fma(full_u, full_u - full_d, c1), slope_u * mean_u)
            store(scratch, i, slope_u)
            store(scratch, i + apart, slope_d)
            store(scratch, i + 2 * apart, fma(slope_d, mean_d, base))
            if want_y:
                for_y = by_deviations * load(scratch, kept + RATIOS_APART * line)
                base = fnma(by_lum, fma(full_u, full_u + full_d, c1), slope_u * mean_u)
                base = fma(for_y, mean_u - mean_d, base)
                store(scratch, i + 3 * apart, fnma(slope_d, mean_d, base))
                store(scratch, i + 4 * apart, for_y)

    return form_coefficients
