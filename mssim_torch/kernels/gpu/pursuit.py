"""The pursuit of `kernels/pursuit.py` in one launch. A program's threads lie across the atoms.

for each signal, which the programs own in turn:
    while its error is too large:
        choose the atom with the largest correlation
        orthonormalise it against the earlier choices   → a row of the basis, in scratch
        take its part out of all correlations, which stay in registers
    solve for the chosen atoms' coefficients
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
import torch.nn.functional as F
import triton
import triton.language as tl
from torch import Tensor

from mssim_torch.kernels.pursuit import Codes, Rule, rounding_error
from mssim_torch.runtime.errors import NotCoveredError
from mssim_torch.runtime.gpu import launch
from mssim_torch.runtime.gpu.pixels import Several
from mssim_torch.runtime.gpu.verify import Sample, random_like

_PROGRAMS_PER_MULTIPROCESSOR = 16  # as many as every card can hold; more would only add scratch
_MOST_SCRATCH = 2**24  # floats, or 64 MB
_ATOMS_PER_WARP = 512  # 16 for each thread
_MOST_WARPS = 16  # AMD's limit for a program


class _Limits(NamedTuple):
    tolerance: float
    c2: float
    noise: float
    tiny: float


class _Sizes(NamedTuple):
    """Powers of two, as Triton's tensors need."""

    atoms: int
    choices: int


@triton.jit
def _entry(values: tl.tensor, chosen: tl.tensor) -> tl.tensor:
    return tl.sum(tl.where(chosen, values, 0))


@triton.jit
def _scaling(captured: tl.tensor, energy: tl.tensor, c2: tl.tensor, noise: tl.tensor) -> tl.tensor:
    """As `pursuit.ssim_scaling`."""
    goal = tl.maximum(energy - noise, captured) + c2
    return tl.where(c2 > 0, 2 * goal / (c2 + tl.sqrt(c2 * c2 + 4 * captured * goal)), 1.0)


@triton.jit
def _orthogonalised(
    gram: tl.tensor,
    basis: tl.tensor,
    best: tl.tensor,
    used: tl.tensor,
    width: tl.tensor,
    WIDTH: tl.constexpr,
) -> Several:
    """Each atom's product with what is new in the atom `best`, and that part's energy."""
    atom = tl.arange(0, WIDTH)
    row = tl.load(gram + best * width + atom, mask=atom < width, other=0)
    remainder = tl.full((), 1, tl.float32)
    for j in range(used):
        link = tl.load(basis + j * WIDTH + best)
        row -= link * tl.load(basis + j * WIDTH + atom)
        remainder -= link * link
    return row, remainder


@triton.jit
def _substituted_back(
    basis: tl.tensor,
    chosen: tl.tensor,
    gains: tl.tensor,
    used: tl.tensor,
    WIDTH: tl.constexpr,
    MOST: tl.constexpr,
) -> tl.tensor:
    """From the gains along the basis to the chosen atoms' coefficients."""
    slot = tl.arange(0, MOST)
    for back in range(used):
        i = used - 1 - back
        links = tl.load(basis + i * WIDTH + chosen, mask=(slot >= i) & (slot < used), other=0)
        rest = _entry(links * gains, slot > i)
        gains = tl.where(slot == i, (gains - rest) / links, gains)
    return gains


