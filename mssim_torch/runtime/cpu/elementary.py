"""The logarithm, the exponential and the roots of vectors."""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import torch
from llvmlite import ir
from numba.extending import intrinsic

from mssim_torch.runtime.cpu.compiler import helper
from mssim_torch.runtime.cpu.emitting import (
    Builder,
    Typed,
    Typing,
    Value,
    VectorType,
    emit_call,
    emit_joined,
    emit_math,
    emit_shuffle,
    typed,
)
from mssim_torch.runtime.cpu.hints import Vector
from mssim_torch.runtime.cpu.processor import VECTOR_BYTES
from mssim_torch.runtime.cpu.simd import at_least, fma, fnma, if_less, splat, square_root

_LN2 = math.log(2)


@cache
def logarithm(dtype: torch.dtype) -> Callable[[Vector], Vector]:
    """By the series of 2·atanh((m - 1) / (m + 1)), with the mantissa m between √½ and √2."""
    highest_power = 21 if dtype == torch.float64 else 9  # the next term is below the rounding
    highest = 2 / highest_power
    coefficients = tuple(2 / k for k in range(highest_power - 2, 0, -2))

    @helper
    def log(v: Vector) -> Vector:
        one = splat(v, 1.0)
        exponent = _nearest_exponent(v)
        mantissa = v * _power_of_two(splat(v, 0.0) - exponent)
        ratio = (mantissa - one) / (mantissa + one)
        series = splat(v, highest)
        for coefficient in coefficients:
            series = fma(series, ratio * ratio, splat(v, coefficient))
        return fma(exponent, splat(v, _LN2), series * ratio)

    return log


@cache
def exponential(dtype: torch.dtype) -> Callable[[Vector, Vector], Vector]:
    """exp(v) - less, for a `less` of 0 or 1, by Taylor's series about a multiple of ln 2."""
    terms = 13 if dtype == torch.float64 else 7  # the next is below the rounding
    highest = 1 / math.factorial(terms)
    coefficients = tuple(1 / math.factorial(k) for k in range(terms - 1, 0, -1))
    limits = torch.finfo(dtype)
    rounding = 1.5 / limits.eps  # a sum with this has no digits after the point
    lowest = math.log(limits.tiny)
    largest = math.log(limits.max) - _LN2 / 2

    @helper
    def exp(v: Vector, less: Vector) -> Vector:
        v = at_least(v, splat(v, lowest))
        rounder = splat(v, rounding)
        whole = fma(v, splat(v, 1 / _LN2), rounder) - rounder
        rest = fnma(whole, splat(v, _LN2), v)
        series = splat(v, highest)
        for coefficient in coefficients:
            series = fma(series, rest, splat(v, coefficient))
        power = _power_of_two(whole)
        result = fma(series * rest, power, power - less)
        return if_less(splat(v, largest), v, splat(v, math.inf), result)

    return exp


def root_of(dtype: torch.dtype) -> Callable[[Vector], Vector]:
    """The square root of positive values. AVX-512's own of float64 is slower than its estimate."""

    @helper
    def by_inverse(values: Vector) -> Vector:
        return values * exact_inverse_root(values)

    return by_inverse if dtype == torch.float64 and VECTOR_BYTES == 64 else square_root


@helper
def exact_inverse_root(values: Vector) -> Vector:
    """1 / sqrt(values) of float64, to its last digits."""
    half_exact = _refined_inverse_root(values, _rough_inverse_root(values))
    return _refined_inverse_root(values, half_exact)


@helper
def _refined_inverse_root(values: Vector, rough: Vector) -> Vector:
    """A Newton step, which doubles the digits."""
    return rough * fnma(values * splat(values, 0.5), rough * rough, splat(values, 1.5))


@intrinsic
def _rough_inverse_root(_: Typing, a: VectorType) -> Typed:
    """To 14 bits at least, several times as fast as to all of float64's."""

    def emit_for_avx512(builder: Builder, a: Value) -> Value:
        name = "llvm.x86.avx512.rsqrt14.pd.512"
        every_lane = ir.IntType(8)(-1)
        parts = [emit_shuffle(builder, a, a, range(k, k + 8)) for k in range(0, a.type.count, 8)]
        roots = [emit_call(builder, name, part.type, part, part, every_lane) for part in parts]
        return emit_joined(builder, roots)

    def emit_in_float32(builder: Builder, a: Value) -> Value:
        narrow = ir.VectorType(ir.FloatType(), a.type.count)
        root = emit_math(builder, "sqrt", builder.fptrunc(a, narrow))
        return builder.fpext(builder.fdiv(narrow([1.0] * narrow.count), root), a.type)

    return typed(a(a), emit_for_avx512 if VECTOR_BYTES == 64 else emit_in_float32)


class _Encoding(NamedTuple):
    """How a vector's floats are stored."""

    integers: ir.VectorType  # of the same width
    mantissa_bits: int
    exponent_bias: int

    def each(self, value: int) -> Value:
        return self.integers([value] * self.integers.count)


def _encoding_of(vector: VectorType) -> _Encoding:
    integers = ir.VectorType(ir.IntType(vector.dtype.bitwidth), vector.lanes)
    if vector.dtype.bitwidth == 64:
        return _Encoding(integers, mantissa_bits=52, exponent_bias=1023)
    return _Encoding(integers, mantissa_bits=23, exponent_bias=127)


@intrinsic
def _nearest_exponent(_: Typing, a: VectorType) -> Typed:
    """log2 of positive values, rounded."""
    code = _encoding_of(a)
    bits_of_root_half = (code.exponent_bias - 1) << code.mantissa_bits
    bits_of_root_half += round((2**0.5 - 1) * 2**code.mantissa_bits)

    def emit(builder: Builder, a: Value) -> Value:
        above = builder.sub(builder.bitcast(a, code.integers), code.each(bits_of_root_half))
        return builder.sitofp(builder.ashr(above, code.each(code.mantissa_bits)), a.type)

    return typed(a(a), emit)


@intrinsic
def _power_of_two(_: Typing, a: VectorType) -> Typed:
    """2 to a whole power within the range of normal numbers."""
    code = _encoding_of(a)

    def emit(builder: Builder, a: Value) -> Value:
        biased = builder.add(builder.fptosi(a, code.integers), code.each(code.exponent_bias))
        return builder.bitcast(builder.shl(biased, code.each(code.mantissa_bits)), a.type)

    return typed(a(a), emit)
