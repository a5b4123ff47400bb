"""The dual steps of `kernels/tv.py` in one launch.

for each pixel, in blocks of 128 that one program owns:
    form its load, and again that of each neighbour
    write its step, and 0 over each of its weights whose neighbour lies outside
"""

from collections.abc import Callable, Hashable
from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from mssim_torch.kernels.tv import LEAST_BOUND, Conditioned, Offsets
from mssim_torch.runtime.errors import NotCoveredError
from mssim_torch.runtime.gpu import launch
from mssim_torch.runtime.gpu.pixels import check_count
from mssim_torch.runtime.gpu.verify import Sample, random_like
from mssim_torch.runtime.tensors import ceil_div

_BLOCK = 128  # pixels of a program: one for each thread, which forms a load for every neighbour


class _Grid(NamedTuple):
    height: int
    width: int
    downs: tuple[int, ...]  # each neighbour's offset
    acrosses: tuple[int, ...]


class _Strides(NamedTuple):
    weights: int  # these three lead from image to image
    steps: int
    compliance: int
    neighbour: int  # from one plane of weights to the next


@triton.jit
def _within(row: tl.tensor, column: tl.tensor, grid: _Grid) -> tl.tensor:
    return (row >= 0) & (row < grid.height) & (column >= 0) & (column < grid.width)


@triton.jit
def _load_at(
    weights: tl.tensor,
    apart: tl.tensor,
    compliance: tl.tensor,
    row: tl.tensor,
    column: tl.tensor,
    grid: _Grid,
    COUNT: tl.constexpr,
) -> tl.tensor:
    """The load of a pixel. It reads no weight that another program sets to 0."""
    at = row * grid.width + column
    inside = _within(row, column, grid)
    total = tl.zeros(at.shape, tl.float32)
    for k in tl.static_range(COUNT):
        down = grid.downs[k]
        across = grid.acrosses[k]
        ahead = inside & _within(row + down, column + across, grid)
        behind = inside & _within(row - down, column - across, grid)
        own = weights + k * apart + at
        total += tl.load(own, mask=ahead, other=0)
        total += tl.load(own - (down * grid.width + across), mask=behind, other=0)
    return total * tl.load(compliance + at, mask=inside, other=0)


@triton.jit
def _bound_steps(
    weights: tl.tensor,
    steps: tl.tensor,
    compliance: tl.tensor,
    strides: _Strides,
    grid: _Grid,
    rate: tl.tensor,
    LEAST: tl.constexpr,
    COUNT: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """COUNT is that of the neighbours."""
    blocks = (grid.height * grid.width - 1) // BLOCK + 1
    at = tl.program_id(0) % blocks * BLOCK + tl.arange(0, BLOCK)
    row, column = at // grid.width, at % grid.width
    inside = row < grid.height
    image = tl.cast(tl.program_id(0) // blocks, tl.int64)
    apart = tl.cast(strides.neighbour, tl.int64)
    weights += image * strides.weights
    compliance += image * strides.compliance

    own = _load_at(weights, apart, compliance, row, column, grid, COUNT)
    bound = tl.full(at.shape, LEAST, tl.float32)
    for k in tl.static_range(COUNT):
        below = row + grid.downs[k]
        beside = column + grid.acrosses[k]
        other = _load_at(weights, apart, compliance, below, beside, grid, COUNT)
        has_neighbour = _within(below, beside, grid)
        place = weights + k * apart + at
        weight = tl.load(place, mask=inside & has_neighbour, other=0)
        bound = tl.maximum(bound, weight * (own + other))
        tl.store(place, weight, mask=inside & ~has_neighbour)
    tl.store(steps + image * strides.steps + at, 1 / (rate * bound), mask=inside)


def variant(*_: Tensor, offsets: Offsets, rate: float) -> Hashable:
    return len(offsets)


def prepare(
    weights: Tensor, steps: Tensor, compliance: Tensor, *, offsets: Offsets, rate: float
) -> Callable[..., Conditioned]:
    if weights.dim() > 4:
        raise NotCoveredError("takes no volumes")
    images, count, height, width = weights.shape
    strides = _Strides(weights.stride(0), steps.stride(0), compliance.stride(0), weights.stride(1))
    check_count(max(strides))
    downs, acrosses = zip(*offsets, strict=True)
    bound_steps = launch.Launcher(
        _bound_steps,
        programs=images * ceil_div(height * width, _BLOCK),
        numbers=(strides, _Grid(height, width, downs, acrosses), float(rate)),
        constants=(LEAST_BOUND, count, _BLOCK),
    )

    def run(weights: Tensor, steps: Tensor, compliance: Tensor) -> Conditioned:
        bound_steps((), weights, steps, compliance)
        return Conditioned(weights, steps)

    return run


def sample(*like: Tensor, offsets: Offsets, rate: float) -> Sample:
    shapes = [(2, planes, 3, 4) for planes in (len(offsets), 1, 1)]
    return [random_like(model, shapes[seed], seed) for seed, model in enumerate(like)], {}
