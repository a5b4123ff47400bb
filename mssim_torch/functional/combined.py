"""A loss that combines the sums of passes, under one node of autograd.

That is any loss but a plain mean: one with scales, a mask or a weight, or with a score for each
image or channel. Forward runs a pass for each scale and reduces their sums. Backward is then a
single step for each scale, from the coarsest up, which scales that pass's gradient and adds the one
below it.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from torch import Tensor

from mssim_torch.functional.options import Objective
from mssim_torch.functional.problem import Problem
from mssim_torch.kernels import fold
from mssim_torch.kernels.pyramid import halve, halved, halved_shape, scales
from mssim_torch.kernels.reduction import Reduced, as_parts, reducer
from mssim_torch.kernels.ssim.formula import one_pass
from mssim_torch.kernels.ssim.gradient import differentiable_pass
from mssim_torch.kernels.ssim.spec import Plan, Result
from mssim_torch.kernels.weber import ErrorSums, Norm, error_sums
from mssim_torch.runtime.closed_form import Backward, Fused, Gradients, Outputs, closed_form
from mssim_torch.runtime.steps import Step
from mssim_torch.runtime.tensors import working_dtype

_ONE_VOXEL = 1 / 8  # the least share that a block with any unmasked pixel can have


def _prepare(
    *like: Tensor, plan: Plan, objective: Objective, want_x: bool, want_y: bool
) -> Fused | None:
    if plan.exponents is not None:  # no kernel gives their gradient
        return None
    return _Pyramid(Problem._make([*like, plan]), objective, want_x, want_y).fused


@closed_form(_prepare)
def combined_loss(*pixels: Tensor | None, plan: Plan, objective: Objective) -> Outputs:
    """The loss of a problem's `pixels()`. Beside it, if weighted: how many images count."""
    problem = Problem(*pixels, plan)  # type: ignore[call-arg, arg-type]
    terms = []
    for scale, is_last in scales(problem, objective.scales(), Problem.shrunk):
        own = _pass_plan(problem, scale.x.shape, objective, is_last).but(output="planes")
        terms.append(as_parts(*differentiable_pass(*scale.operands(), plan=own)))
    if _has_l1_term(problem, objective):
        terms.append(_absolute_errors(problem, False, False).term)
    loss, counted, _ = _reducer(problem, objective)(*terms)
    return Outputs(loss, counted)


def _pass_plan(problem: Problem, shape: Sequence[int], objective: Objective, is_last: bool) -> Plan:
    """For the scale whose images have that shape."""
    plan = problem.averaging(shape)
    if not is_last:
        return plan.but(luminance=False)
    l1 = objective.l1
    if l1 and not problem.is_weighted():
        return plan.but(scale=plan.scale * (1 - l1), l1_scale=l1 / math.prod(shape[2:]))
    return plan


def _has_l1_term(problem: Problem, objective: Objective) -> bool:
    """Weighted, pixels and windows have different divisors, and cannot share a sum."""
    return objective.l1 != 0 and problem.is_weighted()


def l1_norm(problem: Problem) -> Norm:
    """That of the mean of |x - y| over the unmasked pixels, weighted."""
    share = 1.0 if problem.is_weighted() else 1 / math.prod(problem.x.shape[2:])
    return Norm(exponents=(0.0,), factors=(1.0,), scale=share, p=1.0, floor=1.0)


def _absolute_errors(problem: Problem, want_x: bool, want_y: bool) -> ErrorSums:
    pixels = problem.x, problem.y, problem.weight, problem.mask, None
    backend = problem.plan.backend
    return error_sums(*pixels, norm=l1_norm(problem), want_x=want_x, want_y=want_y, backend=backend)


def _reducer(
    problem: Problem, objective: Objective, want_slopes: bool = False, is_held: bool = False
) -> Callable[..., Reduced]:
    mixture = (1 - objective.l1, objective.l1) if _has_l1_term(problem, objective) else (1.0,)
    return reducer(
        reduction=objective.reduction,
        dtype=problem.dtype(),
        backend=problem.plan.backend,
        weights=mixture if objective.scale_weights is None else tuple(objective.scale_weights),
        product=objective.scale_weights is not None,
        per_channel=objective.per_channel,
        want_slopes=want_slopes,
        is_held=is_held,
    )


