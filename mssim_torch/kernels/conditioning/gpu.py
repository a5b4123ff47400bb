"""The steps in one launch. Each pixel forms its neighbours' loads again."""

from typing import Any

import triton
import triton.language as tl

from mssim_torch.kernels.conditioning.spec import LEAST_BOUND, Operands, Plan, Result
from mssim_torch.runtime.gpu import launch
from mssim_torch.runtime.gpu.verify import random_like

_BLOCK = 128


@triton.jit
def _within(row: tl.tensor, column: tl.tensor, size: tl.tuple) -> tl.tensor:
    return (row >= 0) & (row < size[0]) & (column >= 0) & (column < size[1])


@triton.jit
def _load_at(
    weights: tl.tensor,
    plane: tl.tensor,
    compliance: tl.tensor,
    row: tl.tensor,
    column: tl.tensor,
    size: tl.tuple,
    downs: tl.tuple,
    acrosses: tl.tuple,
    COUNT: tl.constexpr,
) -> tl.tensor:
    """It reads no weight that another program sets to 0."""
    at, inside = row * size[1] + column, _within(row, column, size)
    total = tl.zeros(at.shape, tl.float32)
    for k in tl.static_range(COUNT):
        ahead = inside & _within(row + downs[k], column + acrosses[k], size)
        behind = inside & _within(row - downs[k], column - acrosses[k], size)
        own = weights + k * plane + at
        total += tl.load(own, mask=ahead, other=0)
        total += tl.load(own - (downs[k] * size[1] + acrosses[k]), mask=behind, other=0)
    return total * tl.load(compliance + at, mask=inside, other=0)


@triton.jit
def _bound_steps(
    weights: tl.tensor,
    steps: tl.tensor,
    compliance: tl.tensor,
    strides: tl.tuple,
    size: tl.tuple,
    downs: tl.tuple,
    acrosses: tl.tuple,
    rate: tl.tensor,
    LEAST: tl.constexpr,
    COUNT: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    blocks = (size[0] * size[1] - 1) // BLOCK + 1
    at = tl.program_id(0) % blocks * BLOCK + tl.arange(0, BLOCK)
    image, plane = tl.cast(tl.program_id(0) // blocks, tl.int64), tl.cast(strides[1], tl.int64)
    weights, compliance = weights + image * strides[0], compliance + image * strides[3]
    row, column = at // size[1], at % size[1]
    own = _load_at(weights, plane, compliance, row, column, size, downs, acrosses, COUNT)
    inside, bound = row < size[0], tl.full(at.shape, LEAST, tl.float32)
    for k in tl.static_range(COUNT):
        below, beside, place = row + downs[k], column + acrosses[k], weights + k * plane + at
        other = _load_at(weights, plane, compliance, below, beside, size, downs, acrosses, COUNT)
        has_neighbour = _within(below, beside, size)
        weight = tl.load(place, mask=inside & has_neighbour, other=0)
        bound = tl.maximum(bound, weight * (own + other))
        tl.store(place, weight, mask=inside & ~has_neighbour)
    tl.store(steps + image * strides[2] + at, 1 / (rate * bound), mask=inside)


def variant(operands: Operands, plan: Plan) -> Any:
    return len(plan.offsets)


def run(operands: Operands, plan: Plan) -> Result:
    weights, steps, compliance = operands
    images, count, height, width = weights.shape
    strides = *weights.stride()[:2], steps.stride(0), compliance.stride(0)
    downs, acrosses = zip(*plan.offsets, strict=True)
    arguments = *operands, strides, (height, width), downs, acrosses, float(plan.rate)
    programs = images * -(-height * width // _BLOCK)
    launch.start(_bound_steps, programs, weights.device, arguments, (LEAST_BOUND, count, _BLOCK))
    return Result(weights, steps)


def sample(like: Operands, plan: Plan) -> tuple[Operands, Plan]:
    shapes = [(2, planes, 3, 4) for planes in (len(plan.offsets), 1, 1)]
    pairs = enumerate(zip(like, shapes, strict=True))
    return Operands(*(random_like(model, shape, seed) for seed, (model, shape) in pairs)), plan
