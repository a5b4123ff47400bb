"""The reduction in NumPy, in float64.

It has a few numbers for each plane, so its time is all in the calls. NumPy's take less than half
as long as torch's.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mssim_torch.kernels.reduction.spec import SMALLEST_SIMILARITY, Plan, Result
from mssim_torch.runtime.cpu.hints import Floats
from mssim_torch.runtime.cpu.readers import STORAGE


class _Terms(NamedTuple):
    """Each is `(terms, N, C)`. A term that is a mean already has a mass of 1."""

    sums: Floats
    masses: Floats


def run(terms: tuple[Tensor, ...], plan: Plan, want_slopes: bool) -> Result:
    """The operation's form for the CPU."""
    with np.errstate(all="ignore"):  # a NaN among the pixels is passed on, as torch does
        rows = [term.numpy(force=True).sum(3, dtype=np.float64) for term in terms]
        sums = np.array([each[0] for each in rows])
        masses = np.array([each[1] if len(each) > 1 else np.ones_like(each[0]) for each in rows])
        weights = np.array(plan.weights)[:, None]
        inner = np.ones_like(sums)  # the slopes of what is pooled, by the sums
        if plan.product:
            (sums, masses), inner = _product(_Terms(sums, masses), weights[..., None])
            weights = np.ones((1, 1))

        image_masses = masses.sum(2)
        counted = np.count_nonzero(image_masses, axis=1)
        factors = weights / _divisor(image_masses)
        if plan.reduction == "mean":
            factors /= np.maximum(counted, 1)[:, None]
        losses = (factors * sums.sum(2)).sum(0)

        real = STORAGE[plan.dtype]
        loss = losses if plan.reduction == "none" else losses.sum()
        return Result(
            loss=torch.from_numpy(np.array(loss, real)),
            counted=torch.from_numpy(np.array(counted[0], np.int64)) if len(terms[0]) > 1 else None,
            slopes=torch.from_numpy((inner * factors[..., None]).astype(real))
            if want_slopes
            else None,
        )


def _divisor(masses: Floats) -> Floats:
    return masses + (masses == 0)


def _product(scales: _Terms, exponents: Floats) -> tuple[_Terms, Floats]:
    """The one term that the scales make, and its slopes by theirs. `eager._product` explains it."""
    divisors = _divisor(scales.masses)
    similarities = 1 - scales.sums / divisors
    bounded = np.maximum(similarities, SMALLEST_SIMILARITY)
    logarithm = (exponents * np.log(bounded)).sum(0)
    losses = (exponents * (bounded - similarities)).sum(0) - np.expm1(logarithm)
    slopes = exponents * np.where(similarities < bounded, 1, np.exp(logarithm) / bounded)
    mass = scales.masses[:1]
    return _Terms(losses * mass, mass), slopes * mass / divisors
