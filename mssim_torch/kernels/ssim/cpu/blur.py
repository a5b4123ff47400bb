"""What the blurs down and across share: a filter that is unrolled for one number of taps.

In segments both are the same filter over aligned vectors. It loads each input once and adds it into
all the outputs that it belongs to:

    for i in range(count + taps - 1):
        value = read(i)
        for each output j from i - (taps - 1) to i:
            sums[j] += tap[i - j] * value
        store sums[i - (taps - 1)], which is now complete

The loops run in Python, while Numba compiles, and leave straight code with every sum in a register.
"""

from collections.abc import Callable
from typing import TypeAlias

from mssim_torch.runtime.cpu.emitting import I64, Builder, Memory, Value, emit_in_step, emit_math
from mssim_torch.runtime.cpu.processor import REGISTERS

Read: TypeAlias = Callable[[int], list[Value]]  # from i to that input of each field


def outputs_at_once(taps: int) -> int:
    """The symmetric taps, the open sums and an input must fit in the registers together."""
    fitting = [count for count in (16, 8, 4) if taps // 2 + 1 + min(count, taps) + 1 <= REGISTERS]
    return fitting[0] if fitting else 8


class FilterEmitter:
    """Writes the code of filters over scratch memory. Each tap fills a vector from `taps_at`."""

    def __init__(self, builder: Builder, scratch: Memory, taps_at: Value, taps: int) -> None:
        self.builder = builder
        self.scratch = scratch
        self.reach = taps - 1
        half = [self.load(taps_at, k) for k in range(taps // 2 + 1)]
        self._taps = [half[min(k, taps - 1 - k)] for k in range(taps)]

    def index(self, start: Value, count: Value | int, step: Value | None = None) -> Value:
        """start + count · step. Without a step, it counts vectors."""
        count = I64(count) if isinstance(count, int) else count
        return self.builder.add(start, self.builder.mul(count, step or I64(self.scratch.lanes)))

    def load(self, start: Value, vectors: Value | int) -> Value:
        return self.scratch.load(self.index(start, vectors), self.scratch.lanes)

    def filter(self, read: Read, count: int, targets: list[Value], step: Value) -> None:
        """For each field, store `count` outputs that lie `step` apart, from its target on."""
        builder = self.builder
        sums: dict[tuple[int, int], Value] = {}  # the open ones, by field and output
        for i in range(count + self.reach):
            for field, value in enumerate(read(i)):
                for j in range(max(i - self.reach, 0), min(i + 1, count)):
                    tap = self._taps[i - j]
                    if j == i:
                        sums[field, j] = builder.fmul(tap, value)
                    else:
                        sums[field, j] = emit_math(builder, "fmuladd", tap, value, sums[field, j])
            sums = dict(zip(sums, emit_in_step(builder, list(sums.values())), strict=True))
            complete = i - self.reach
            if complete >= 0:
                for field, target in enumerate(targets):
                    self.scratch.store(
                        self.index(target, complete, step), sums.pop((field, complete))
                    )
