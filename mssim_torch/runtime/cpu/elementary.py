"""The logarithm and the exponential of vectors, to the precision of their dtype."""

import math
from functools import cache
from typing import Any

import torch

from mssim_torch.runtime.cpu.compiler import helper
from mssim_torch.runtime.cpu.simd import (
    at_least,
    fma,
    fnma,
    if_less,
    nearest_exponent,
    power_of_two,
    splat,
)

_LN2 = math.log(2)


@cache
def logarithm(dtype: torch.dtype) -> Any:
    """By the series of 2·atanh((m - 1) / (m + 1)), with the mantissa m between √½ and √2."""
    highest, *others = (2 / k for k in range(21 if dtype == torch.float64 else 9, 0, -2))
    coefficients = tuple(others)

    @helper
    def log(v: Any) -> Any:
        exponent, one = nearest_exponent(v), splat(v, 1.0)
        mantissa = v * power_of_two(splat(v, 0.0) - exponent)
        s, series = (mantissa - one) / (mantissa + one), splat(v, highest)
        for coefficient in coefficients:
            series = fma(series, s * s, splat(v, coefficient))
        return fma(exponent, splat(v, _LN2), series * s)

    return log


@cache
def exponential(dtype: torch.dtype) -> Any:
    """exp(v) - less, for a `less` of 0 or 1, by Taylor's series about a multiple of ln 2."""
    terms, facts = 13 if dtype == torch.float64 else 7, torch.finfo(dtype)
    highest, *others = (1 / math.factorial(k) for k in range(terms, 0, -1))
    coefficients, rounding = tuple(others), 1.5 / facts.eps
    lowest, largest = math.log(facts.tiny), math.log(facts.max) - _LN2 / 2

    @helper
    def exp(v: Any, less: Any) -> Any:
        v, rounder = at_least(v, splat(v, lowest)), splat(v, rounding)
        whole = fma(v, splat(v, 1 / _LN2), rounder) - rounder
        rest, series = fnma(whole, splat(v, _LN2), v), splat(v, highest)
        for coefficient in coefficients:
            series = fma(series, rest, splat(v, coefficient))
        power = power_of_two(whole)
        result = fma(series * rest, power, power - less)
        return if_less(splat(v, largest), v, splat(v, math.inf), result)

    return exp
