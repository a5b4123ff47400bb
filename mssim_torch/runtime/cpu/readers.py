"""Read rows of a tensor of any dtype and strides as float32 or float64, and write them.

A small function is compiled for each dtype and step between columns, and a `View` holds its
address. So a kernel is compiled once for all of its inputs' dtypes.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic
from torch import Tensor

from mssim_torch.runtime.cpu.compiler import c_function, call, helper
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
    emit_masked_store,
    emit_shuffle,
    typed,
)
from mssim_torch.runtime.cpu.hints import Address, Floats
from mssim_torch.runtime.cpu.processor import VECTOR_BYTES
from mssim_torch.runtime.cpu.simd import array_at, lanes_of
from mssim_torch.runtime.tensors import volume_strides

# How each dtype lies in memory. Numba has no 16-bit floats, so those are decoded from integers.
STORAGE: dict[torch.dtype, type[np.number]] = {
    torch.float32: np.float32,
    torch.float64: np.float64,
    torch.float16: np.uint16,
    torch.bfloat16: np.uint16,
    torch.uint16: np.uint16,
    torch.uint8: np.uint8,
    torch.bool: np.uint8,
}
_PLAIN, _FLOAT16, _BFLOAT16 = range(3)
MOST_INTERLEAVED = 4  # channels that are read by vectors if they come last: enough for RGBA


class View(NamedTuple):
    """A tensor with the axes `(N, C, D, H, W)`. Those of length 1 broadcast."""

    address: Address = 0
    present: bool = False
    reader: Address = 0
    itemsize: int = 0
    extent: int = 0  # the elements from its first to its last
    # The strides, in elements:
    image: int = 0
    channel: int = 0
    slice: int = 0
    row: int = 0
    column: int = 0


def view_of(tensor: Tensor | None, working: torch.dtype) -> View:
    """For tensors of this layout, with a reader that gives values of the `working` dtype."""
    if tensor is None:
        return View()
    return view_like(tensor.shape, tensor.stride(), tensor.dtype, working)


def view_like(
    shape: Sequence[int], strides: Sequence[int], dtype: torch.dtype, working: torch.dtype
) -> View:
    """The launcher fills in its address."""
    image, channel, slice_, row, column = volume_strides(shape, strides)
    return View(
        present=True,
        reader=reader(dtype, working, vector_step(column)),
        itemsize=dtype.itemsize,
        extent=1 + sum((size - 1) * stride for size, stride in zip(shape, strides, strict=True)),
        image=image,
        channel=channel,
        slice=slice_,
        row=row,
        column=column,
    )


@helper
def plane_index(view: View, image: int, channel: int) -> int:
    return image * view.image + channel * view.channel


@helper
def copy_rows(
    copier: Address,
    view: View,
    at: int,
    rows: int,
    count: int,
    scratch: Floats,
    to: int,
    pitch: int,
) -> None:
    """Call a reader or a writer, for `rows` rows of `count` pixels.

    In the view they start at the element `at`. In scratch they start at `to`, and lie `pitch`
    apart.
    """
    call(copier, (view, at, rows, count, np.int64(scratch.ctypes.data), scratch.size, to, pitch))


def vector_step(step: int) -> int:
    """The step between columns that a reader is compiled for. 0 takes one pixel at a time."""
    return step if step <= MOST_INTERLEAVED else 0


@cache
def reader(dtype: torch.dtype, working: torch.dtype, step: int) -> Address:
    """A function for `copy_rows` that copies from a view into scratch."""
    stored = STORAGE[dtype]
    real = STORAGE[working]
    encoding = {torch.float16: _FLOAT16, torch.bfloat16: _BFLOAT16}.get(dtype, _PLAIN)

    def read(
        view: View, at: int, rows: int, count: int, memory: Address, size: int, to: int, pitch: int
    ) -> None:
        """A row's last vector overlaps the one before. What no vector can take goes singly."""
        source = array_at(view.address, view.extent, stored)
        scratch = array_at(memory, size, real)
        lanes = lanes_of(scratch)
        column_stride, row_stride = view.column, view.row
        for _ in range(rows):
            # A vector's load reaches the channels after its last pixel, if the tensor has them.
            in_vectors = count - (at + count * step > source.size) if step else 0
            in_vectors = in_vectors if in_vectors >= lanes else 0
            last = in_vectors - lanes
            for i in range(0, last, lanes):
                _read(source, at + i * step, scratch, to + i, encoding, step)
            if in_vectors:
                _read(source, at + last * step, scratch, to + last, encoding, step)
            for i in range(in_vectors, count):
                _read(source, at + i * column_stride, scratch, to + i, encoding, 0)
            at += row_stride
            to += pitch

    return c_function(read, dtype, working, step)


