"""Read rows of a tensor of any dtype and strides as float32 or float64, and write them."""

from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from torch import Tensor

from mssim_torch.runtime.cpu.compiler import c_function, helper
from mssim_torch.runtime.cpu.jobs import record_of
from mssim_torch.runtime.cpu.simd import (
    I32,
    I64,
    Vector,
    array_at,
    emit_masked_store,
    emit_pointer,
    emit_shuffle,
    lanes_of,
)
from mssim_torch.runtime.tensors import volume_strides

# Numba has no 16-bit floats, so they are read as integers and decoded.
STORAGE: dict[torch.dtype, Any] = {
    torch.float32: np.float32,
    torch.float64: np.float64,
    torch.float16: np.uint16,
    torch.bfloat16: np.uint16,
    torch.uint16: np.uint16,
    torch.uint8: np.uint8,
    torch.bool: np.uint8,
}
_PLAIN, _HALF, _BRAIN = 0, 1, 2
MOST_INTERLEAVED = 4


class View(NamedTuple):
    """A tensor with the axes `(N, C, D, H, W)`. Those of length 1 broadcast."""

    address: int = 0
    present: bool = False
    reader: int = 0
    itemsize: int = 0
    extent: int = 0  # in elements, as are the strides
    image: int = 0
    channel: int = 0
    slice: int = 0
    row: int = 0
    column: int = 0


_ABSENT = View()


# A tensor but for its address: its shape, strides and dtype.
Layout = tuple[torch.Size, tuple[int, ...], torch.dtype]


def view_of(tensor: Tensor | None, working: torch.dtype) -> View:
    if tensor is None:
        return _ABSENT
    return View(
        tensor.data_ptr(), *view_like((tensor.shape, tensor.stride(), tensor.dtype), working)[1:]
    )


@lru_cache(maxsize=1024)
def view_like(layout: Layout | None, working: torch.dtype) -> View:
    """A view that still lacks its address."""
    if layout is None:
        return _ABSENT
    shape, strides, dtype = layout
    extent = 1 + sum((size - 1) * stride for size, stride in zip(shape, strides, strict=True))
    steps = volume_strides(shape, strides)
    return View(
        0, True, reader(dtype, working, vector_step(steps[4])), dtype.itemsize, extent, *steps
    )


@helper
def plane_index(view: Any, image: int, channel: int) -> int:
    return image * view.image + channel * view.channel


def _emit_half(builder: Any, bits: Any, floats: Any) -> Any:
    """Decode float16 with integer operations, which every processor has."""

    def each(value: float, kind: Any = bits.type) -> Any:
        return kind([value] * kind.count)

    size = builder.and_(bits, each(0x7FFF))
    special = builder.icmp_unsigned(">=", size, each(0x7C00))
    rebias = builder.select(special, each(224 << 23), each(112 << 23))
    normal = builder.add(builder.shl(size, each(13)), rebias)
    tiny = builder.fmul(builder.sitofp(size, floats), each(2.0**-24, floats))
    is_tiny = builder.icmp_unsigned("<", size, each(0x400))
    size = builder.select(is_tiny, builder.bitcast(tiny, bits.type), normal)
    sign = builder.shl(builder.and_(bits, each(0x8000)), each(16))
    return builder.bitcast(builder.or_(size, sign), floats)


def _emit_convert(builder: Any, raw: Any, encoding: int, wanted: Any) -> Any:
    lanes = raw.type.count
    if isinstance(raw.type.element, ir.IntType):
        bits = builder.zext(raw, ir.VectorType(I32, lanes))
        floats = ir.VectorType(ir.FloatType(), lanes)
        if encoding == _HALF:
            raw = _emit_half(builder, bits, floats)
        elif encoding == _BRAIN:
            raw = builder.bitcast(builder.shl(bits, bits.type([16] * lanes)), floats)
        else:
            raw = builder.sitofp(bits, floats)
    if raw.type == wanted:
        return raw
    return (builder.fpext if wanted.element == ir.DoubleType() else builder.fptrunc)(raw, wanted)


