"""A loss that combines the sums of passes, under one node of autograd.

That is any loss but a plain mean: one with scales, a mask or a weight, or with a score for each
image or channel. Forward runs a pass for each scale and reduces their sums. Backward is then a
single step for each scale, from the coarsest up, which scales that pass's gradient and adds the one
below it.

With scales, an L1 term cannot join a pass's gradient, whose factor is known only after all passes.
So the first pass only adds up |x - y|, and the last step of backward forms the signs.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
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


def _prepare(*like: Tensor, plan: Plan, objective: Objective, want_x: bool, want_y: bool) -> Fused:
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
    if l1 and not _has_l1_term(problem, objective):
        return plan.but(scale=plan.scale * (1 - l1), l1_scale=l1 / math.prod(shape[2:]))
    return plan


def _has_l1_term(problem: Problem, objective: Objective) -> bool:
    """Whether L1 needs a sum of its own. Weighted, pixels and windows have different divisors."""
    return objective.l1 != 0 and (problem.is_weighted() or objective.scale_weights is not None)


def l1_norm(scale: float) -> Norm:
    return Norm(exponents=(0.0,), factors=(1.0,), scale=scale, p=1.0, floor=1.0)


def l1_share(problem: Problem) -> float:
    """Each pixel's in the mean of |x - y|. A weighted sum is divided by its mass instead."""
    return 1.0 if problem.is_weighted() else 1 / math.prod(problem.x.shape[2:])


def _absolute_errors(problem: Problem, want_x: bool, want_y: bool) -> ErrorSums:
    """Σ |x - y|, and not its mean."""
    pixels = problem.x, problem.y, problem.weight, problem.mask, None
    backend = problem.plan.backend
    return error_sums(*pixels, norm=l1_norm(1.0), want_x=want_x, want_y=want_y, backend=backend)


def _reducer(
    problem: Problem, objective: Objective, want_slopes: bool = False, is_held: bool = False
) -> Callable[..., Reduced]:
    """Of a term for each scale, and then L1's if it has one."""
    reducing = partial(
        reducer,
        reduction=objective.reduction,
        dtype=problem.dtype(),
        backend=problem.plan.backend,
        per_channel=objective.per_channel,
        want_slopes=want_slopes,
        is_held=is_held,
    )
    if objective.scale_weights is None:
        is_mixed = _has_l1_term(problem, objective)
        return reducing(weights=(1 - objective.l1, objective.l1) if is_mixed else (1.0,))
    of_scales = reducing(weights=tuple(objective.scale_weights), product=True)
    if not objective.l1:
        return of_scales
    of_errors = reducing(weights=(objective.l1 * l1_share(problem),))
    return partial(_mixed, of_scales, of_errors, 1 - objective.l1)


def _mixed(
    of_scales: Callable[..., Reduced],
    of_errors: Callable[..., Reduced],
    share: float,
    *terms: Tensor,
) -> Reduced:
    """`share` of the scales' loss, plus that of the last term."""
    product = of_scales(*terms[:-1])
    errors = of_errors(terms[-1])
    slopes = None
    if product.slopes is not None and errors.slopes is not None:
        slopes = torch.cat([share * product.slopes, errors.slopes])
    return Reduced(errors.loss.add(product.loss, alpha=share), product.counted, slopes)


class _Kept(NamedTuple):
    """What forward keeps of one image's gradient."""

    by_scale: list[Tensor | None]  # finest first, each as its pass left it
    of_l1: Tensor | None  # or with a partner, the image itself: see `fold.finished`
    partner: Tensor | None = None


class _Pyramid:
    """The fused way, with the steps of each scale, finest first."""

    def __init__(self, like: Problem, objective: Objective, want_x: bool, want_y: bool) -> None:
        self.plan = like.plan
        self.objective = objective
        self.want_x = want_x
        self.want_y = want_y
        self.reduce = _reducer(like, objective, want_slopes=want_x or want_y, is_held=True)
        self.sums_errors = _has_l1_term(like, objective) and not like.is_weighted()
        self.scores: list[Step[Result]] = []
        self.halvings = []
        backend = like.plan.backend
        dtype = working_dtype(like.x, like.y)
        shapes: list[tuple[int, ...]] = []
        for shape, is_last in scales(list(like.x.shape), objective.scales(), halved_shape):
            plan = _pass_plan(like, shape, objective, is_last).but(
                output="parts", halves=not is_last, sums_errors=self.sums_errors and not shapes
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
        if self.sums_errors:
            terms[0], errors_term = terms[0].split(1)
            terms.append(errors_term)
        elif _has_l1_term(problem, self.objective):
            errors = _absolute_errors(problem, self.want_x, self.want_y)
            terms.append(errors.term)
            of_l1 = Gradients(errors.grad_x, errors.grad_y)
        loss, counted, slopes = self.reduce(*terms)
        of_x = [result.grad_x for result in results]
        of_y = [result.grad_y for result in results]

        def combine(upstream: Tensor, x: Tensor, y: Tensor, *_: Tensor | None) -> Gradients:
            assert slopes is not None
            upstream = upstream.contiguous()
            if self.objective.per_channel:
                upstream = upstream.expand(x.shape[:2])
            by_term = slopes.unbind()
            kept_x, kept_y = _Kept(of_x, of_l1.x), _Kept(of_y, of_l1.y)
            if self.sums_errors:
                kept_x, kept_y = _Kept(of_x, x, y), _Kept(of_y, y, x)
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
        l1_term = () if kept.of_l1 is None else (kept.of_l1, slopes[-1], kept.partner)
        coarser = None
        for level in reversed(range(len(finishes))):
            if holed and coarser is not None:  # a block's mean had fewer pixels to share it
                share = halve(holed[level], coarser.dtype, self.plan.backend)
                coarser = coarser.div_(share.clamp_(min=_ONE_VOXEL))
            own = kept.by_scale[level]
            others = l1_term if level == 0 else ()
            coarser = finishes[level].run(own, upstream, slopes[level], coarser, *others)
        if holed and coarser is not None:  # holes got a part of their blocks' gradient
            coarser = coarser.mul_(holed[0].to(coarser.dtype))
        return coarser
