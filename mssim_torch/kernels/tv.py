"""Primal-dual steps towards the minimiser of a weighted total variation problem.

    Σ (u - f)² / (2·c) + Σ huber(‖w ⊙ differences of u‖)

At each pixel the norm runs over a few neighbours and over all channels, so that channels share
their edges. Planes are kept flat with zeros on both sides, and a neighbour outside the image has
weight 0: no step has a border case.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from mssim_torch.kernels import backends

Offsets = Sequence[tuple[int, int]]
AXES: Offsets = ((0, 1), (1, 0))
_VECTOR = 16  # the widest vector of the fused step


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
        offsets: Offsets = AXES,
        smoothing: float = 0.0,
        rate: float = 0.2,
    ) -> None:
        images, channels, *self._size = start.shape
        height, width = self._size
        self.shifts = [down * width + across for down, across in offsets]
        self.guard = -(-max(map(abs, self.shifts)) // _VECTOR) * _VECTOR
        self.length = -(-height * width // _VECTOR) * _VECTOR
        self.smoothing, self.rate = smoothing, rate

        def planes(*counts: int) -> Tensor:
            return start.new_zeros((images, *counts, self.length + 2 * self.guard))

        self.u, self.extrapolated, self.target = (planes(channels) for _ in range(3))
        self.dual = planes(channels, len(offsets))
        self.weights, self.compliance, self.dual_step = planes(len(offsets)), planes(1), planes(1)
        self.image.copy_(start)
        self.extrapolated.copy_(self.u)
        self._shaped(self.compliance).copy_(compliance)
        weights = weights.expand(images, len(offsets), height, width)
        for k, offset in enumerate(offsets):
            here = _overlap(offset, self._size)[0]
            self._shaped(self.weights)[:, k][here] = weights[:, k][here]
        self._choose_dual_steps()

    def _shaped(self, planes: Tensor) -> Tensor:
        pixels = self._size[0] * self._size[1]
        return planes[..., self.guard : self.guard + pixels].unflatten(-1, self._size)

    def _at(self, planes: Tensor, shift: int = 0) -> Tensor:
        return planes[..., self.guard + shift : self.guard + shift + self.length]

    def _choose_dual_steps(self) -> None:
        """The largest steps that Gershgorin's bound on the operator's norm allows."""
        weights = self.weights.split(1, 1)
        load = torch.zeros_like(self.compliance)
        for weight, shift in zip(weights, self.shifts, strict=True):
            self._at(load).add_(self._at(weight) + self._at(weight, -shift))
        load *= self.rate * self.compliance
        bound = self._at(self.dual_step)
        for weight, shift in zip(weights, self.shifts, strict=True):
            bound.clamp_min_(self._at(weight) * (self._at(load) + self._at(load, shift)))
        bound.clamp_min_(1e-12).reciprocal_()

    @property
    def image(self) -> Tensor:
        """The current u: a view that later runs overwrite."""
        return self._shaped(self.u)

    def scale_compliance(self, factors: Tensor) -> None:
        """Multiply each image's c by its factor."""
        self.compliance *= factors.view(-1, 1, 1)
        self.dual_step /= factors.view(-1, 1, 1)

    def run(self, target: Tensor, steps: int) -> Tensor:
        """Take some steps for f = `target`."""
        self._shaped(self.target).copy_(target)
        if self.u.is_cpu and backends.has_numba():
            from mssim_torch.kernels.cpu.tv import run_steps

            run_steps(self, steps)
        else:
            for _ in range(steps):
                self.eager_step()
        return self.image

    def eager_step(self) -> None:
        at, ahead = self._at, self.extrapolated
        step, dual = at(self.dual_step).unsqueeze(2), at(self.dual)
        slopes = torch.stack([at(ahead, shift) - at(ahead) for shift in self.shifts], 2)
        dual.addcmul_(step * at(self.weights).unsqueeze(1), slopes)
        norm = dual.square().sum((1, 2), keepdim=True).sqrt()
        dual /= torch.maximum(norm, 1 + self.smoothing * step)
        flows = (self.dual * self.weights.unsqueeze(1)).unbind(2)
        pull = sum(at(f) - at(f, -shift) for f, shift in zip(flows, self.shifts, strict=True))
        change = at(self.target) + at(self.compliance) * pull - at(self.u)
        change *= self.rate / (1 + self.rate)
        torch.add(at(self.u).add_(change), change, out=at(ahead))