@intrinsic(prefer_literal=True)
def _read(typing: Any, source: Any, at: Any, target: Any, to: Any, encoding: Any, step: Any) -> Any:
    """Convert a vector of elements that lie `step` apart, or with a step of 0, a single one."""
    lanes = Vector(target.dtype).lanes if step.literal_value else 1
    picks = [lane * step.literal_value for lane in range(lanes)]
    span = lanes * max(step.literal_value, 1)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        raw = builder.load(emit_pointer(context, builder, source, args[0], args[1], span), align=1)
        wanted = ir.VectorType(context.get_data_type(target.dtype), lanes)
        picked = emit_shuffle(builder, raw, raw, picks)
        value = _emit_convert(builder, picked, encoding.literal_value, wanted)
        builder.store(value, emit_pointer(context, builder, target, args[2], args[3], lanes), 1)

    return types.void(source, types.int64, target, types.int64, encoding, step), emit


@intrinsic(prefer_literal=True)
def _write(typing: Any, source: Any, at: Any, target: Any, to: Any, step: Any) -> Any:
    """Spread a vector to elements `step` apart, and touch none between them."""
    lanes, apart = Vector(source.dtype).lanes, step.literal_value

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        value = builder.load(
            emit_pointer(context, builder, source, args[0], args[1], lanes), align=1
        )
        for first in range(0, lanes * apart, lanes):
            places, index = range(first, first + lanes), builder.add(args[3], I64(first))
            spread = emit_shuffle(builder, value, value, (place // apart for place in places))
            keep = ir.VectorType(ir.IntType(1), lanes)([place % apart == 0 for place in places])
            pointer = emit_pointer(
                context, builder, target, args[2], index, lanes, I64(lanes - apart + 1)
            )
            emit_masked_store(builder, spread, pointer, keep)

    return types.void(source, types.int64, target, types.int64, step), emit


def vector_step(step: int) -> int:
    """The step between columns that a reader is compiled for: that of few interleaved channels."""
    return step if step <= MOST_INTERLEAVED else 0


@cache
def reader(dtype: torch.dtype, working: torch.dtype, step: int) -> int:
    """The address of a function that copies some rows of a view, `count` long, into scratch."""
    stored, real = STORAGE[dtype], STORAGE[working]
    encoding = {torch.float16: _HALF, torch.bfloat16: _BRAIN}.get(dtype, _PLAIN)

    def read(
        view: Any, at: int, rows: int, count: int, memory: int, size: int, to: int, pitch: int
    ) -> None:
        source, scratch = array_at(view.address, view.extent, stored), array_at(memory, size, real)
        lanes, column, stride = lanes_of(scratch), view.column, view.row
        for _ in range(rows):
            # A vector's load reaches the channels after its last pixel, if the tensor has them.
            fast = count - (at + count * step > source.size) if step else 0
            fast = fast if fast >= lanes else 0
            for i in range(0, fast - lanes, lanes):
                _read(source, at + i * step, scratch, to + i, encoding, step)
            if fast:
                _read(
                    source, at + (fast - lanes) * step, scratch, to + fast - lanes, encoding, step
                )
            for i in range(fast, count):
                _read(source, at + i * column, scratch, to + i, encoding, 0)
            at, to = at + stride, to + pitch

    return c_function(read, dtype, working, step, view=record_of(View))


@cache
def writer(dtype: torch.dtype, step: int) -> int:
    """The address of a function like a reader's that copies the other way, in one dtype."""
    real, apart = STORAGE[dtype], max(step, 1)

    def write(
        view: Any, at: int, rows: int, count: int, memory: int, size: int, to: int, pitch: int
    ) -> None:
        target, scratch = array_at(view.address, view.extent, real), array_at(memory, size, real)
        lanes, column, stride = lanes_of(scratch), view.column, view.row
        fast = count if step and count >= lanes else 0
        for _ in range(rows):
            for i in range(0, fast - lanes, lanes):
                _write(scratch, to + i, target, at + i * apart, apart)
            if fast:
                _write(scratch, to + fast - lanes, target, at + (fast - lanes) * apart, apart)
            for i in range(fast, count):
                target[at + i * column] = scratch[to + i]
            at, to = at + stride, to + pitch

    return c_function(write, dtype, step, view=record_of(View))
