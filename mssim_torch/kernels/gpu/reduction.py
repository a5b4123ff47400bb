"""From sums to the loss and its slopes in one launch.

    if the terms are scales, for each plane:  multiply them into one term
    for each term:
        for each image:  add up its parts, and divide by its mass    → its share of the loss
        for each plane:  write the slope of the loss by its sum

There is little to add, so a single program owns everything, and the order is always the same. What
one step leaves for the next lies in `scratch`:

    a share for each image
    the merged term's sum for each plane, and then its mass for each plane
    for each scale: the sum of each plane, and then the mass of each plane
"""

from collections.abc import Callable, Hashable

import torch
import triton
import triton.language as tl
from torch import Tensor

from mssim_torch.kernels.reduction import SMALLEST_SIMILARITY, Reduced
from mssim_torch.runtime.errors import NotCoveredError
from mssim_torch.runtime.gpu import launch
from mssim_torch.runtime.gpu.pixels import Several
from mssim_torch.runtime.gpu.sums import sums_of_rows
from mssim_torch.runtime.gpu.verify import Sample, random_like

_SMALLEST = tl.constexpr(SMALLEST_SIMILARITY)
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
def _picked(values: Several, k: tl.tensor) -> tl.tensor:
    """Entry k, for a loop that is not unrolled. All entries must have one type."""
    value = values[0]
    for i in tl.static_range(1, len(values)):
        value = tl.where(k == i, values[i], value)
    return value


@triton.jit
def _add_up_scales(
    terms: Several,
    parts: Several,
    by_scale: tl.tensor,
    planes: tl.tensor,
    WEIGHTED: tl.constexpr,
    ROWS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Write each plane's sum and mass at each scale. Unrolled, this would compile for seconds."""
    for k in range(len(terms)):
        for first in range(0, planes, ROWS):
            rows = first + tl.arange(0, ROWS)
            total, mass = _sums(_picked(terms, k), _picked(parts, k), rows, planes, WEIGHTED, BLOCK)
            tl.store(by_scale + 2 * k * planes + rows, total, mask=rows < planes)
            tl.store(by_scale + (2 * k + 1) * planes + rows, mass, mask=rows < planes)


@triton.jit
def _at_scale(by_scale: tl.tensor, k: tl.tensor, at: tl.tensor, planes: tl.tensor) -> Several:
    """The similarity and the mass of some planes."""
    total = tl.load(by_scale + 2 * k * planes + at, mask=at < planes, other=0)
    mass = tl.load(by_scale + (2 * k + 1) * planes + at, mask=at < planes, other=1)
    return 1 - total / _divisor(mass), mass


@triton.jit
def _multiply_scales(
    by_scale: tl.tensor, weights: Several, merged: tl.tensor, slopes: tl.tensor, planes: tl.tensor
) -> None:
    """Write the one term that the scales make, and its slopes by theirs.

    A thread has one plane at a time, since each logarithm in float64 is a long piece of code.
    """
    for first in range(0, planes, _THREADS):
        at = first + tl.arange(0, _THREADS)
        exists = at < planes
        product = tl.zeros([_THREADS], tl.float64)
        shortfall = tl.zeros([_THREADS], tl.float64)
        for k in range(len(weights)):
            similarity = _at_scale(by_scale, k, at, planes)[0]
            bounded = tl.where(similarity < _SMALLEST, _SMALLEST, similarity)
            product += tl.log(bounded) * _picked(weights, k)
            shortfall += (bounded - similarity) * _picked(weights, k)
        product = tl.exp(product)
        first_mass = tl.load(by_scale + planes + at, mask=exists, other=1)
        tl.store(merged + at, (1 - product + shortfall) * first_mass, mask=exists)
        tl.store(merged + planes + at, first_mass, mask=exists)
        if slopes is not None:
            for k in range(len(weights)):
                similarity, mass = _at_scale(by_scale, k, at, planes)
                slope = tl.where(similarity < _SMALLEST, 1.0, product / similarity)
                slope *= _picked(weights, k) * first_mass / _divisor(mass)
                tl.store(slopes + k * planes + at, slope, mask=exists)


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
    loss: tl.tensor,
    counted: tl.tensor,
    slopes: tl.tensor,
    scratch: tl.tensor,
    parts: Several,
    weights: Several,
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
        by_scale = merged + 2 * planes
        _add_up_scales(terms, parts, by_scale, planes, WEIGHTED, ROWS, BLOCK)
        tl.debug_barrier()  # threads read what others have written
        _multiply_scales(by_scale, weights, merged, slopes, planes)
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
            for j in range(len(terms) if PRODUCT else 1):
                own_slopes = slopes + (k + j) * planes
                _share_out(own_slopes, scratch, divisor, planes, channels, PRODUCT, _THREADS)
    if REDUCTION != "none":
        tl.store(loss, whole)


def variant(
    *terms: Tensor, product: bool, reduction: str, want_slopes: bool, **_: object
) -> Hashable:
    return product, len(terms[0]) == 2, reduction, want_slopes


def prepare(
    *like: Tensor,
    weights: tuple[float, ...],
    product: bool,
    reduction: str,
    dtype: torch.dtype,
    want_slopes: bool,
) -> Callable[..., Reduced]:
    if dtype == torch.float64:
        raise NotCoveredError("gives no float64")
    rows, images, channels, _ = like[0].shape
    is_weighted = rows == 2
    is_mixed = product and len({term.dtype for term in like}) > 1  # `_picked` needs one type
    is_ready = not is_mixed and all(term.is_contiguous() for term in like)
    loss_shape = (images,) if reduction == "none" else ()
    slopes_shape = len(like), images, channels
    scratch_shape = (images * (1 + 2 * channels * (1 + len(like))),)
    parts = tuple(term.shape[3] for term in like)
    reduce = launch.Launcher(
        _reduce,
        programs=1,
        numbers=(parts, tuple(map(float, weights)), images, channels),
        constants=(product, is_weighted, reduction, _ROWS, _BLOCK),
    )

    def run(*terms: Tensor) -> Reduced:
        if not is_ready:
            terms = tuple((term.double() if is_mixed else term).contiguous() for term in terms)
        first = terms[0]
        result = Reduced(
            loss=launch.empty(loss_shape, torch.float32, first),
            counted=launch.empty((), torch.int64, first) if is_weighted else None,
            slopes=launch.empty(slopes_shape, torch.float32, first) if want_slopes else None,
        )
        reduce((), terms, *result, launch.empty(scratch_shape, torch.float64, first))
        return result

    return run


def sample(*like: Tensor, **_: object) -> Sample:
    """Terms whose means are below 1."""
    terms = [random_like(term, [len(term), 2, 3, 2], seed) / 400 for seed, term in enumerate(like)]
    for term in terms:
        term[1:] += 1
    return terms, {}