@triton.jit
def _code_signals(
    products: tl.tensor,
    energies: tl.tensor,
    gram: tl.tensor,
    atoms: tl.tensor,
    coefficients: tl.tensor,
    scratch: tl.tensor,
    signals: tl.tensor,
    width: tl.tensor,
    most: tl.tensor,
    limits: _Limits,
    WIDTH: tl.constexpr,
    MOST: tl.constexpr,
) -> None:
    """`width` counts the atoms, and `most` those in a code."""
    tolerance, c2, noise, tiny = limits
    atom = tl.arange(0, WIDTH)
    slot = tl.arange(0, MOST)
    basis = scratch + tl.cast(tl.program_id(0), tl.int64) * most * WIDTH  # a row for each choice
    for number in range(tl.program_id(0), signals, tl.num_programs(0)):
        signal = tl.cast(number, tl.int64)
        left = tl.load(products + signal * width + atom, mask=atom < width, other=0)
        energy = tl.load(energies + signal)
        chosen = tl.zeros((MOST,), tl.int32)
        gains = tl.zeros((MOST,), tl.float32)
        used = tl.zeros((), tl.int32)
        captured = tl.zeros((), tl.float32)
        going = energy > tolerance
        while going:
            size = tl.abs(left)
            best = tl.min(tl.where(size == tl.max(size), atom, width - 1))
            row, remainder = _orthogonalised(gram, basis, best, used, width, WIDTH)
            product = _entry(left, atom == best)
            going = (remainder > tiny) & (product * product > tiny * tiny * energy)
            if going:
                inverse = 1 / tl.sqrt(remainder)
                gain = product * inverse
                row = row * inverse
                tl.store(basis + used * WIDTH + atom, row)
                tl.debug_barrier()  # other threads read these links
                chosen = tl.where(slot == used, best, chosen)
                gains = tl.where(slot == used, gain, gains)
                left = left - gain * row
                captured = captured + gain * gain
                used += 1
                excess = _scaling(captured, energy, c2, noise) - 1
                going = (used < most) & (energy - captured + excess * excess * captured > tolerance)
        gains = _substituted_back(basis, chosen, gains, used, WIDTH, MOST)
        gains *= _scaling(captured, energy, c2, noise)
        tl.store(atoms + signal * most + slot, chosen, mask=slot < most)
        tl.store(coefficients + signal * most + slot, gains, mask=slot < most)
        tl.debug_barrier()  # before the next signal overwrites the basis


def variant(products: Tensor, *_: Tensor, rule: Rule) -> _Sizes:
    counts = products.shape[1], rule.most_atoms
    return _Sizes(*(max(triton.next_power_of_2(count), 32) for count in counts))


def prepare(products: Tensor, *_: Tensor, rule: Rule) -> Callable[..., Codes]:
    signals, width = products.shape
    if width > _ATOMS_PER_WARP * _MOST_WARPS:  # they must fit in the registers
        raise NotCoveredError(f"takes at most {_ATOMS_PER_WARP * _MOST_WARPS} atoms, got {width}")
    most = rule.most_atoms
    sizes = variant(products, rule=rule)
    resident = _PROGRAMS_PER_MULTIPROCESSOR * launch.hardware_of(products.device).multiprocessors
    programs = min(signals, resident, max(_MOST_SCRATCH // (most * sizes.atoms), 1))
    limits = _Limits(
        float(rule.tolerance), float(rule.c2), float(rule.noise), rounding_error(products.dtype)
    )
    warps = max(sizes.atoms // _ATOMS_PER_WARP, 1)
    code = launch.Launcher(_code_signals, programs, (signals, width, most, limits), sizes, warps)

    def run(products: Tensor, energies: Tensor, gram: Tensor) -> Codes:
        codes = Codes(*(launch.empty((signals, most), t, gram) for t in (torch.int32, gram.dtype)))
        scratch = gram.new_empty(programs * most * sizes.atoms)
        code((), products.contiguous(), energies.contiguous(), gram.contiguous(), *codes, scratch)
        return codes

    return run


def sample(_: Tensor, __: Tensor, gram: Tensor, *, rule: Rule) -> Sample:
    """Signals of three atoms and a little noise, so that no choice is a near tie."""
    atoms = F.normalize(random_like(gram, (len(gram), 64)) - 50)
    signals = 9 * atoms[:3] + 3 * atoms[-1] + atoms[len(atoms) // 2]
    signals += random_like(gram, signals.shape, seed=1) / 5000
    tensors = signals @ atoms.T, signals.square().sum(1), atoms @ atoms.T
    return tensors, {"rule": rule._replace(tolerance=0.1, c2=float(rule.c2 > 0), noise=0.0)}
