"""The solver of weighted total variation problems, which `spec.py` states."""

import math
import operator
from collections.abc import Sequence

import torch
from torch import Tensor

from mssim_torch.kernels import conditioning
from mssim_torch.kernels.tv import eager
from mssim_torch.kernels.tv.spec import WIDEST_VECTOR, Operands, Plan, Result, operand_shapes
from mssim_torch.runtime.dispatch import Operation
from mssim_torch.runtime.modes import are_readable
from mssim_torch.runtime.tensors import host_buffer, rounded_up

__all__ = ["AXES", "TVSolver", "differences"]

Offsets = Sequence[tuple[int, ...]]
AXES: Offsets = ((0, 1), (1, 0))

_operation: Operation[Operands, Plan, Result] = Operation(__name__, eager.run, ("numba", "triton"))


def differences(images: Tensor, offsets: Offsets) -> Tensor:
    """u(p + offset) - u(p) as `(N, C, K, H, W)`, and 0 where that leaves the image."""
    result = images.new_zeros((*images.shape[:2], len(offsets), *images.shape[2:]))
    for k, offset in enumerate(offsets):
        here, there = conditioning.overlap(offset, images.shape[2:])
        torch.sub(images[there], images[here], out=result[:, :, k][here])
    return result


def _blank_state(like: Tensor, plan: Plan) -> Operands:
    """All zeros, in one allocation."""
    shapes = operand_shapes(len(like), like.shape[1], plan)
    sizes = [math.prod(shape) for shape in shapes]
    is_on_host = like.is_cpu and are_readable([like])
    room = host_buffer([sum(sizes)], like.dtype) if is_on_host else like.new_empty(sum(sizes))
    parts = room.zero_().split(sizes)
    return Operands(*(part.view(shape) for part, shape in zip(parts, shapes, strict=True)))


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
        """Lay the planes out flat, as `spec.py` describes, and pose the problem."""
        self._size = start.shape[2:]
        pitches = [math.prod(self._size[axis + 1 :]) for axis in range(len(self._size))]
        shifts = tuple(sum(map(operator.mul, offset, pitches)) for offset in offsets)
        self._plan = Plan(
            shifts=shifts,
            guard=rounded_up(max(map(abs, shifts)), WIDEST_VECTOR),
            length=rounded_up(math.prod(self._size), WIDEST_VECTOR),
            smoothing=0.0,
            rate=rate,
            backend=backend,
        )
        self._state = _blank_state(start, self._plan)
        self._offsets = tuple(offsets)
        self.image.copy_(start)
        self._pose(compliance, weights, 0.0, rate)

    def restart(
        self, compliance: Tensor, weights: Tensor, smoothing: float, rate: float, kept: float = 1.0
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
        self._plan = self._plan._replace(smoothing=smoothing, rate=rate)
        state = self._state
        state.extrapolated.copy_(state.u)
        operands = conditioning.Operands(
            weights=self._shaped(state.weights),
            steps=self._shaped(state.dual_step),
            compliance=self._shaped(state.compliance),
        )
        for own, given in ((operands.compliance, compliance), (operands.weights, weights)):
            if isinstance(given, Tensor):
                own.copy_(given)
            else:
                own.fill_(given)
        conditioning.condition(operands, conditioning.Plan(self._offsets, rate, self._plan.backend))

    def _shaped(self, planes: Tensor) -> Tensor:
        pixels = math.prod(self._size)
        return self._plan.at(planes)[..., :pixels].unflatten(-1, self._size)

    @property
    def image(self) -> Tensor:
        """The current u: a view that later runs overwrite."""
        return self._shaped(self._state.u)

    @property
    def target(self) -> Tensor:
        """f, for the caller to write to before a run."""
        return self._shaped(self._state.target)

    def scale_compliance(self, factors: Tensor) -> None:
        """Multiply each image's c by its factor."""
        self._state.compliance.mul_(factors.view(-1, 1, 1))
        self._state.dual_step.div_(factors.view(-1, 1, 1))

    def run(self, steps: int) -> Tensor:
        _operation(self._state, self._plan, steps)
        return self.image
