"""A whole loss of the SSIM family under one node of autograd.

If all windows count alike in one mean, the loss is a single pass, whose own recipe serves. Any
other loss has the recipe here (see `runtime/closed_form.py`). Forward runs a pass for each scale
and reduces their sums. Backward is then a single step for each scale, from the coarsest up, which
scales that pass's gradient and adds the one below it.
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

from torch import Tensor

from mssim_torch.functional.problem import Problem
from mssim_torch.functional.shortcuts import Prepared
from mssim_torch.kernels import fold, reduction, scale, ssim, weber
from mssim_torch.kernels.pyramid import halve, halved_shape
from mssim_torch.runtime import closed_form
from mssim_torch.runtime.closed_form import Backward, Gradients, Outputs, Recipe

_ONE_VOXEL = 1 / 8  # the least share that a block with any unmasked pixel can have


class Objective(NamedTuple):
    """l1 · mean |x - y| + (1 - l1) · (1 - SSIM), or with scale weights, 1 - MS-SSIM."""

    reduction: str
    l1: float = 0.0
    scale_weights: tuple[float, ...] | None = None
    per_channel: bool = False


class Loss(NamedTuple):
    value: Tensor
    counted: (
        Tensor | None
    )  # how many images had anything to compare (by channel), or None if all had


class _Request(NamedTuple):
    """All of a loss but its tensors."""

    plan: ssim.Plan
    objective: Objective
    passes: tuple[ssim.Plan, ...]  # one for each scale, finest first
    reducing: reduction.Plan


def loss_of(problem: Problem, objective: Objective) -> Loss:
    return Loss(*_evaluate(_request(problem, objective), problem))


def score_of(problem: Problem, objective: Objective) -> Tensor:
    return prepared_score(problem, objective).result()


def prepared_loss(problem: Problem, objective: Objective, factor: float = 1.0) -> Prepared:
    """The value of `loss_of`, times a positive `factor`."""
    if _is_one_pass(problem, objective):
        l1 = objective.l1
        plan = mean_plan(problem, objective.reduction, factor * (1 - l1), factor * l1)
        return Prepared(problem.but(plan=plan), _one_pass)
    return Prepared(problem, partial(_scaled_loss, _request(problem, objective), factor))


def prepared_score(problem: Problem, objective: Objective) -> Prepared:
    """The reduction of 1 - each image's loss."""
    if _is_one_pass(problem, objective):
        return Prepared(problem.but(plan=mean_plan(problem, objective.reduction, -1.0)), _one_pass)
    return Prepared(problem, partial(_score, _request(problem, objective)))


def prepared_map(problem: Problem) -> Prepared:
    if problem.is_weighted():
        return Prepared(problem, Problem.map)
    return Prepared(problem.but(plan=problem.plan.but(output="map")), _one_pass)


def _one_pass(problem: Problem) -> Tensor:
    return problem.narrowed(ssim.evaluate(problem.operands(), problem.plan).value)


def _scaled_loss(request: _Request, factor: float, problem: Problem) -> Tensor:
    value = _evaluate(request, problem).value
    return value if factor == 1 else value * factor


def _score(request: _Request, problem: Problem) -> Tensor:
    return perfect_score(problem, request.objective.reduction) - _evaluate(request, problem).value


def _evaluate(request: _Request, problem: Problem) -> Outputs:
    pixels = (problem.for_pyramid() if len(request.passes) > 1 else problem).pixels()
    if problem.plan.exponents is not None:  # no kernel gives their gradient
        return _composed(pixels, request)
    return closed_form.evaluate(_RECIPE, pixels, request)


def perfect_score(problem: Problem, how: str) -> int:
    return problem.x.shape[0] if how == "sum" else 1


def is_one_mean(problem: Problem, how: str) -> bool:
    """Whether all windows count alike in one number, so that the pass itself can finish it."""
    return how != "none" and not problem.is_weighted() and problem.x.numel() > 0


def _is_one_pass(problem: Problem, objective: Objective) -> bool:
    is_one_term = objective.scale_weights is None and not objective.per_channel
    return is_one_term and is_one_mean(problem, objective.reduction)


def mean_plan(problem: Problem, how: str, factor: float, l1: float = 0.0) -> ssim.Plan:
    """The plan for the mean of factor · (1 - SSIM) + l1 · |x - y|; factor -1 gives SSIM itself."""
    images, channels, *spatial = problem.x.shape
    planes = channels * images if how in ("mean", "weighted_mean") else channels
    return problem.plan.but(
        output="total",
        scale=factor / (planes * problem.windows_per_plane()),
        l1_scale=l1 / (planes * math.prod(spatial)) if l1 else 0.0,
        bias=0.0 if factor >= 0 else perfect_score(problem, how),
    )


def absolute_errors(problem: Problem) -> tuple[weber.Operands, weber.Plan]:
    """The term for the mean of |x - y| over the unmasked pixels, weighted."""
    share = 1.0 if problem.is_weighted() else 1 / math.prod(problem.x.shape[2:])
    plan = weber.Plan((0.0,), (1.0,), scale=share, p=1.0, floor=1.0, backend=problem.plan.backend)
    return weber.Operands(problem.x, problem.y, problem.weight, problem.mask), plan