class _Kept(NamedTuple):
    """What forward keeps of one image's gradient."""

    by_scale: list[Tensor | None]  # finest first, each as its pass left it
    of_l1: Tensor | None


class _Pyramid:
    """The fused way, with the steps of each scale, finest first."""

    def __init__(self, like: Problem, objective: Objective, want_x: bool, want_y: bool) -> None:
        self.plan = like.plan
        self.objective = objective
        self.want_x = want_x
        self.want_y = want_y
        self.reduce = _reducer(like, objective, want_slopes=want_x or want_y, is_held=True)
        self.scores: list[Step[Result]] = []
        self.halvings = []
        backend = like.plan.backend
        dtype = working_dtype(like.x, like.y)
        shapes = []
        for shape, is_last in scales(list(like.x.shape), objective.scales(), halved_shape):
            plan = _pass_plan(like, shape, objective, is_last).but(
                output="parts", halves=not is_last
            )
            self.scores.append(
                one_pass.step(plan=plan, want_x=want_x, want_y=want_y, backend=backend)
            )
            self.halvings.append(halved.step(dtype=dtype, backend=backend))
            shapes.append(tuple(shape))

        def finishes(image: Tensor) -> list[Step[Tensor]]:
            images = [fold.like(image), *map(fold.Like, shapes[1:])]
            window = like.plan.window
            return [
                fold.finished.step(image=each, window=window, backend=backend) for each in images
            ]

        self.finishes_x = finishes(like.x)
        self.finishes_y = finishes(like.y)

    def fused(self, *pixels: Tensor | None) -> tuple[Outputs, Backward]:
        """Run every pass with its gradients, and reduce their sums."""
        problem = Problem._make([*pixels, self.plan])
        results: list[Result] = []
        holed = []  # the masks of the scales that were halved over their unmasked pixels

        def next_scale(scale: Problem) -> Problem:
            mask = scale.mask if self.plan.renormalize else None
            if mask is not None:
                holed.append(mask)
            halving = self.halvings[len(results) - 1]
            x, y = results[-1].halves or halving.run(scale.x, scale.y, mask)
            assert y is not None
            return scale.shrunk_to(x, y, 2)

        for scale, _ in scales(problem, len(self.scores), next_scale):
            results.append(self.scores[len(results)].run(*scale.operands()))
        terms = [result.value for result in results]
        of_l1 = Gradients(None, None)
        if _has_l1_term(problem, self.objective):
            errors = _absolute_errors(problem, self.want_x, self.want_y)
            terms.append(errors.term)
            of_l1 = Gradients(errors.grad_x, errors.grad_y)
        loss, counted, slopes = self.reduce(*terms)
        kept_x = _Kept([result.grad_x for result in results], of_l1.x)
        kept_y = _Kept([result.grad_y for result in results], of_l1.y)

        def combine(upstream: Tensor, x: Tensor, *_: Tensor | None) -> Gradients:
            assert slopes is not None
            upstream = upstream.contiguous()
            if self.objective.per_channel:
                upstream = upstream.expand(x.shape[:2])
            by_term = slopes.unbind()
            return Gradients(
                self._gradient(kept_x, self.finishes_x, upstream, by_term, holed),
                self._gradient(kept_y, self.finishes_y, upstream, by_term, holed),
            )

        return Outputs(loss, counted), combine

    def _gradient(
        self,
        kept: _Kept,
        finishes: list[Step[Tensor]],
        upstream: Tensor,
        slopes: Sequence[Tensor],
        holed: list[Tensor],
    ) -> Tensor | None:
        """One image's, or None if it was not wanted."""
        if kept.by_scale[0] is None:
            return None
        l1_slopes = None if kept.of_l1 is None else slopes[-1]
        coarser = None
        for level in reversed(range(len(finishes))):
            if holed and coarser is not None:  # a block's mean had fewer pixels to share it
                share = halve(holed[level], coarser.dtype, self.plan.backend)
                coarser = coarser.div_(share.clamp_(min=_ONE_VOXEL))
            own = kept.by_scale[level]
            coarser = finishes[level].run(
                own, upstream, slopes[level], coarser, kept.of_l1, l1_slopes
            )
        if holed and coarser is not None:  # holes got a part of their blocks' gradient
            coarser = coarser.mul_(holed[0].to(coarser.dtype))
        return coarser