@cache
def writer(dtype: torch.dtype, working: torch.dtype, step: int) -> Address:
    """A function for `copy_rows` that copies from scratch into a view of float32 or float64."""
    stored = STORAGE[dtype]
    real = STORAGE[working]
    apart = max(step, 1)
    # Without AVX-512, a masked store is slower than its pixels one by one.
    is_by_vectors = step == 1 or (step > 1 and VECTOR_BYTES == 64)

    def write(
        view: View, at: int, rows: int, count: int, memory: Address, size: int, to: int, pitch: int
    ) -> None:
        """It cuts a row up as a reader does."""
        target = array_at(view.address, view.extent, stored)
        scratch = array_at(memory, size, real)
        lanes = lanes_of(scratch)
        column_stride = step if step else view.column
        row_stride = view.row
        in_vectors = count if is_by_vectors and count >= lanes else 0
        last = in_vectors - lanes
        for _ in range(rows):
            for i in range(0, last, lanes):
                _write(scratch, to + i, target, at + i * apart, apart)
            if in_vectors:
                _write(scratch, to + last, target, at + last * apart, apart)
            for i in range(in_vectors, count):
                # An unsigned index spares Numba its test for a negative one.
                target[np.uint64(at + i * column_stride)] = scratch[np.uint64(to + i)]
            at += row_stride
            to += pitch

    return c_function(write, dtype, working, step)


@intrinsic(prefer_literal=True)
def _read(
    _: Typing,
    source: types.Array,
    at: types.Integer,
    target: types.Array,
    to: types.Integer,
    encoding: types.Literal,
    step: types.Literal,
) -> Typed:
    """Convert a vector of elements that lie `step` apart, or with a step of 0, a single one."""
    apart = step.literal_value
    lanes = VectorType(target.dtype).lanes if apart else 1

    def emit(
        builder: Builder, source: Memory, at: Value, target: Memory, to: Value, *_: Value
    ) -> None:
        raw = source.load(at, lanes * max(apart, 1))
        picked = emit_shuffle(builder, raw, raw, [lane * apart for lane in range(lanes)])
        wanted = ir.VectorType(target.element, lanes)
        target.store(to, _emit_converted(builder, picked, encoding.literal_value, wanted))

    return typed(types.void(source, types.int64, target, types.int64, encoding, step), emit)


@intrinsic(prefer_literal=True)
def _write(
    _: Typing,
    source: types.Array,
    at: types.Integer,
    target: types.Array,
    to: types.Integer,
    step: types.Literal,
) -> Typed:
    """Spread a vector to elements `step` apart, and touch none between them."""
    apart = step.literal_value

    def emit(
        builder: Builder, source: Memory, at: Value, target: Memory, to: Value, _: Value
    ) -> None:
        lanes = source.lanes
        wanted = ir.VectorType(target.element, lanes)
        vector = _emit_converted(builder, source.load(at, lanes), _PLAIN, wanted)
        for first in range(0, lanes * apart, lanes):
            places = range(first, first + lanes)
            spread = emit_shuffle(builder, vector, vector, (place // apart for place in places))
            keep = ir.VectorType(I1, lanes)([place % apart == 0 for place in places])
            pointer = target.pointer(builder.add(to, I64(first)), lanes, I64(lanes - apart + 1))
            emit_masked_store(builder, spread, pointer, keep)

    return typed(types.void(source, types.int64, target, types.int64, step), emit)


def _emit_converted(builder: Builder, raw: Value, encoding: int, wanted: ir.VectorType) -> Value:
    """Stored values as floats of the wanted width."""
    lanes = raw.type.count
    if isinstance(raw.type.element, ir.IntType):
        bits = builder.zext(raw, ir.VectorType(I32, lanes))
        floats = ir.VectorType(ir.FloatType(), lanes)
        if encoding == _FLOAT16:
            raw = _emit_from_float16(builder, bits, floats)
        elif encoding == _BFLOAT16:  # the upper half of a float32
            raw = builder.bitcast(builder.shl(bits, bits.type([16] * lanes)), floats)
        else:
            raw = builder.sitofp(bits, floats)
    if raw.type == wanted:
        return raw
    resize = builder.fpext if wanted.element == ir.DoubleType() else builder.fptrunc
    return resize(raw, wanted)


def _emit_from_float16(builder: Builder, bits: Value, floats: ir.VectorType) -> Value:
    """With integer operations, which every processor has."""

    def each(value: float, kind: ir.VectorType = bits.type) -> Value:
        return kind([value] * kind.count)

    size = builder.and_(bits, each(0x7FFF))
    # The exponent's bias grows from 15 to 127. Infinity and NaN keep an exponent of all ones.
    is_special = builder.icmp_unsigned(">=", size, each(0x7C00))
    rebias = builder.select(is_special, each(224 << 23), each(112 << 23))
    normal = builder.add(builder.shl(size, each(13)), rebias)
    denormal = builder.fmul(builder.sitofp(size, floats), each(2.0**-24, floats))
    is_denormal = builder.icmp_unsigned("<", size, each(0x400))
    size = builder.select(is_denormal, builder.bitcast(denormal, bits.type), normal)
    sign = builder.shl(builder.and_(bits, each(0x8000)), each(16))
    return builder.bitcast(builder.or_(size, sign), floats)
