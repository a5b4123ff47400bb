"""The separable blur, unrolled for one window size.

It walks down one vector-wide column at a time. Each row is blurred across from memory and added
into the running sums of the windows it belongs to, which stay in registers. Loads and
multiply-adds then keep each other's pace, and nothing is stored between the two directions.
"""

from functools import cache
from typing import Any

import torch
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from mssim_torch.runtime.cpu.compiler import c_function
from mssim_torch.runtime.cpu.readers import STORAGE
from mssim_torch.runtime.cpu.simd import (
    I64,
    VECTOR_BYTES,
    Vector,
    array_at,
    emit_in_step,
    emit_math,
    emit_pointer,
    emit_prefetch,
    lanes_of,
)


@intrinsic(prefer_literal=True)
def _blur_column(typing: Any, scratch: Any, tall: Any, wide: Any, places: Any) -> Any:
    height, width, lanes = tall.literal_value, wide.literal_value, Vector(scratch.dtype).lanes
    group = 8 if VECTOR_BYTES == 64 and max(height, width) <= 15 else 2  # as registers allow

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        source, target, carry, resume, rows, pitch, ahead, stride = cgutils.unpack_tuple(
            builder, args[3]
        )

        def pointer(base: Any, offset: int) -> Any:
            index = builder.add(base, I64(offset))
            return emit_pointer(context, builder, scratch, args[0], index, lanes)

        def load(base: Any, offset: int) -> Any:
            return builder.load(pointer(base, offset), align=1)

        def add_product(tap: Any, value: Any, total: Any) -> Any:
            if total is None:
                return builder.fmul(tap, value)
            return emit_math(builder, "fmuladd", tap, value, total)

        # Scratch starts with the taps, down then across, each filling a vector.
        down = [load(I64(0), k * lanes) for k in range(height // 2 + 1)]
        across = [load(I64(0), (height + k) * lanes) for k in range(width // 2 + 1)]
        down += down[-2::-1]
        sums = [cgutils.alloca_once_value(builder, down[0].type(None)) for _ in range(height - 1)]
        with builder.if_then(builder.icmp_signed("!=", resume, I64(0))):
            for k, slot in enumerate(sums):
                builder.store(load(carry, k * lanes), slot)

        def blur_across(rows: list[Any]) -> list[Any]:
            totals: list[Any] = [None] * len(rows)
            for k, tap in enumerate(across):
                for r, row in enumerate(rows):
                    pair = load(row, k)
                    if k != width // 2:
                        pair = builder.fadd(pair, load(row, width - 1 - k))
                    totals[r] = add_product(tap, pair, totals[r])
                totals = emit_in_step(builder, totals)
            return totals

        def blur_rows(first: Any, count: int) -> None:
            numbers = [builder.add(first, I64(r)) for r in range(count)]
            blurred = blur_across([builder.add(source, builder.mul(n, pitch)) for n in numbers])
            running = [builder.load(slot) for slot in sums]
            for number, value in zip(numbers, blurred, strict=True):
                emit_prefetch(builder, builder.add(ahead, builder.mul(number, stride)))
                done, *running = map(add_product, down, [value] * height, [*running, None])
                builder.store(done, pointer(builder.add(target, builder.mul(number, pitch)), 0), 1)
            for value, slot in zip(running, sums, strict=True):
                builder.store(value, slot)

        # Several rows at a time hide each other's latency and spare moves between the sums.
        grouped = builder.sub(rows, builder.urem(rows, I64(group)))
        with cgutils.for_range_slice(builder, I64(0), grouped, I64(group)) as (first, _):
            blur_rows(first, group)
        with cgutils.for_range(builder, rows, start=grouped) as loop:
            blur_rows(loop.index, 1)

        for k, slot in enumerate(sums):
            builder.store(builder.load(slot), pointer(carry, k * lanes), align=1)

    return types.void(scratch, tall, wide, places), emit


@cache
def blurrer(height: int, width: int, working: torch.dtype) -> int:
    """The address of a function that blurs a band of rows within scratch.

    Row i of `target` gets the windows whose last row is row i of `source`; the two may coincide.
    The unfinished sums go to `carry`, for the next band to `resume`. Meanwhile as many rows are
    prefetched from the address `ahead`, `stride` bytes apart.
    """
    real = STORAGE[working]

    def blur(
        memory: int,
        size: int,
        source: int,
        target: int,
        carry: int,
        resume: int,
        rows: int,
        columns: int,
        pitch: int,
        ahead: int,
        stride: int,
    ) -> None:
        scratch = array_at(memory, size, real)
        for c in range(0, columns, lanes_of(scratch)):
            kept, line = carry + c * (height - 1), ahead + c * scratch.itemsize
            places = (source + c, target + c, kept, resume, rows, pitch, line, stride)
            _blur_column(scratch, height, width, places)

    return c_function(blur, height, width, working)
