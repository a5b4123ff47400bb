"""From sums to the loss and its slopes in one launch.

    if the terms are scales, for each plane:  multiply them into one term
    for each term:
        for each image:  add up its parts, and divide by its mass    → its share of the loss
        for each plane:  write the slope of the loss by its sum

There is little to add, so a single program owns everything, and the order is always the same. What
one step leaves for the next lies in `scratch`:

    | a share for each image | the merged term's sum for each plane | its mass for each plane |
"""

from collections.abc import Hashable

import torch
import triton
import triton.language as tl
from torch import Tensor

from mssim_torch.kernels.reduction import spec
from mssim_torch.kernels.reduction.spec import Plan, Result
from mssim_torch.runtime.gpu import launch
from mssim_torch.runtime.gpu.pixels import Several
from mssim_torch.runtime.gpu.sums import sums_of_rows
from mssim_torch.runtime.gpu.verify import random_like

_SMALLEST = tl.constexpr(spec.SMALLEST_SIMILARITY)
# What the program's 128 threads load at a time: eight values each, which fit in registers.
_ROWS = 16
_BLOCK = 64
_THREADS = tl.constexpr(128)


@triton.jit
def _divisor(mass: tl.tensor) -> tl.tensor:
    return tl.where(mass == 0, 1.0, mass)


@triton.jit
def _sums(
    term: tl.tensor,
    parts: tl.tensor,
    rows: tl.tensor,
    count: tl.tensor,
    WEIGHTED: tl.constexpr,
    BLOCK: tl.constexpr,
) -> Several:
    """For some of `count` rows of a term, each `parts` long: the sum, and that of weights or 1."""
    total = sums_of_rows(term, rows, rows < count, parts, BLOCK)
    mass = tl.full(rows.shape, 1.0, tl.float64)
    if WEIGHTED:
        mass = sums_of_rows(term, rows + count, rows < count, parts, BLOCK)
    return total, mass


