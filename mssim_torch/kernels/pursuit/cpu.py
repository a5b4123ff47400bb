"""The pursuit, one signal at a time on each thread, with vectors across the atoms."""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F

from mssim_torch.kernels.pursuit.spec import Codes, Operands, Rule, rounding_error
from mssim_torch.runtime.cpu.compiler import c_function, helper
from mssim_torch.runtime.cpu.control import take_ticket
from mssim_torch.runtime.cpu.jobs import packed, record_of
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
from mssim_torch.runtime.cpu.threads import run_workers, threads_for

_SIGNALS_PER_TASK, _VECTOR = 128, 16


class _Job(NamedTuple):
    next_task: int
    signals: int
    width: int  # atoms, in whole vectors
    most: int
    scratch: int
    size: int  # of each thread's scratch
    products: int
    energies: int
    gram: int
    atoms: int
    coefficients: int
    tolerance: float
    c2: float
    noise: float
    tiny: float


@helper
def _scaling(job: Any, captured: float, energy: float) -> float:
    if job.c2 == 0:
        return 1.0
    goal = max(energy - job.noise, captured) + job.c2
    return 2 * goal / (job.c2 + math.sqrt(job.c2**2 + 4 * captured * goal))


@helper
def _strongest(scratch: Any, width: int, spare: int) -> int:
    """The first place of the largest magnitude among the first `width` values."""
    lanes, largest, start = lanes_of(scratch), splat(scratch, -1.0), splat(scratch, 0.0)
    for k in range(0, width, lanes):
        size = absolute(load(scratch, k))
        start, largest = (
            if_less(largest, size, splat(scratch, k), start),
            if_less(largest, size, size, largest),
        )
    store(scratch, spare, largest)
    store(scratch, spare + lanes, start)
    best, top = 0, -1.0
    for lane in range(lanes):
        value, place = scratch[spare + lane], int(scratch[spare + lanes + lane]) + lane
        wins = (value > top) | ((value == top) & (place < best))
        best, top = place if wins else best, value if wins else top
    return best


@cache
def _worker(dtype: torch.dtype) -> int:
    real, itemsize, record = STORAGE[dtype], dtype.itemsize, record_of(_Job)

    def code_signals(thread: int, _: int, address: int) -> None:
        job = array_at(address, 1, record)[0]
        width, most, signals = job.width, job.most, job.signals
        # The correlations, a row of the basis for each choice, and two spare vectors.
        scratch = array_at(job.scratch + thread * job.size * itemsize, job.size, real)
        products, gram = (
            array_at(job.products, signals * width, real),
            array_at(job.gram, width**2, real),
        )
        energies, lanes = array_at(job.energies, signals, real), lanes_of(scratch)
        atoms, codes = (
            array_at(job.atoms, signals * most, np.int32),
            array_at(job.coefficients, signals * most, real),
        )
        first = take_ticket(address) * _SIGNALS_PER_TASK
        while first < signals:
            for signal in range(first, min(first + _SIGNALS_PER_TASK, signals)):
                energy, captured, beta, used, out = (
                    float(energies[signal]),
                    0.0,
                    1.0,
                    0,
                    signal * most,
                )
                while (
                    used < most and energy - captured + (beta - 1) ** 2 * captured > job.tolerance
                ):
                    for k in range(0, width if used == 0 else 0, lanes):
                        store(scratch, k, load(products, signal * width + k))
                    best, remainder = _strongest(scratch, width, (most + 1) * width), 1.0
                    for j in range(1, used + 1):
                        remainder -= scratch[j * width + best] ** 2
                    if not (
                        remainder > job.tiny and float(scratch[best]) ** 2 > job.tiny**2 * energy
                    ):
                        break
                    inverse = 1 / math.sqrt(remainder)
                    gain = scratch[best] * inverse
                    for k in range(0, width, lanes):
                        row = load(gram, best * width + k)
                        for j in range(1, used + 1):
                            link = splat(scratch, scratch[np.uint64(j * width + best)])
                            row = fnma(link, load(scratch, j * width + k), row)
                        row *= splat(scratch, inverse)
                        store(scratch, (used + 1) * width + k, row)
                        store(scratch, k, fnma(splat(scratch, gain), row, load(scratch, k)))
                    atoms[out + used], codes[out + used] = best, gain
                    used, captured = used + 1, captured + gain * gain
                    beta = _scaling(job, captured, energy)
                for i in range(used - 1, -1, -1):  # back-substitution
                    value = beta * codes[out + i]
                    for j in range(i + 1, used):
                        value -= scratch[(i + 1) * width + atoms[out + j]] * codes[out + j]
                    codes[out + i] = value / scratch[(i + 1) * width + atoms[out + i]]
            first = take_ticket(address) * _SIGNALS_PER_TASK

    return c_function(code_signals, dtype)


def run(operands: Operands, rule: Rule) -> Codes:
    products, energies, gram = (tensor.contiguous() for tensor in operands)
    if spare := -len(gram) % _VECTOR:  # atoms of zeros are never chosen
        products, gram = F.pad(products, (0, spare)), F.pad(gram, (0, spare, 0, spare))
    (signals, width), most = products.shape, rule.most_atoms
    codes = Codes(gram.new_zeros((signals, most), dtype=torch.int32), gram.new_zeros(signals, most))
    threads, size = threads_for(products.numel()), (most + 1) * width + 2 * _VECTOR
    scratch = gram.new_empty(threads * size)
    job = _Job(
        next_task=0,
        signals=signals,
        width=width,
        most=most,
        scratch=scratch.data_ptr(),
        size=size,
        products=products.data_ptr(),
        energies=energies.data_ptr(),
        gram=gram.data_ptr(),
        atoms=codes.atoms.data_ptr(),
        coefficients=codes.coefficients.data_ptr(),
        tolerance=rule.tolerance,
        c2=rule.c2,
        noise=rule.noise,
        tiny=rounding_error(gram.dtype),
    )
    run_workers(_worker(gram.dtype), packed(job), threads)
    return codes
