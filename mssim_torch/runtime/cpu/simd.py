"""A SIMD vector type for Numba, so that kernels say exactly what runs in registers.

Vectors support `+ - * /` and the functions here. Memory is a flat array and an index:

    for i in range(0, size, lanes_of(x)):
        store(out, i, fma(load(x, i), splat(x, 2.0), load(y, i)))  # out = 2·x + y

`emitting.py` explains how these functions are written.
"""

import math
import operator
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import NamedTuple

import torch
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic, lower_builtin, type_callable

from mssim_torch.runtime.cpu.compiler import Vector, helper
from mssim_torch.runtime.cpu.emitting import (
    I1,
    I32,
    I64,
    Builder,
    Memory,
    Typed,
    Typing,
    Value,
    VectorType,
    emit_call,
    emit_joined,
    emit_masked_load,
    emit_masked_store,
    emit_math,
    emit_prefetch,
    emit_shuffle,
    emit_splat,
    typed,
)
from mssim_torch.runtime.cpu.processor import ABREAST, VECTOR_BYTES


def _define_operator(function: Callable[..., object], instruction: str) -> None:
    def result_type(a: types.Type, b: types.Type) -> VectorType | None:
        return a if isinstance(a, VectorType) and a == b else None

    def emit(_: BaseContext, builder: Builder, __: Signature, operands: Sequence[Value]) -> Value:
        return getattr(builder, instruction)(*operands)

    type_callable(function)(lambda _: result_type)
    lower_builtin(function, VectorType, VectorType)(emit)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define_operator(getattr(operator, _name), _instruction)
    _define_operator(getattr(operator, "i" + _name), _instruction)


# Memory


@intrinsic
def array_at(_: Typing, address: types.Integer, size: types.Integer, dtype: types.DType) -> Typed:
    """The flat array of `size` elements at `address`. Unlike `carray`, it needs no runtime."""
    kind = types.Array(dtype.dtype, 1, "C")

    def emit(context: BaseContext, builder: Builder, _: Signature, given: Sequence[Value]) -> Value:
        address, size, _dtype = given
        data = builder.inttoptr(address, context.get_data_type(kind.dtype).as_pointer())
        return _emit_array(context, builder, kind, data, size)

    return kind(types.int64, types.int64, dtype), emit


@intrinsic(prefer_literal=True)
def local_vectors(_: Typing, like: types.Array, count: types.Literal) -> Typed:
    """An array on the stack for so many vectors. LLVM keeps it in registers where it can."""
    size = count.literal_value * VectorType(like.dtype).lanes

    def emit(context: BaseContext, builder: Builder, *_: object) -> Value:
        element = context.get_data_type(like.dtype)
        room = cgutils.alloca_once(builder, ir.ArrayType(element, size))
        room.align = VECTOR_BYTES
        data = builder.bitcast(room, element.as_pointer())
        return _emit_array(context, builder, like, data, I64(size))

    return like(like, count), emit


def _emit_array(
    context: BaseContext, builder: Builder, kind: types.Array, data: Value, size: Value
) -> Value:
    array = context.make_array(kind)(context, builder)
    itemsize = I64(context.get_abi_sizeof(context.get_data_type(kind.dtype)))
    context.populate_array(
        array, data=data, shape=[size], strides=[itemsize], itemsize=itemsize, meminfo=None
    )
    return array._getvalue()


@intrinsic
def lanes_of(_: Typing, array: types.Array) -> Typed:
    """How many of its elements a vector holds. LLVM sees a constant."""
    return typed(types.int64(array), lambda _, array: I64(array.lanes))


@intrinsic
def prefetch(_: Typing, address: types.Integer) -> Typed:
    return typed(types.void(types.int64), emit_prefetch)


@intrinsic
def load(_: Typing, array: types.Array, index: types.Integer) -> Typed:
    return _typed_load(array, VectorType(array.dtype))


@intrinsic
def load_abreast(_: Typing, array: types.Array, index: types.Integer) -> Typed:
    """ABREAST vectors as one."""
    return _typed_load(array, VectorType(array.dtype, ABREAST))


@intrinsic(prefer_literal=True)
def load_several(
    _: Typing, array: types.Array, index: types.Integer, count: types.Literal
) -> Typed:
    """So many vectors as one."""
    vector = VectorType(array.dtype, count.literal_value)
    signature = vector(array, types.int64, count)
    return typed(signature, lambda _, array, at, __: array.load(at, vector.lanes))


def _typed_load(array: types.Array, vector: VectorType) -> Typed:
    return typed(vector(array, types.int64), lambda _, array, at: array.load(at, vector.lanes))


@intrinsic
def store(_: Typing, array: types.Array, index: types.Integer, vector: VectorType) -> Typed:
    signature = types.void(array, types.int64, VectorType(array.dtype, vector.registers))
    return typed(signature, lambda _, array, index, vector: array.store(index, vector))


