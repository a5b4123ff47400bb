"""Run PTX in NumPy, with all the threads of a grid in step and every access checked.

A register is an array of 64 raw bits for each thread. After a branch the threads that are furthest
behind go first, so that they meet again, which also makes barriers hold.
"""

import ctypes

import numpy as np

from tests.stand_in import arithmetic
from tests.stand_in.arithmetic import from_bits, size_of, to_bits
from tests.stand_in.ptx import elements

_UNWRITTEN = 0x7FC0DEAD_7FC0DEAD  # NaN as any float, and no address
_LANES = 32


class Grid:
    """The kernel may touch the addresses in `spans`. `only` is a slice of the programs to run."""

    def __init__(self, programs, threads, parameters, shared_bytes, spans, only=None):
        self.parameters, self.spans = parameters, spans
        numbers = np.arange(programs, dtype=np.uint64)[only or slice(None)]
        self.thread = np.arange(len(numbers) * threads)
        self.program, self.lane = self.thread // threads, self.thread % _LANES
        self.shared = np.full((len(numbers), shared_bytes), 0xFF, np.uint8)
        self.unwritten = self._everywhere(_UNWRITTEN)
        self.registers = {
            "%tid.x": (self.thread % threads).astype(np.uint64),
            "%ctaid.x": numbers[self.program],
            "%nctaid.x": self._everywhere(programs),
            "%laneid": self.lane.astype(np.uint64),
            "global_smem": self._everywhere(0),
        }
        self.on = None  # the threads that execute the current instruction, or None for all

    def run(self, kernel):
        counters, at, active = np.zeros_like(self.thread), 0, None
        meeting_points, end = set(kernel.labels.values()), len(kernel.code)
        with np.errstate(all="ignore"):
            while at < end:
                guard, opcode, modifiers, operands = kernel.code[at]
                self.on = active
                if guard is not None:
                    holds = self.read(guard, "pred")
                    self.on = holds if active is None else holds & active
                at += 1
                jumps = opcode in ("bra", "ret")
                if not jumps and (self.on is None or self.on.any()):
                    getattr(self, f"_{opcode}", self._compute)(opcode, modifiers, operands)
                if jumps or (active is not None and at in meeting_points):
                    counters[_selection(active)] = at
                    if jumps:
                        counters[_selection(self.on)] = (
                            kernel.labels[operands[0]] if operands else end
                        )
                    at = int(counters.min())
                    active = None if counters.max() == at else counters == at

    def _everywhere(self, value):
        return np.full(len(self.thread), value % 2**64, np.uint64)

    def bits(self, operand):
        if operand not in self.registers:
            if operand[:2] in ("0f", "0d"):
                self.registers[operand] = self._everywhere(int(operand[2:], 16))
            elif operand[0] in "-0123456789":
                self.registers[operand] = self._everywhere(int(operand.rstrip("U"), 0))
        return self.registers.get(operand, self.unwritten)

    def read(self, operand, kind):
        if operand[0] == "!":
            return ~self.read(operand[1:], kind)
        return from_bits(self.bits(operand), kind)

    def write(self, operand, values, kind):
        bits = to_bits(values, kind)
        self.registers[operand] = (
            bits if self.on is None else np.where(self.on, bits, self.bits(operand))
        )

    def _compute(self, opcode, modifiers, operands):
        values, kind = arithmetic.compute(opcode, modifiers, operands[1:], self.read)
        self.write(operands[0], values, kind)

    def _bar(self, *_):
        pass

    def _mov(self, _, modifiers, operands):
        """A move may pack several registers into one, or take one apart."""
        kind, (targets, sources) = modifiers[-1], map(elements, operands)
        if len(targets) == len(sources):
            return self.write(targets[0], self.read(sources[0], kind), kind)
        width = 8 * size_of(kind) // max(len(targets), len(sources))
        pieces = (to_bits(self.read(each, f"b{width}"), f"b{width}") for each in sources)
        whole = (
            self.bits(sources[0])
            if len(sources) == 1
            else sum(p << np.uint64(width * i) for i, p in enumerate(pieces))
        )
        for i, target in enumerate(targets):
            self.write(
                target, whole >> np.uint64(width * i), kind if len(targets) == 1 else f"b{width}"
            )
        return None

    def _address(self, space, address):
        base, _, offset = address.strip("[] ").replace(" ", "").partition("+")
        values = self.read(base, "u32" if space == "shared" else "s64")
        return values.astype(np.int64) + int(offset or 0)

    def _bytes_at(self, space, address, count):
        """Memory, and the index of `count` bytes in it for each executing thread."""
        chosen = _selection(self.on)
        first = self._address(space, address)[chosen]
        assert not (first % count).any(), f"{address} is misaligned"
        low, high = int(first.min()), int(first.max()) + count
        if space == "shared":
            assert low >= 0
            return self.shared, (self.program[chosen][:, None], first[:, None] + np.arange(count))
        assert any(start <= low and high <= stop for start, stop in self.spans), (
            f"{address} is out of bounds"
        )
        memory = np.ctypeslib.as_array((ctypes.c_uint8 * (high - low)).from_address(low))
        return memory, (first - low)[:, None] + np.arange(count)

    def _ld(self, _, modifiers, operands):
        space, kind, targets = _space(modifiers), modifiers[-1], elements(operands[0])
        if space == "param":
            name, _, offset = operands[1].strip("[]").partition("+")
            bits = self._everywhere(self.parameters[name] >> 8 * int(offset or 0))
            return self.write(targets[0], from_bits(bits, kind), kind)
        memory, index = self._bytes_at(space, operands[1], size_of(kind) * len(targets))
        loaded = np.zeros((len(self.thread), len(targets)), np.uint64)
        loaded[_selection(self.on)] = memory[index].view(f"u{size_of(kind)}")
        for target, bits in zip(targets, loaded.T, strict=True):
            self.write(target, from_bits(bits, kind), kind)
        return None

    def _st(self, _, modifiers, operands):
        space, size, sources = (
            _space(modifiers),
            size_of(modifiers[-1]),
            elements(operands[1]),
        )
        memory, index = self._bytes_at(space, operands[0], size * len(sources))
        values = np.stack([self.bits(each)[_selection(self.on)] for each in sources], 1)
        memory[index] = values.astype(f"u{size}").view(np.uint8)

    def _atom(self, _, modifiers, operands):
        """Additions of 32 bits, in a random order of the threads."""
        assert "add" in modifiers
        memory, index = self._bytes_at("global", operands[1], 4)
        threads, found = self.thread[_selection(self.on)], np.zeros(len(self.thread), np.uint32)
        for k in np.random.default_rng(0).permutation(len(threads)):
            found[threads[k]] = memory[index[k]].view(np.uint32)[0]
            memory[index[k]] = (found + self.read(operands[2], "u32"))[threads[k], None].view(
                np.uint8
            )
        self.write(operands[0], found, "u32")

    def _ldmatrix(self, _, modifiers, operands):
        """Eight lanes give the addresses of a matrix's rows, and four lanes share each row."""
        assert self.on is None
        assert "trans" not in modifiers
        starts = self._by_warps(self._address("shared", operands[1]))
        for k, target in enumerate(elements(operands[0])):
            first = starts[:, 8 * k + np.arange(_LANES) // 4].ravel() + 4 * (self.lane % 4)
            words = self.shared[self.program[:, None], first[:, None] + np.arange(4)]
            self.write(target, words.view(np.uint32)[:, 0], "b32")

    def _by_warps(self, values):
        whole = np.True_ if self.on is None else self.on.reshape(-1, _LANES).sum(1) % _LANES == 0
        assert whole.all(), "only part of a warp takes part in an exchange"
        return values.reshape(-1, _LANES)

    def _shfl(self, _, modifiers, operands):
        values, choice = self.read(operands[1], "b32"), self.read(operands[2], "s32") % _LANES
        assert operands[3] == "31"
        source = {"idx": choice, "bfly": self.lane ^ choice}[modifiers[1]]
        taken = np.take_along_axis(self._by_warps(values), source.reshape(-1, _LANES), 1)
        self.write(operands[0], taken.ravel(), "b32")

    def _redux(self, _, modifiers, operands):
        kind, combine = modifiers[-1], {"add": np.sum, "min": np.min, "max": np.max}[modifiers[1]]
        self.write(
            operands[0],
            combine(self._by_warps(self.read(operands[1], kind)), 1).repeat(_LANES),
            kind,
        )


def _selection(threads):
    return slice(None) if threads is None else threads


def _space(modifiers):
    return next(each for each in ("param", "shared", "global") if each in ".".join(modifiers))
