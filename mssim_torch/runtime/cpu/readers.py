"""Read rows of a tensor of any dtype and strides as float32 or float64, and write them.

A small function is compiled for each dtype and step between columns, and a `View` holds its
address. So a kernel is compiled once for all of its inputs' dtypes.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple, TypeAlias

import numpy as np
import torch
from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic
from torch import Tensor

from mssim_torch.runtime.cpu.compiler import Address, Floats, c_function, call, helper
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
    emit_joined,
    emit_masked_store,
    emit_shuffle,
    typed,
)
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


# Rows in *segments*: a row is cut into one for each lane, and vector j holds pixel j of each.
#
# With four lanes:
#
#     the row    0 1 2 | 3 4 5 | 6 7 8 | 9 10 11
#
#     vector 0   0 3 6 9
#     vector 1   1 4 7 10
#     vector 2   2 5 8 11
#
# A pixel's neighbours then lie in the same lane of the next vectors, so no load straddles two.
# Going from one form to the other is a transposition.

# What whole squares leave of a row is transposed in pieces this long. No segment is shorter.
# Four floats are 16 bytes, within which every processor shuffles cheaply.
PIECE = 4


class PlainRows(NamedTuple):
    """Rows whose pixels lie side by side, in a tensor or in scratch memory."""

    address: Address  # of a flat array
    extent: int  # its size
    table: Address  # of an int64 for each lane: where in a row its segment starts
    first: int  # where in the array the first row starts
    pitch: int  # from row to row


@helper
def transpose_rows(
    function: Address, plain: PlainRows, scratch: Floats, to: int, rise: int, rows: int, length: int
) -> None:
    """Call a `transposer`, for `rows` rows whose segments are `length` long.

    In scratch, the first row's vectors start at `to`, and each other row's `rise` further on.
    """
    in_plain = (plain.address, plain.extent, plain.table, plain.first, plain.pitch)
    in_scratch = (np.int64(scratch.ctypes.data), scratch.size, to, rise)
    call(function, in_plain + in_scratch + (rows, length))


@cache
def transposer(dtype: torch.dtype, inward: bool, step: int) -> Address:
    """A function for `transpose_rows` that cuts rows into segments, or not `inward`, joins them.

    In scratch, a row's vectors lie `step` vectors apart.
    """
    real = STORAGE[dtype]
    lanes = VECTOR_BYTES // dtype.itemsize
    piece = min(PIECE, lanes)
    apart = step * lanes

    def transpose(
        address: Address,
        extent: int,
        table: Address,
        at: int,
        pitch: int,
        memory: Address,
        size: int,
        to: int,
        rise: int,
        rows: int,
        length: int,
    ) -> None:
        """Whole squares of lanes × lanes first, then pieces. The last overlaps the one before."""
        plain = array_at(address, extent, real)
        scratch = array_at(memory, size, real)
        starts = array_at(table, lanes, np.int64)
        in_squares = length & -lanes
        for _ in range(rows):
            for j in range(0, in_squares, lanes):
                _move(plain, starts, scratch, _Move(at + j, to + j * apart, apart), lanes, inward)
            for first in range(in_squares, length, piece):
                j = first if first + piece <= length else length - piece
                _move(plain, starts, scratch, _Move(at + j, to + j * apart, apart), piece, inward)
            at += pitch
            to += rise

    return c_function(transpose, dtype, inward, step)


class _Move(NamedTuple):
    pixel: int  # where the first lies in the plain array, but for its segment's start
    vector: int  # where the first lies in scratch
    apart: int  # from vector to vector


@intrinsic(prefer_literal=True)
def _move(
    _: Typing,
    plain: types.Array,
    starts: types.Array,
    scratch: types.Array,
    move: types.BaseNamedTuple,
    count: types.Literal,
    inward: types.Literal,
) -> Typed:
    """Move `count` pixels of every segment of a row to as many vectors, or not `inward`, back."""
    width = count.literal_value

    def emit(
        builder: Builder, plain: Memory, starts: Memory, scratch: Memory, move: _Move, *_: Value
    ) -> None:
        """Choose the way for that count and direction."""

        def pixels_of(lane: int) -> Value:
            start = builder.extract_element(starts.load(I64(lane), 1), I64(0))
            return plain.pointer(builder.add(move.pixel, start), width)

        def vector(k: int) -> Value:
            index = builder.add(move.vector, builder.mul(move.apart, I64(k)))
            return scratch.pointer(index, plain.lanes)

        if width == plain.lanes:
            source, target = (pixels_of, vector) if inward.literal_value else (vector, pixels_of)
            _emit_square(builder, source, target, plain.lanes)
        elif inward.literal_value:
            _emit_pieces_inward(builder, pixels_of, vector, plain.lanes)
        else:
            _emit_pieces_outward(builder, vector, pixels_of, plain.lanes)

    return typed(types.void(plain, starts, scratch, move, count, inward), emit)


_Pointers: TypeAlias = Callable[[int], Value]  # to each lane's pixels, or to each vector


def _emit_square(builder: Builder, source: _Pointers, target: _Pointers, lanes: int) -> None:
    """Transpose as many vectors as there are lanes: within pieces, and then the pieces."""
    side = min(PIECE, lanes)
    vectors = [builder.load(source(k), align=1) for k in range(lanes)]
    groups = [_emit_transposed(builder, vectors[k : k + side]) for k in range(0, lanes, side)]
    for k in range(side):
        column = [group[k] for group in groups]
        for _ in range(len(groups).bit_length() - 1):  # each round parts even and odd pieces
            column = [
                emit_shuffle(builder, a, b, (n for n in range(2 * lanes) if n // side % 2 == odd))
                for odd in (0, 1)
                for a, b in zip(column[::2], column[1::2], strict=True)
            ]
        vectors[k::side] = column
    for k, vector in enumerate(vectors):
        builder.store(vector, target(k), align=1)


def _emit_pieces_inward(builder: Builder, source: _Pointers, target: _Pointers, lanes: int) -> None:
    groups = [
        [builder.load(source(lane), align=1) for lane in range(k, lanes, PIECE)]
        for k in range(PIECE)
    ]
    joined = [emit_joined(builder, group) for group in groups]
    for k, vector in enumerate(_emit_transposed(builder, joined)):
        builder.store(vector, target(k), align=1)


def _emit_pieces_outward(
    builder: Builder, source: _Pointers, target: _Pointers, lanes: int
) -> None:
    vectors = [builder.load(source(k), align=1) for k in range(PIECE)]
    for k, vector in enumerate(_emit_transposed(builder, vectors)):
        for first in range(0, lanes, PIECE):
            piece = emit_shuffle(builder, vector, vector, range(first, first + PIECE))
            builder.store(piece, target(first + k), align=1)


def _emit_transposed(builder: Builder, vectors: list[Value]) -> list[Value]:
    """Transpose each square that the vectors form, piece by piece. It is its own inverse."""
    side = len(vectors)
    lanes = vectors[0].type.count

    def interleaved(a: Value, b: Value, half: int) -> Value:
        """Within each piece: the lanes of that half of `a` and of `b`, in turn."""
        picks = []
        for lane in range(lanes):
            piece, place = divmod(lane, side)
            own = piece * side + half * side // 2 + place // 2
            picks.append(own + lanes * (place % 2))
        return emit_shuffle(builder, a, b, picks)

    for _ in range(side.bit_length() - 1):
        pairs = zip(vectors[: side // 2], vectors[side // 2 :], strict=True)
        vectors = [interleaved(a, b, half) for a, b in pairs for half in (0, 1)]
    return vectors


def emit_from_neighbour(builder: Builder, vector: Value, way: int, exists: Value) -> Value:
    """Each lane's value from the next (`way` 1) or the one before (-1), or 0 if none `exists`."""
    lanes = vector.type.count
    moved = emit_shuffle(builder, vector, vector, ((lane + way) % lanes for lane in range(lanes)))
    return builder.select(exists, moved, ir.Constant(vector.type, None))
