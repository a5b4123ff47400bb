"""What all blurs share: a symmetric filter that is unrolled for one number of taps.

In segments every blur is the same filter over aligned vectors. It has two forms. The *scattered*
one loads each input once, and adds it into all the outputs that it belongs to:

    for i in range(count + reach):
        for each output j from i - reach to i:
            sums[j] += tap[i - j] * inputs[i]

The *paired* one first adds the two inputs that share a tap:

    for k in range(taps // 2):
        for each output j:
            sums[j] += tap[k] * (inputs[j + k] + inputs[j + reach - k])

Both take as many operations. But half of the paired form's are plain additions, which some
processors do beside their multiply-adds: see `processor.ADDS_APART`.

The loops run in Python, while Numba compiles, and leave straight code with every sum in a register.
"""

from collections.abc import Callable, Iterator
from functools import cache
from typing import TypeAlias

from mssim_torch.runtime.cpu.emitting import I64, Builder, Memory, Value, emit_in_step, emit_math
from mssim_torch.runtime.cpu.processor import ADDS_APART, REGISTERS

Read: TypeAlias = Callable[[int], list[Value]]  # from i to that input of each field
_Outputs: TypeAlias = Iterator[tuple[int, list[Value]]]  # each one's number, and its fields

# Each output of the paired form takes three registers: for its sum and for its two inputs.
_PAIRED_OUTPUTS = 4


def outputs_at_once(taps: int) -> int:
    """As many as the registers allow, beside the taps and an input."""
    if ADDS_APART:
        return _PAIRED_OUTPUTS
    fitting = [count for count in (16, 8, 4) if taps // 2 + 1 + min(count, taps) + 1 <= REGISTERS]
    return fitting[0] if fitting else 8


def fits_two_fields(taps: int, outputs: int) -> bool:
    """Whether one filter has the registers for that many outputs of each."""
    for_each_field = min(outputs, taps) + 1
    return not ADDS_APART and (taps + 1) // 2 + 2 * for_each_field <= REGISTERS


class FilterEmitter:
    """Writes the code of filters over scratch memory. Each tap fills a vector from `taps_at`."""

    def __init__(self, builder: Builder, scratch: Memory, taps_at: Value, taps: int) -> None:
        self.builder = builder
        self.scratch = scratch
        self.reach = taps - 1
        self._taps_at = taps_at
        # The scattered form keeps them in registers. The paired one has none to spare.
        self._kept_taps = [self.load(taps_at, k) for k in range(0 if ADDS_APART else taps // 2 + 1)]

    def index(self, start: Value, count: Value | int, step: Value | None = None) -> Value:
        """start + count · step. Without a step, it counts vectors."""
        count = I64(count) if isinstance(count, int) else count
        return self.builder.add(start, self.builder.mul(count, step or I64(self.scratch.lanes)))

    def load(self, start: Value, vectors: Value | int) -> Value:
        return self.scratch.load(self.index(start, vectors), self.scratch.lanes)

    def filter(self, read: Read, count: int, targets: list[Value], step: Value) -> None:
        """For each field, store `count` outputs that lie `step` apart, from its target on."""
        form = self._paired if ADDS_APART else self._scattered
        for output, fields in form(read, count):
            for target, value in zip(targets, fields, strict=True):
                self.scratch.store(self.index(target, output, step), value)

    def _scattered(self, read: Read, count: int) -> _Outputs:
        sums: dict[tuple[int, int], Value] = {}  # the open ones, by field and output
        for i in range(count + self.reach):
            inputs = read(i)
            for field, value in enumerate(inputs):
                for j in range(max(i - self.reach, 0), min(i + 1, count)):
                    tap = self._kept_taps[min(i - j, self.reach - (i - j))]
                    sums[field, j] = self._with_product(sums.get((field, j)), tap, value)
            sums = dict(zip(sums, emit_in_step(self.builder, list(sums.values())), strict=True))
            complete = i - self.reach
            if complete >= 0:
                yield complete, [sums.pop((field, complete)) for field in range(len(inputs))]

    def _paired(self, read: Read, count: int) -> _Outputs:
        """From the outermost taps to the middle one, which has no partner."""
        inputs = cache(read)  # each is loaded when it is first needed, and only then
        sums: dict[tuple[int, int], Value] = {}  # by field and output
        for k in range(self.reach // 2 + 1):
            tap = self.load(self._taps_at, k)
            for j in range(count):
                for field, value in enumerate(inputs(j + k)):
                    if k < self.reach - k:
                        value = self.builder.fadd(value, inputs(j + self.reach - k)[field])
                    sums[field, j] = self._with_product(sums.get((field, j)), tap, value)
            sums = dict(zip(sums, emit_in_step(self.builder, list(sums.values())), strict=True))
        for j in range(count):
            yield j, [total for (_, output), total in sums.items() if output == j]

    def _with_product(self, total: Value | None, tap: Value, value: Value) -> Value:
        if total is None:
            return self.builder.fmul(tap, value)
        return emit_math(self.builder, "fmuladd", tap, value, total)