@intrinsic
def fill(
    _: Typing, array: types.Array, start: types.Integer, stop: types.Integer, vector: VectorType
) -> Typed:
    """Store whole vectors, from `start` until `stop` is passed."""

    def emit(builder: Builder, array: Memory, start: Value, stop: Value, vector: Value) -> None:
        with cgutils.for_range_slice(builder, start, stop, I64(array.lanes)) as (index, _):
            array.store(index, vector)
            # An empty barrier, or LLVM calls memset for what is mostly a single vector.
            builder.asm(ir.FunctionType(ir.VoidType(), []), "", "", [], side_effect=True)

    return typed(types.void(array, types.int64, types.int64, VectorType(array.dtype)), emit)


@intrinsic
def load_first(_: Typing, array: types.Array, index: types.Integer, count: types.Integer) -> Typed:
    """Load the first `count` lanes, and fill any others with zeros."""

    def emit(builder: Builder, array: Memory, index: Value, count: Value) -> Value:
        kind = ir.VectorType(array.element, array.lanes)
        result = cgutils.alloca_once(builder, kind)
        is_whole = builder.icmp_signed(">=", count, I64(array.lanes))
        with builder.if_else(is_whole, likely=True) as (whole, part):
            with whole:
                builder.store(array.load(index, array.lanes), result)
            with part:
                keep = _emit_first_lanes(builder, count, array.lanes)
                pointer = array.pointer(index, array.lanes, touched=count)
                builder.store(emit_masked_load(builder, kind, pointer, keep), result)
        return builder.load(result)

    return typed(VectorType(array.dtype)(array, types.int64, types.int64), emit)


@intrinsic
def store_first(
    _: Typing, array: types.Array, index: types.Integer, vector: VectorType, count: types.Integer
) -> Typed:
    """Store the first `count` lanes, or all of them if there are no more."""

    lanes = vector.lanes

    def emit(builder: Builder, array: Memory, index: Value, vector: Value, count: Value) -> None:
        is_whole = builder.icmp_signed(">=", count, I64(lanes))
        with builder.if_else(is_whole, likely=True) as (whole, part):
            with whole:
                array.store(index, vector)
            with part:
                keep = _emit_first_lanes(builder, count, lanes)
                pointer = array.pointer(index, lanes, touched=count)
                emit_masked_store(builder, vector, pointer, keep)

    stored = VectorType(array.dtype, vector.registers)
    return typed(types.void(array, types.int64, stored, types.int64), emit)


def _emit_first_lanes(builder: Builder, count: Value, lanes: int) -> Value:
    """A mask that is true in the first `count` lanes."""
    limit = emit_splat(builder, builder.trunc(count, I32), lanes)
    return builder.icmp_signed("<", limit.type(list(range(lanes))), limit)


@intrinsic
def add_widened(_: Typing, array: types.Array, index: types.Integer, vector: VectorType) -> Typed:
    """Add a vector's lanes to as many elements of a float64 array."""

    def emit(builder: Builder, array: Memory, index: Value, vector: Value) -> None:
        before = array.load(index, vector.type.count)
        array.store(index, builder.fadd(before, _emit_float64(builder, vector)))

    return typed(types.void(array, types.int64, vector), emit)


def _emit_float64(builder: Builder, vector: Value) -> Value:
    """LLVM's builder passes a value on unchanged if it has the wanted type."""
    return builder.fpext(vector, ir.VectorType(ir.DoubleType(), vector.type.count))


# Moving values between lanes


@intrinsic
def splat(_: Typing, like: VectorType | types.Array, value: types.Number) -> Typed:
    """`value` in every lane of a vector like `like`, or like one loaded from it."""
    vector = like if isinstance(like, VectorType) else VectorType(like.dtype)

    def emit(builder: Builder, _: object, value: Value) -> Value:
        return emit_splat(builder, value, vector.lanes)

    return typed(vector(like, like.dtype), emit)


@intrinsic(prefer_literal=True)
def abreast(_: Typing, a: VectorType, count: types.Literal) -> Typed:
    """So many copies of a vector as one."""

    def emit(builder: Builder, a: Value, _: Value) -> Value:
        return emit_shuffle(builder, a, a, [*range(a.type.count)] * count.literal_value)

    return typed(VectorType(a.dtype, count.literal_value)(a, count), emit)


@intrinsic
def pair_sums(_: Typing, a: VectorType, b: VectorType) -> Typed:
    """The sums of adjacent lanes: those of `a`, then those of `b`."""

    def emit(builder: Builder, a: Value, b: Value) -> Value:
        even = emit_shuffle(builder, a, b, range(0, 2 * a.type.count, 2))
        odd = emit_shuffle(builder, a, b, range(1, 2 * a.type.count, 2))
        return builder.fadd(even, odd)

    return typed(a(a, a), emit)


