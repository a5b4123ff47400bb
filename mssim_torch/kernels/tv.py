"""Primal-dual steps towards the minimiser of a weighted total variation problem.

    Σ (u - f)² / (2·c) + Σ huber(‖w ⊙ differences of u‖)

At each pixel the norm runs over a few neighbours and over all channels, so that channels share
their edges. Planes are kept flat with zeros on both sides, and a neighbour outside the image has
weight 0: no step has a border case. Volumes have a further axis wherever H and W stand.
"""

import math
import operator
from collections.abc import Sequence
from types import EllipsisType
from typing import NamedTuple

import torch
from torch import Tensor

from mssim_torch.runtime.modes import are_readable
from mssim_torch.runtime.operations import operation
from mssim_torch.runtime.tensors import host_buffer, rounded_up

Offsets = Sequence[tuple[int, ...]]
AXES: Offsets = ((0, 1), (1, 0))
WIDEST_VECTOR = 16  # planes and their guards are multiples of it
LEAST_BOUND = 1e-12  # keeps the step finite where all weights are 0


class State(NamedTuple):
    """Contiguous, with a last axis of flat planes. Steps change the first three in place."""

    u: Tensor  # (N, C, ·)
    extrapolated: Tensor
    dual: Tensor  # (N, C, neighbours, ·)
    target: Tensor  # f, (N, C, ·)
    weights: Tensor  # (N, neighbours, ·)
    compliance: Tensor  # (N, 1, ·)
    dual_step: Tensor


class Flat(NamedTuple):
    """How the planes lie flat."""

    shifts: tuple[int, ...]  # from a pixel to each of its neighbours, and never negative
    guard: int  # zeros on each side of a plane
    length: int  # between the guards

    def at(self, planes: Tensor, shift: int = 0) -> Tensor:
        """The planes between their guards, or what lies `shift` further on."""
        return planes[..., self.guard + shift : self.guard + shift + self.length]

    def shapes(self, images: int, channels: int) -> list[tuple[int, ...]]:
        """In the order of `State`."""
        size = self.length + 2 * self.guard
        neighbours = len(self.shifts)
        planes = images, channels, size
        dual = images, channels, neighbours, size
        weights = images, neighbours, size
        shared = images, 1, size
        return [planes, planes, dual, planes, weights, shared, shared]


@operation(numba="cpu.tv", triton="gpu.tv")
def _stepped(
    *planes: Tensor, flat: Flat, smoothing: float, rate: float, steps: int, backend: str
) -> State:
    """Each step raises the dual and shrinks it back into the unit ball, and then moves u."""
    state = State(*planes)
    at = flat.at
    ahead = state.extrapolated
    step = at(state.dual_step).unsqueeze(2)
    dual = at(state.dual)
    for _ in range(steps):
        slopes = torch.stack([at(ahead, shift) - at(ahead) for shift in flat.shifts], 2)
        dual.addcmul_(step * at(state.weights).unsqueeze(1), slopes)
        norm = dual.square().sum((1, 2), keepdim=True).sqrt()
        dual /= torch.maximum(norm, 1 + smoothing * step)
        flows = (state.dual * state.weights.unsqueeze(1)).unbind(2)
        pull = sum(at(f) - at(f, -shift) for f, shift in zip(flows, flat.shifts, strict=True))
        change = at(state.target) + at(state.compliance) * pull - at(state.u)
        change *= rate / (1 + rate)
        torch.add(at(state.u).add_(change), change, out=at(ahead))
    return state


class Conditioned(NamedTuple):
    weights: Tensor  # (N, neighbours, H, W)
    steps: Tensor  # (N, 1, H, W)


@operation(triton="gpu.conditioning", auxiliary=True)
def _conditioned(
    weights: Tensor,
    steps: Tensor,
    compliance: Tensor,
    *,
    offsets: Offsets,
    rate: float,
    backend: str,
) -> Conditioned:
    """The largest dual steps that converge, from Gershgorin's bound on the weighted differences.

        load(p) = c(p) · Σk (wk(p) + wk(p - offset k))
        step(p) = 1 / (rate · max over k of wk(p) · (load(p) + load(p + offset k)))

    A weight whose neighbour lies outside the image is first set to 0. Each plane is contiguous, and
    the first two tensors are changed in place.
    """
    pairs = [_overlap(offset, weights.shape[2:]) for offset in offsets]
    planes = weights.split(1, 1)
    load = torch.zeros_like(steps)
    bound = steps.fill_(LEAST_BOUND)
    for plane, offset, (here, there) in zip(planes, offsets, pairs, strict=True):
        for axis, shift in enumerate(offset, 2):
            outside = min(abs(shift), plane.shape[axis])
            plane.narrow(axis, 0 if shift <= 0 else -outside, outside).zero_()
        load.add_(plane)[there].add_(plane[here])
    load *= compliance
    for plane, (here, there) in zip(planes, pairs, strict=True):
        bound[here].clamp_min_((load[here] + load[there]).mul_(plane[here]))
    return Conditioned(weights, bound.mul_(rate).reciprocal_())


Index = tuple[EllipsisType | slice, ...]


class Overlap(NamedTuple):
    """Indices of the spatial axes."""

    here: Index  # the pixels that have a neighbour at some offset
    there: Index  # those neighbours