@triton.jit
def _multiply_scales(
    terms: Several,
    parts: Several,
    weights: Several,
    merged: tl.tensor,
    slopes: tl.tensor,
    planes: tl.tensor,
    WEIGHTED: tl.constexpr,
    ROWS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Write the one term that the scales make, and its slopes by theirs, as in `eager.py`."""
    for first in range(0, planes, ROWS):
        rows = first + tl.arange(0, ROWS)
        similarities = ()
        masses = ()
        product = tl.zeros([ROWS], tl.float64)
        shortfall = tl.zeros([ROWS], tl.float64)
        for k in tl.static_range(len(terms)):
            total, mass = _sums(terms[k], parts[k], rows, planes, WEIGHTED, BLOCK)
            similarity = 1 - total / _divisor(mass)
            bounded = tl.where(similarity < _SMALLEST, _SMALLEST, similarity)
            product += tl.log(bounded) * weights[k]
            shortfall += (bounded - similarity) * weights[k]
            similarities = similarities + (similarity,)
            masses = masses + (mass,)
        product = tl.exp(product)
        tl.store(merged + rows, (1 - product + shortfall) * masses[0], mask=rows < planes)
        tl.store(merged + planes + rows, masses[0], mask=rows < planes)
        if slopes is not None:
            for k in tl.static_range(len(terms)):
                slope = tl.where(similarities[k] < _SMALLEST, 1.0, product / similarities[k])
                slope *= weights[k] * masses[0] / _divisor(masses[k])
                tl.store(slopes + k * planes + rows, slope, mask=rows < planes)


@triton.jit
def _pool_images(
    term: tl.tensor,
    parts: tl.tensor,
    weight: tl.tensor,
    loss: tl.tensor,
    shares: tl.tensor,
    images: tl.tensor,
    channels: tl.tensor,
    WEIGHTED: tl.constexpr,
    REDUCTION: tl.constexpr,
    ADDED: tl.constexpr,
    ROWS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> Several:
    """The sum of the images' means of a term, and how many images count.

    `shares` get the slopes. Without a reduction `loss` gets each mean, ADDED to what it holds.
    """
    total = tl.zeros([ROWS], tl.float64)
    counted = tl.zeros([ROWS], tl.int32)
    for first in range(0, images, ROWS):
        rows = first + tl.arange(0, ROWS)
        sums, mass = _sums(term, parts * channels, rows, images, WEIGHTED, BLOCK)
        share = weight / (_divisor(mass) if WEIGHTED else mass * channels)
        tl.store(shares + rows, share, mask=rows < images)
        total += sums * share
        counted += ((rows < images) & (mass != 0)).to(tl.int32)
        if REDUCTION == "none":
            earlier = tl.load(loss + rows, mask=rows < images) if ADDED else 0.0
            tl.store(loss + rows, earlier + sums * share, mask=rows < images)
    return tl.sum(total, 0), tl.sum(counted, 0)


@triton.jit
def _share_out(
    slopes: tl.tensor,
    shares: tl.tensor,
    divisor: tl.tensor,
    planes: tl.tensor,
    channels: tl.tensor,
    PRODUCT: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Write one term's slopes: each image's share, times what `_multiply_scales` has left."""
    for first in range(0, planes, BLOCK):
        at = first + tl.arange(0, BLOCK)
        slope = tl.load(shares + at // channels, mask=at < planes) / divisor
        if PRODUCT:
            slope *= tl.load(slopes + at, mask=at < planes)
        tl.store(slopes + at, slope, mask=at < planes)


@triton.jit
def _reduce(
    terms: Several,
    parts: Several,
    weights: Several,
    loss: tl.tensor,
    counted: tl.tensor,
    slopes: tl.tensor,
    scratch: tl.tensor,
    images: tl.tensor,
    channels: tl.tensor,
    PRODUCT: tl.constexpr,
    WEIGHTED: tl.constexpr,
    REDUCTION: tl.constexpr,
    ROWS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """`parts` says into how many each term is cut. `counted` and `slopes` may be None."""
    planes = images * channels
    whole = tl.cast(0, tl.float64)
    merged = scratch + images
    if PRODUCT:
        _multiply_scales(terms, parts, weights, merged, slopes, planes, WEIGHTED, ROWS, BLOCK)
    for k in tl.static_range(1 if PRODUCT else len(terms)):
        tl.debug_barrier()  # threads read what others have written
        total, count = _pool_images(
            merged if PRODUCT else terms[k],
            1 if PRODUCT else parts[k],
            1.0 if PRODUCT else weights[k],
            loss,
            scratch,
            images,
            channels,
            WEIGHTED,
            REDUCTION,
            k > 0,
            ROWS,
            BLOCK,
        )
        divisor = tl.maximum(count, 1) if REDUCTION == "mean" else 1
        whole += total / divisor
        if counted is not None and k == 0:
            tl.store(counted, count)
        if slopes is not None:
            tl.debug_barrier()
            for j in tl.static_range(len(terms) if PRODUCT else 1):
                own_slopes = slopes + (k + j) * planes
                _share_out(own_slopes, scratch, divisor, planes, channels, PRODUCT, _THREADS)
    if REDUCTION != "none":
        tl.store(loss, whole)


def variant(terms: tuple[Tensor, ...], plan: Plan, want_slopes: bool) -> Hashable:
    return plan.product, len(terms[0]) == 2, plan.reduction, want_slopes


def run(terms: tuple[Tensor, ...], plan: Plan, want_slopes: bool) -> Result:
    """The operation's form for a GPU."""
    terms = tuple([term.contiguous() for term in terms])
    first = terms[0]
    rows, images, channels, _ = first.shape
    is_weighted = rows == 2
    slopes_shape = len(terms), images, channels
    result = Result(
        loss=launch.empty((images,) if plan.reduction == "none" else (), torch.float32, first),
        counted=launch.empty((), torch.int64, first) if is_weighted else None,
        slopes=launch.empty(slopes_shape, torch.float32, first) if want_slopes else None,
    )
    scratch = launch.empty((images * (1 + 2 * channels),), torch.float64, first)
    parts = tuple([term.shape[3] for term in terms])
    weights = tuple(map(float, plan.weights))
    arguments = terms, parts, weights, *result, scratch, images, channels
    constants = plan.product, is_weighted, plan.reduction, _ROWS, _BLOCK
    launch.start(_reduce, 1, first.device, arguments, constants)
    return result


def sample(like: tuple[Tensor, ...], plan: Plan) -> tuple[tuple[Tensor, ...], Plan]:
    """Terms whose means are below 1."""
    terms = [random_like(term, [len(term), 2, 3, 2], seed) / 400 for seed, term in enumerate(like)]
    for term in terms:
        term[1:] += 1
    return tuple(terms), plan
