"""The pursuit of `kernels/pursuit.py`, with vectors across the atoms.

    for each task of 128 signals, on whichever thread is free, and each signal of it:
        while its error is too large:
            choose the atom with the largest correlation
            orthonormalise it against the earlier choices   → a row of the basis
            take its part out of all correlations
        solve for the chosen atoms' coefficients

A thread's scratch, in rows as long as there are atoms:

    | correlations | basis of choice 1 | of choice 2 | … | two spare vectors |
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from mssim_torch.kernels.pursuit import Codes, Rule, rounding_error
from mssim_torch.runtime.cpu.compiler import Address, Floats, Integers, c_function, helper
from mssim_torch.runtime.cpu.launch import Launcher, threads_for
from mssim_torch.runtime.cpu.readers import STORAGE
from mssim_torch.runtime.cpu.simd import (
    absolute,
    array_at,
    fnma,
    if_less,
    lanes_of,
    load,
    splat,
    store,
)
from mssim_torch.runtime.tensors import ceil_div

_SIGNALS_PER_TASK = 128  # signals differ in cost, so threads take few at a time
_VECTOR = 16  # the most lanes of any processor


class _Job(NamedTuple):
    signals: int
    width: int  # atoms, in whole vectors
    most: int  # atoms in a code
    size: int  # of the scratch
    tolerance: float
    c2: float
    noise: float
    tiny: float
    products: Address = 0
    energies: Address = 0
    gram: Address = 0
    atoms: Address = 0
    coefficients: Address = 0


@helper
def _scaling(job: _Job, captured: float, energy: float) -> float:
    """As `pursuit.ssim_scaling`."""
    if job.c2 == 0:
        return 1.0
    goal = max(energy - job.noise, captured) + job.c2
    return 2 * goal / (job.c2 + math.sqrt(job.c2**2 + 4 * captured * goal))


@helper
def _strongest(scratch: Floats, width: int, spare: int) -> int:
    """The first place of the largest magnitude among the first `width` values."""
    lanes = lanes_of(scratch)
    largest = splat(scratch, -1.0)
    start = splat(scratch, 0.0)
    for k in range(0, width, lanes):
        size = absolute(load(scratch, k))
        start = if_less(largest, size, splat(scratch, k), start)
        largest = if_less(largest, size, size, largest)
    store(scratch, spare, largest)
    store(scratch, spare + lanes, start)
    best = 0
    top = -1.0
    for lane in range(lanes):
        value = scratch[spare + lane]
        place = int(scratch[spare + lanes + lane]) + lane
        wins = (value > top) | ((value == top) & (place < best))
        best = place if wins else best
        top = value if wins else top
    return best


@helper
def _add_choice(
    scratch: Floats, gram: Floats, width: int, used: int, best: int, remainder: float
) -> float:
    """Write the basis's next row, update the correlations, and return the gain along that row."""
    inverse = 1 / math.sqrt(remainder)
    gain = scratch[best] * inverse
    for k in range(0, width, lanes_of(scratch)):
        row = load(gram, best * width + k)
        for j in range(1, used + 1):
            link = splat(scratch, scratch[np.uint64(j * width + best)])
            row = fnma(link, load(scratch, j * width + k), row)
        row *= splat(scratch, inverse)
        store(scratch, (used + 1) * width + k, row)
        store(scratch, k, fnma(splat(scratch, gain), row, load(scratch, k)))
    return gain


@helper
def _substitute_back(
    scratch: Floats, width: int, used: int, beta: float, atoms: Integers, codes: Floats
) -> None:
    """From the gains along the basis to the atoms' coefficients, times `beta`."""
    for i in range(used - 1, -1, -1):
        row = (i + 1) * width
        value = beta * codes[i]
        for j in range(i + 1, used):
            value -= scratch[row + atoms[j]] * codes[j]
        codes[i] = value / scratch[row + atoms[i]]


@helper
def _code_signal(job: _Job, signal: int, scratch: Floats) -> None:
    """Write one signal's atoms and coefficients."""
    width, most = job.width, job.most
    products = array_at(job.products, job.signals * width, scratch.dtype)
    gram = array_at(job.gram, width**2, scratch.dtype)
    atoms = array_at(job.atoms + 4 * signal * most, most, np.int32)
    codes = array_at(job.coefficients + scratch.itemsize * signal * most, most, scratch.dtype)
    energy = float(array_at(job.energies, job.signals, scratch.dtype)[signal])
    captured = 0.0
    beta = 1.0
    used = 0
    while used < most and energy - captured + (beta - 1) ** 2 * captured > job.tolerance:
        if used == 0:  # many signals need no atom, and so no copy
            for k in range(0, width, lanes_of(scratch)):
                store(scratch, k, load(products, signal * width + k))
        best = _strongest(scratch, width, (most + 1) * width)
        remainder = 1.0  # the atom's energy outside the span of those before it
        for j in range(1, used + 1):
            remainder -= scratch[j * width + best] ** 2
        if not (remainder > job.tiny and float(scratch[best]) ** 2 > job.tiny**2 * energy):
            break
        gain = _add_choice(scratch, gram, width, used, best, remainder)
        atoms[used] = best
        codes[used] = gain
        used += 1
        captured += gain * gain
        beta = _scaling(job, captured, energy)
    _substitute_back(scratch, width, used, beta, atoms, codes)


def _kernel(dtype: torch.dtype) -> Address:
    real = STORAGE[dtype]

    def code_signals(job: _Job, task: int, scratch: Address) -> None:
        first = task * _SIGNALS_PER_TASK
        for signal in range(first, min(first + _SIGNALS_PER_TASK, job.signals)):
            _code_signal(job, signal, array_at(scratch, job.size, real))

    return c_function(code_signals, dtype)


def prepare(products: Tensor, _: Tensor, gram: Tensor, *, rule: Rule) -> Callable[..., Codes]:
    signals = len(products)
    spare = -len(gram) % _VECTOR
    width = len(gram) + spare
    most = rule.most_atoms
    job = _Job(
        signals=signals,
        width=width,
        most=most,
        size=(most + 1) * width + 2 * _VECTOR,
        tolerance=rule.tolerance,
        c2=rule.c2,
        noise=rule.noise,
        tiny=rounding_error(gram.dtype),
    )
    launch = Launcher(
        _kernel(gram.dtype),
        job,
        tasks=ceil_div(signals, _SIGNALS_PER_TASK),
        threads=threads_for(signals * width),
        scratch=job.size,
        dtype=gram.dtype,
    )

    def run(products: Tensor, energies: Tensor, gram: Tensor) -> Codes:
        if spare:  # atoms of zeros are never chosen
            products = F.pad(products, (0, spare))
            gram = F.pad(gram, (0, spare, 0, spare))
        atoms = gram.new_zeros((signals, most), dtype=torch.int32)
        coefficients = gram.new_zeros(signals, most)
        launch(
            products=products.contiguous(),
            energies=energies.contiguous(),
            gram=gram.contiguous(),
            atoms=atoms,
            coefficients=coefficients,
        )
        return Codes(atoms, coefficients)

    return run