def reduction_plan(problem: Problem, objective: Objective) -> reduction.Plan:
    mixture = (1 - objective.l1, objective.l1) if _has_l1_term(problem, objective) else (1.0,)
    return reduction.Plan(
        weights=mixture if objective.scale_weights is None else objective.scale_weights,
        product=objective.scale_weights is not None,
        reduction=objective.reduction,
        dtype=problem.dtype(),
        backend=problem.plan.backend,
    )


def _has_l1_term(problem: Problem, objective: Objective) -> bool:
    """Weighted, pixels and windows have different divisors, and cannot share a sum."""
    return objective.l1 != 0 and problem.is_weighted()


def _request(problem: Problem, objective: Objective) -> _Request:
    """Plan a pass for each scale. Only the last sees luminance."""
    shape: Sequence[int] = problem.x.shape
    passes = []
    for _ in range(0 if objective.scale_weights is None else len(objective.scale_weights) - 1):
        passes.append(problem.averaging(shape).but(luminance=False, output="parts"))
        shape = halved_shape(shape)
    last = problem.averaging(shape).but(output="parts")
    l1 = objective.l1
    if l1 and not problem.is_weighted():
        last = last.but(scale=last.scale * (1 - l1), l1_scale=l1 / math.prod(shape[2:]))
    return _Request(problem.plan, objective, (*passes, last), reduction_plan(problem, objective))


def _passes(problem: Problem, request: _Request) -> Iterator[tuple[ssim.Operands, ssim.Plan]]:
    for level, plan in enumerate(request.passes):
        if level > 0:
            problem = problem.shrunk(2)
        yield problem.operands(), plan


def _reduced(terms: list[Tensor], request: _Request, want_slopes: bool) -> reduction.Result:
    reduce = reduction.reduce_each_channel if request.objective.per_channel else reduction.reduce
    return reduce(terms, request.reducing, want_slopes)


def _composed(pixels: ssim.Operands, request: _Request) -> Outputs:
    problem = Problem(*pixels, request.plan)
    terms = [
        reduction.as_parts(*ssim.evaluate(operands, plan.but(output="planes")))
        for operands, plan in _passes(problem, request)
    ]
    if _has_l1_term(problem, request.objective):
        terms.append(weber.run(*absolute_errors(problem), False, False).term)
    result = _reduced(terms, request, want_slopes=False)
    return Outputs(result.loss, result.counted)


class _Kept(NamedTuple):
    """What forward keeps of one image's gradient."""

    by_scale: list[Tensor]  # finest first, each as its pass left it
    of_l1: Tensor | None


def _fused(
    pixels: ssim.Operands, request: _Request, want_x: bool, want_y: bool
) -> tuple[Outputs, Backward[ssim.Operands]]:
    """Run every pass with its gradients, and reduce their sums."""
    problem = Problem(*pixels, request.plan)
    results = []
    shapes = [problem.x.shape]
    holed = []  # the masks of the scales that were halved over their unmasked pixels
    current = problem
    for plan in request.passes[:-1]:
        result = scale.run(current.operands(), plan, want_x, want_y)
        if plan.renormalize and current.mask is not None:
            holed.append(current.mask)
        current = current.shrunk_to(result.halved_x, result.halved_y, 2)
        results.append(ssim.Result(result.value, None, result.grad_x, result.grad_y))
        shapes.append(current.x.shape)
    results.append(ssim.run(current.operands(), request.passes[-1], want_x, want_y))
    terms = [result.value for result in results]
    of_l1 = Gradients(None, None)
    if _has_l1_term(problem, request.objective):
        errors = weber.run(*absolute_errors(problem), want_x, want_y)
        terms.append(errors.term)
        of_l1 = Gradients(errors.grad_x, errors.grad_y)
    loss, counted, slopes = _reduced(terms, request, want_slopes=want_x or want_y)
    kept_x = _Kept([each.grad_x for each in results if each.grad_x is not None], of_l1.x)
    kept_y = _Kept([each.grad_y for each in results if each.grad_y is not None], of_l1.y)

    def gradient_of(image: Tensor, kept: _Kept, upstream: Tensor) -> Tensor | None:
        """None if it was not wanted, since then nothing was kept."""
        assert slopes is not None
        finished = None
        for level, gradient in reversed(list(enumerate(kept.by_scale))):
            if holed and finished is not None:  # a block's mean had fewer pixels to share it
                share = halve(holed[level], finished.dtype, request.plan.backend)
                finished = finished.div_(share.clamp_(min=_ONE_VOXEL))
            operands = fold.Operands(
                gradient=gradient,
                image=image if level == 0 else None,
                upstream=upstream,
                slopes=slopes[level],
                coarser=finished,
                other=kept.of_l1,
                other_slopes=None if kept.of_l1 is None else slopes[-1],
            )
            finished = fold.finish(operands, ssim.folding(gradient, shapes[level], request.plan))
        if holed and finished is not None:  # holes got a part of their blocks' gradient
            finished = finished.mul_(holed[0].to(finished.dtype))
        return finished

    def combine(saved: ssim.Operands, upstream: Tensor) -> Gradients:
        if request.objective.per_channel:
            upstream = upstream.expand(saved.x.shape[:2])
        return Gradients(
            gradient_of(saved.x, kept_x, upstream), gradient_of(saved.y, kept_y, upstream)
        )

    return Outputs(loss, counted), combine


_RECIPE = Recipe(_fused, _composed)
