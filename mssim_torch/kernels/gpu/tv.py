"""The primal-dual step in two launches. In each, a program owns 256 pixels of a flat plane.

for each pixel, over all its channels:
    raise the dual by the slopes to the neighbours, and shrink it back into the unit ball
for each pixel of each channel:
    move u towards the target plus the dual's pull, and extrapolate it as far again
"""

from collections.abc import Callable, Hashable
from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from mssim_torch.kernels.tv import Flat, State
from mssim_torch.runtime.gpu import launch
from mssim_torch.runtime.gpu.pixels import Several, check_count
from mssim_torch.runtime.gpu.verify import Sample, random_like
from mssim_torch.runtime.tensors import ceil_div

_BLOCK = 256  # pixels of a program: two for each thread


class _Place(NamedTuple):
    """A program's pixels."""

    plane: tl.tensor  # or for the dual pass, the image
    size: tl.tensor  # of a plane, with its guards
    at: tl.tensor  # their places in it
    inside: tl.tensor


@triton.jit
def _place(guard: tl.tensor, length: tl.tensor, BLOCK: tl.constexpr) -> _Place:
    blocks = (length - 1) // BLOCK + 1
    at = tl.program_id(0) % blocks * BLOCK + tl.arange(0, BLOCK)
    plane = tl.cast(tl.program_id(0) // blocks, tl.int64)
    return _Place(plane, tl.cast(length + 2 * guard, tl.int64), guard + at, at < length)


@triton.jit
def _raised(
    ahead: tl.tensor, dual: tl.tensor, step: tl.tensor, shift: tl.tensor, inside: tl.tensor
) -> tl.tensor:
    slope = tl.load(ahead + shift, mask=inside, other=0) - tl.load(ahead, mask=inside, other=0)
    return tl.load(dual, mask=inside, other=0) + step * slope


@triton.jit
def _dual_pass(
    extrapolated: tl.tensor,
    dual: tl.tensor,
    weights: tl.tensor,
    dual_step: tl.tensor,
    shifts: Several,
    channels: tl.tensor,
    guard: tl.tensor,
    length: tl.tensor,
    smoothing: tl.tensor,
    COUNT: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Each pixel has COUNT neighbours."""
    image, size, at, inside = _place(guard, length, BLOCK)
    step = tl.load(dual_step + image * size + at, mask=inside, other=0)
    steps = ()
    for k in tl.static_range(COUNT):
        steps += (step * tl.load(weights + (image * COUNT + k) * size + at, mask=inside, other=0),)
    squares = tl.zeros(at.shape, tl.float32)
    for channel in range(channels):
        plane = image * channels + channel
        for k in tl.static_range(COUNT):
            place = dual + (plane * COUNT + k) * size + at
            value = _raised(extrapolated + plane * size + at, place, steps[k], shifts[k], inside)
            squares += value * value
    shrink = 1 / tl.maximum(tl.sqrt(squares), 1 + smoothing * step)
    for channel in range(channels):  # reading again hits the cache, and spares a store
        plane = image * channels + channel
        for k in tl.static_range(COUNT):
            place = dual + (plane * COUNT + k) * size + at
            value = _raised(extrapolated + plane * size + at, place, steps[k], shifts[k], inside)
            tl.store(place, shrink * value, mask=inside)


@triton.jit
def _primal_pass(
    u: tl.tensor,
    extrapolated: tl.tensor,
    dual: tl.tensor,
    target: tl.tensor,
    weights: tl.tensor,
    compliance: tl.tensor,
    shifts: Several,
    channels: tl.tensor,
    guard: tl.tensor,
    length: tl.tensor,
    share: tl.tensor,
    COUNT: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """`share` is how much of the way to its goal u moves."""
    plane, size, at, inside = _place(guard, length, BLOCK)
    image = plane // channels
    pull = tl.zeros(at.shape, tl.float32)
    for k in tl.static_range(COUNT):
        w = weights + (image * COUNT + k) * size + at
        p = dual + (plane * COUNT + k) * size + at
        pull += tl.load(w, mask=inside, other=0) * tl.load(p, mask=inside, other=0)
        w = w - shifts[k]
        p = p - shifts[k]
        pull -= tl.load(w, mask=inside, other=0) * tl.load(p, mask=inside, other=0)
    pull *= tl.load(compliance + image * size + at, mask=inside, other=0)
    place = plane * size + at
    old = tl.load(u + place, mask=inside, other=0)
    change = (tl.load(target + place, mask=inside, other=0) + pull - old) * share
    tl.store(u + place, old + change, mask=inside)
    tl.store(extrapolated + place, old + change + change, mask=inside)


def variant(*_: Tensor, flat: Flat, **__: float) -> Hashable:
    return len(flat.shifts)


def prepare(
    u: Tensor, *_: Tensor, flat: Flat, smoothing: float, rate: float, steps: int
) -> Callable[..., State]:
    images, channels = u.shape[:2]
    check_count(flat.length + 2 * flat.guard)
    programs = images * ceil_div(flat.length, _BLOCK)
    constants = (len(flat.shifts), _BLOCK)
    layout = flat.shifts, channels, flat.guard, flat.length
    dual_pass = launch.Launcher(_dual_pass, programs, (*layout, float(smoothing)), constants)
    share = rate / (1 + rate)
    primal_pass = launch.Launcher(_primal_pass, programs * channels, (*layout, share), constants)

    def run(*planes: Tensor) -> State:
        u, ahead, dual, target, weights, compliance, dual_step = planes
        for _ in range(steps):
            dual_pass((), ahead, dual, weights, dual_step)
            primal_pass((), u, ahead, dual, target, weights, compliance)
        return State(*planes)

    return run


def sample(*like: Tensor, flat: Flat, **_: float) -> Sample:
    count = len(flat.shifts)
    small = Flat(shifts=tuple(range(1, count + 1)), guard=count, length=16)
    shapes = small.shapes(1, 2)
    planes = [random_like(model, shapes[seed], seed) / 200 for seed, model in enumerate(like)]
    return planes, {"flat": small}