def _overlap(offset: Sequence[int], size: Sequence[int]) -> Overlap:
    return Overlap(
        here=(..., *map(_staying_inside, offset, size)),
        there=(..., *map(_staying_inside, [-shift for shift in offset], size)),
    )


def _staying_inside(shift: int, length: int) -> slice:
    return slice(max(-shift, 0), max(length - max(shift, 0), 0))


def differences(images: Tensor, offsets: Offsets) -> Tensor:
    """u(p + offset) - u(p) as `(N, C, K, H, W)`, and 0 where that leaves the image."""
    result = images.new_zeros((*images.shape[:2], len(offsets), *images.shape[2:]))
    for k, offset in enumerate(offsets):
        here, there = _overlap(offset, images.shape[2:])
        torch.sub(images[there], images[here], out=result[:, :, k][here])
    return result


def _blank_state(like: Tensor, flat: Flat) -> State:
    """All zeros, in one allocation."""
    shapes = flat.shapes(len(like), like.shape[1])
    sizes = [math.prod(shape) for shape in shapes]
    is_on_host = like.is_cpu and are_readable([like])
    room = host_buffer([sum(sizes)], like.dtype) if is_on_host else like.new_empty(sum(sizes))
    parts = room.zero_().split(sizes)
    return State(*(part.view(shape) for part, shape in zip(parts, shapes, strict=True)))


class TVSolver:
    """Chambolle and Pock's method with a step for each pixel. It keeps its state between runs.

    Args:
        start: `(N, C, H, W)`, or with offsets along three axes `(N, C, D, H, W)`.
        compliance: c, broadcast to `(N, 1, H, W)`.
        weights: w, broadcast to `(N, K, H, W)` for K offsets.
        rate: the primal step divided by c.
    """

    def __init__(
        self,
        start: Tensor,
        compliance: Tensor | float,
        weights: Tensor | float,
        *,
        offsets: Offsets = AXES,
        rate: float = 0.2,
        backend: str,
    ) -> None:
        """Lay the planes out flat, and pose the problem."""
        self._size = start.shape[2:]
        pitches = [math.prod(self._size[axis + 1 :]) for axis in range(len(self._size))]
        shifts = tuple(sum(map(operator.mul, offset, pitches)) for offset in offsets)
        self._flat = Flat(
            shifts=shifts,
            guard=rounded_up(max(map(abs, shifts)), WIDEST_VECTOR),
            length=rounded_up(math.prod(self._size), WIDEST_VECTOR),
        )
        self._backend = backend
        self._state = _blank_state(start, self._flat)
        self._offsets = tuple(offsets)
        self.image.copy_(start)
        self._pose(compliance, weights, 0.0, rate)

    def restart(
        self,
        compliance: Tensor | float,
        weights: Tensor,
        smoothing: float,
        rate: float,
        kept: float = 1.0,
    ) -> None:
        """Turn to another problem, from the current image and dual, which knows its edges.

        huber(t) is t² / (2·`smoothing`) below that, and rises with slope 1 above. The dual is
        multiplied by `kept`: under far larger weights, all of it would throw the image off.
        """
        if kept != 1:
            self._state.dual.mul_(kept)
        self._pose(compliance, weights, smoothing, rate)

    def _pose(
        self, compliance: Tensor | float, weights: Tensor | float, smoothing: float, rate: float
    ) -> None:
        """Take these for the problem, and find the dual steps that go with them."""
        self._smoothing = smoothing
        self._rate = rate
        state = self._state
        state.extrapolated.copy_(state.u)
        own_weights = self._shaped(state.weights)
        own_compliance = self._shaped(state.compliance)
        for own, given in ((own_compliance, compliance), (own_weights, weights)):
            if isinstance(given, Tensor):
                own.copy_(given)
            else:
                own.fill_(given)
        tensors = own_weights, self._shaped(state.dual_step), own_compliance
        _conditioned(*tensors, offsets=self._offsets, rate=rate, backend=self._backend)

    def _shaped(self, planes: Tensor) -> Tensor:
        pixels = math.prod(self._size)
        return self._flat.at(planes)[..., :pixels].unflatten(-1, self._size)

    @property
    def image(self) -> Tensor:
        """The current u: a view that later runs overwrite."""
        return self._shaped(self._state.u)

    @property
    def target(self) -> Tensor:
        """f, for the caller to write to before a run."""
        return self._shaped(self._state.target)

    @property
    def compliance(self) -> Tensor:
        return self._shaped(self._state.compliance)

    def penalty(self, images: Tensor) -> Tensor:
        """The second sum for each image, divided by its number of values."""
        weights = self._shaped(self._state.weights)
        squares = differences(images, self._offsets).square_().sum(1).mul_(weights.square())
        norms = squares.sum(1).sqrt_()
        if self._smoothing:
            rounded = norms.clamp_max(self._smoothing)
            norms.sub_(rounded).addcmul_(rounded, rounded, value=0.5 / self._smoothing)
        return norms.flatten(1).mean(1) / images.shape[1]

    def scale_compliance(self, factors: Tensor) -> None:
        """Multiply each image's c by its factor."""
        self._state.compliance.mul_(factors.view(-1, 1, 1))
        self._state.dual_step.div_(factors.view(-1, 1, 1))

    def run(self, steps: int) -> Tensor:
        _stepped(
            *self._state,
            flat=self._flat,
            smoothing=self._smoothing,
            rate=self._rate,
            steps=steps,
            backend=self._backend,
        )
        return self.image
