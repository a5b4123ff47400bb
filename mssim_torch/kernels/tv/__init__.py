"""The solver of weighted total variation problems, which `spec.py` states."""

from collections.abc import Sequence

import torch
from torch import Tensor

from mssim_torch.kernels.tv import eager
from mssim_torch.kernels.tv.spec import WIDEST_VECTOR, Operands, Plan
from mssim_torch.runtime.dispatch import Operation

__all__ = ["AXES", "TVSolver", "differences"]

Offsets = Sequence[tuple[int, int]]
AXES: Offsets = ((0, 1), (1, 0))

_operation = Operation(__name__, eager.run, ("numba",))


def differences(images: Tensor, offsets: Offsets) -> Tensor:
    """u(p + offset) - u(p) as `(N, C, K, H, W)`, and 0 where that leaves the image."""
    result = images.new_zeros((*images.shape[:2], len(offsets), *images.shape[2:]))
    for k, offset in enumerate(offsets):
        here, there = _overlap(offset, images.shape[2:])
        result[:, :, k][here] = images[there] - images[here]
    return result


def _overlap(offset: tuple[int, int], size: Sequence[int]) -> list[tuple]:
    """The pixels that have a neighbour at `offset`, and those neighbours."""
    return [
        (
            ...,
            *[
                slice(max(-s * d, 0), max(n - max(s * d, 0), 0))
                for d, n in zip(offset, size, strict=True)
            ],
        )
        for s in (1, -1)
    ]


class TVSolver:
    """Chambolle and Pock's method with a step for each pixel. It keeps its state between runs.

    Args:
        start: `(N, C, H, W)`.
        compliance: c, broadcast to `(N, 1, H, W)`.
        weights: w, broadcast to `(N, K, H, W)` for K offsets.
        smoothing: huber(t) is t² / (2·smoothing) below it, and rises with slope 1 above.
        rate: the primal step divided by c.
    """

    def __init__(
        self,
        start: Tensor,
        compliance: Tensor,
        weights: Tensor,
        *,
        offsets: Offsets = AXES,
        smoothing: float = 0.0,
        rate: float = 0.2,
        backend: str,
    ) -> None:
        images, channels, *self._size = start.shape
        height, width = self._size
        shifts = tuple(down * width + across for down, across in offsets)
        guard, length = (
            -(-count // WIDEST_VECTOR) * WIDEST_VECTOR
            for count in (max(map(abs, shifts)), height * width)
        )

        def planes(*counts: int) -> Tensor:
            return start.new_zeros((images, *counts, length + 2 * guard))

        self._plan = Plan(shifts, guard, length, smoothing, rate, backend)
        self._state = state = Operands(
            u=planes(channels),
            extrapolated=planes(channels),
            dual=planes(channels, len(offsets)),
            target=planes(channels),
            weights=planes(len(offsets)),
            compliance=planes(1),
            dual_step=planes(1),
        )
        self.image.copy_(start)
        state.extrapolated.copy_(state.u)
        self._shaped(state.compliance).copy_(compliance)
        weights = weights.expand(images, len(offsets), height, width)
        for k, offset in enumerate(offsets):
            here = _overlap(offset, self._size)[0]
            self._shaped(state.weights)[:, k][here] = weights[:, k][here]
        self._choose_dual_steps()

    def _shaped(self, planes: Tensor) -> Tensor:
        pixels = self._size[0] * self._size[1]
        return self._plan.at(planes)[..., :pixels].unflatten(-1, self._size)

    def _choose_dual_steps(self) -> None:
        """The largest steps that Gershgorin's bound on the operator's norm allows."""
        state, at = self._state, self._plan.at
        edges = list(zip(state.weights.split(1, 1), self._plan.shifts, strict=True))
        load = torch.zeros_like(state.compliance)
        for weight, shift in edges:
            at(load).add_(at(weight) + at(weight, -shift))
        load *= self._plan.rate * state.compliance
        bound = at(state.dual_step)
        for weight, shift in edges:
            bound.clamp_min_(at(weight) * (at(load) + at(load, shift)))
        bound.clamp_min_(1e-12).reciprocal_()

    @property
    def image(self) -> Tensor:
        """The current u: a view that later runs overwrite."""
        return self._shaped(self._state.u)

    def scale_compliance(self, factors: Tensor) -> None:
        """Multiply each image's c by its factor."""
        self._state.compliance.mul_(factors.view(-1, 1, 1))
        self._state.dual_step.div_(factors.view(-1, 1, 1))

    def run(self, target: Tensor, steps: int) -> Tensor:
        """Take some steps for f = `target`."""
        self._shaped(self._state.target).copy_(target)
        _operation(self._state, self._plan, steps)
        return self.image
