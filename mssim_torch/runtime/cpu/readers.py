"""Read rows of a tensor of any dtype and strides as float32 or float64."""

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
from mssim_torch.runtime.cpu.simd import I32, Vector, array_at, emit_pointer, lanes_of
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


def view_of(tensor: Tensor | None, working: torch.dtype) -> View:
    if tensor is None:
        return _ABSENT
    return View(
        tensor.data_ptr(), *_described(tensor.shape, tensor.stride(), tensor.dtype, working)
    )


@lru_cache(maxsize=1024)
def _described(
    shape: torch.Size, strides: tuple[int, ...], dtype: torch.dtype, working: torch.dtype
) -> tuple[Any, ...]:
    extent = 1 + sum((size - 1) * stride for size, stride in zip(shape, strides, strict=True))
    return (True, reader(dtype, working), dtype.itemsize, extent, *volume_strides(shape, strides))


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
def _move(typing: Any, source: Any, at: Any, target: Any, to: Any, encoding: Any, wide: Any) -> Any:
    """Convert one element, or with `wide` one vector of them."""
    lanes = Vector(target.dtype).lanes if wide.literal_value else 1

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        raw = builder.load(emit_pointer(context, builder, source, args[0], args[1], lanes), align=1)
        wanted = ir.VectorType(context.get_data_type(target.dtype), lanes)
        value = _emit_convert(builder, raw, encoding.literal_value, wanted)
        builder.store(value, emit_pointer(context, builder, target, args[2], args[3], lanes), 1)

    return types.void(source, types.int64, target, types.int64, encoding, wide), emit


@cache
def reader(dtype: torch.dtype, working: torch.dtype) -> int:
    """The address of a function that copies some rows of a view, `count` long, into scratch."""
    stored, real = STORAGE[dtype], STORAGE[working]
    encoding = {torch.float16: _HALF, torch.bfloat16: _BRAIN}.get(dtype, _PLAIN)

    def read(
        view: Any, at: int, rows: int, count: int, memory: int, size: int, to: int, pitch: int
    ) -> None:
        source, scratch = array_at(view.address, view.extent, stored), array_at(memory, size, real)
        lanes, step, stride = lanes_of(scratch), view.column, view.row
        for _ in range(rows):
            if step == 1 and count >= lanes:
                for i in range(0, count - lanes, lanes):
                    _move(source, at + i, scratch, to + i, encoding, True)
                _move(source, at + count - lanes, scratch, to + count - lanes, encoding, True)
            else:
                for i in range(count):
                    _move(source, at + i * step, scratch, to + i, encoding, False)
            at, to = at + stride, to + pitch

    return c_function(read, dtype, working, view=record_of(View))