@intrinsic
def doubled(_: Typing, a: VectorType) -> Typed:
    """Each lane twice, which makes two vectors."""

    def emit(builder: Builder, a: Value) -> Value:
        lanes = a.type.count
        first = emit_shuffle(builder, a, a, (i // 2 for i in range(lanes)))
        second = emit_shuffle(builder, a, a, (i // 2 for i in range(lanes, 2 * lanes)))
        return cgutils.pack_array(builder, [first, second])

    return typed(types.UniTuple(a, 2)(a), emit)


@intrinsic
def lane_sum(_: Typing, a: VectorType) -> Typed:
    """The sum of the lanes, in float64 and in a fixed order."""

    def emit(builder: Builder, a: Value) -> Value:
        return _emit_across_lanes(builder, _emit_float64(builder, a), builder.fadd)

    return typed(types.float64(a), emit)


@intrinsic
def lane_min(_: Typing, a: VectorType) -> Typed:
    """As float64. No lane may be NaN."""
    return typed(types.float64(a), partial(_emit_extreme_lane, "<"))


@intrinsic
def lane_max(_: Typing, a: VectorType) -> Typed:
    """As float64. No lane may be NaN."""
    return typed(types.float64(a), partial(_emit_extreme_lane, ">"))


def _emit_extreme_lane(comparison: str, builder: Builder, vector: Value) -> Value:
    def winners(first: Value, second: Value) -> Value:
        return builder.select(builder.fcmp_ordered(comparison, first, second), first, second)

    return builder.fpext(_emit_across_lanes(builder, vector, winners), ir.DoubleType())


def _emit_across_lanes(
    builder: Builder, vector: Value, combine: Callable[[Value, Value], Value]
) -> Value:
    """Combine a vector's halves until one lane is left, and return that."""
    lanes = vector.type.count
    while lanes > 1:
        lanes //= 2
        low = emit_shuffle(builder, vector, vector, range(lanes))
        high = emit_shuffle(builder, vector, vector, range(lanes, 2 * lanes))
        vector = combine(low, high)
    return builder.extract_element(vector, I32(0))


# Arithmetic within each lane


@intrinsic
def fma(_: Typing, a: VectorType, b: VectorType, c: VectorType) -> Typed:
    """a · b + c."""
    return typed(a(a, a, a), lambda builder, a, b, c: emit_math(builder, "fmuladd", a, b, c))


@intrinsic
def fnma(_: Typing, a: VectorType, b: VectorType, c: VectorType) -> Typed:
    """c - a · b."""

    def emit(builder: Builder, a: Value, b: Value, c: Value) -> Value:
        return emit_math(builder, "fmuladd", builder.fneg(a), b, c)

    return typed(a(a, a, a), emit)


@intrinsic
def converted(_: Typing, a: VectorType, dtype: types.DType) -> Typed:
    """The same lanes as float32 or float64. They must fill whole registers."""
    result = VectorType(dtype.dtype, a.registers * dtype.dtype.bitwidth // a.dtype.bitwidth)

    def emit(builder: Builder, a: Value, _: Value) -> Value:
        if result.dtype == types.float64:
            return _emit_float64(builder, a)
        return builder.fptrunc(a, ir.VectorType(ir.FloatType(), result.lanes))

    return typed(result(a, dtype), emit)


@intrinsic
def absolute(_: Typing, a: VectorType) -> Typed:
    return typed(a(a), lambda builder, a: emit_math(builder, "fabs", a))


@intrinsic
def square_root(_: Typing, a: VectorType) -> Typed:
    return typed(a(a), lambda builder, a: emit_math(builder, "sqrt", a))


@intrinsic
def if_less(
    _: Typing, a: VectorType, b: VectorType, then: VectorType, otherwise: VectorType
) -> Typed:
    """For each lane, `then` if a < b. A NaN in either gives `otherwise`."""

    def emit(builder: Builder, a: Value, b: Value, then: Value, otherwise: Value) -> Value:
        return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)

    return typed(a(a, a, a, a), emit)


@helper
def masked(values: Vector, mask: Vector) -> Vector:
    """The values where `mask` is 1, and 0 where it is 0, even in place of NaN.

    Without the product, LLVM would store the result by a masked store, which is slow with AVX2.
    """
    zero = splat(mask, 0.0)
    return if_less(zero, mask, values * mask, zero)


@helper
def at_least(values: Vector, least: Vector) -> Vector:
    """The larger in each lane. A NaN in `values` stays, and one in `least` is passed over."""
    return if_less(values, least, least, values)


@helper
def at_most(values: Vector, most: Vector) -> Vector:
    """The smaller in each lane, with NaN treated as by `at_least`."""
    return if_less(most, values, most, values)


# Comparisons of vectors as the bits of an integer, to count lanes or to visit a few of them.


@intrinsic
def lanes_below(_: Typing, a: VectorType, b: VectorType) -> Typed:
    """Bit i says whether lane i of `a` is below that of `b`."""

    def emit(builder: Builder, a: Value, b: Value) -> Value:
        bits = builder.bitcast(builder.fcmp_ordered("<", a, b), ir.IntType(a.type.count))
        return builder.zext(bits, I64)

    return typed(types.int64(a, a), emit)


@intrinsic
def bit_count(_: Typing, bits: types.Integer) -> Typed:
    return typed(types.int64(types.int64), lambda builder, bits: builder.ctpop(bits))


@intrinsic
def lowest_bit(_: Typing, bits: types.Integer) -> Typed:
    """The place of the lowest bit that is set."""
    return typed(types.int64(types.int64), lambda builder, bits: builder.cttz(bits, I1(0)))


# The logarithm, the exponential and the roots of vectors.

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
