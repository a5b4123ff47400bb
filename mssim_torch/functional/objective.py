"""A whole loss of the SSIM family under one node of autograd.

Forward runs a pass for each scale and reduces their sums. Backward is then a single step for each
scale, from the coarsest up, which scales that pass's gradient and adds the one below it.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from torch import Tensor

from mssim_torch.functional.problem import Problem
from mssim_torch.kernels import fold, reduction, ssim, weber
from mssim_torch.runtime import handover
from mssim_torch.runtime.tensors import working_dtype


class Objective(NamedTuple):
    """l1 · mean |x - y| + (1 - l1) · (1 - SSIM), or with exponents, 1 - MS-SSIM."""

    reduction: str
    l1: float = 0.0
    exponents: tuple[float, ...] | None = None


class Loss(NamedTuple):
    value: Tensor
    counted: Tensor | None  # how many images had anything to compare, or None if all had


def loss_of(problem: Problem, objective: Objective) -> Loss:
    if objective.exponents is None and is_one_mean(problem, objective.reduction):
        plan = mean_plan(problem, objective.reduction, 1 - objective.l1, objective.l1)
        return Loss(ssim.evaluate(problem.operands(), plan)[0], None)
    pixels = ssim.Operands(problem.x, problem.y, problem.weight, problem.mask, problem.ranges)
    return Loss(*handover.evaluate(_RECIPE, pixels, (problem.plan, objective)))


def score_of(problem: Problem, objective: Objective) -> Tensor:
    """The reduction of 1 - each image's loss."""
    if objective.exponents is None and is_one_mean(problem, objective.reduction):
        return ssim.evaluate(problem.operands(), mean_plan(problem, objective.reduction, -1.0))[0]
    return perfect_score(problem, objective.reduction) - loss_of(problem, objective).value


def perfect_score(problem: Problem, how: str) -> int:
    return problem.x.shape[0] if how == "sum" else 1


def is_one_mean(problem: Problem, how: str) -> bool:
    """Whether all windows count alike in one number, so that the pass itself can finish it."""
    return how != "none" and not problem.is_weighted() and problem.x.numel() > 0


def mean_plan(problem: Problem, how: str, factor: float, l1: float = 0.0) -> ssim.Plan:
    """The plan for the mean of factor · (1 - SSIM) + l1 · |x - y|; factor -1 gives SSIM itself."""
    images, channels, *spatial = problem.x.shape
    planes = channels * images if how == "mean" else channels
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
        weights=mixture if objective.exponents is None else objective.exponents,
        product=objective.exponents is not None,
        reduction=objective.reduction,
        dtype=working_dtype(problem.x, problem.y),
        backend=problem.plan.backend,
    )


def _has_l1_term(problem: Problem, objective: Objective) -> bool:
    """Weighted, pixels and windows have different divisors, and cannot share a sum."""
    return objective.l1 != 0 and problem.is_weighted()


def _passes(problem: Problem, objective: Objective) -> Iterator[tuple[ssim.Operands, ssim.Plan]]:
    """One for each scale, finest first. Only the last sees luminance."""
    for _ in range(0 if objective.exponents is None else len(objective.exponents) - 1):
        yield problem.operands(), problem.averaging().but(luminance=False)
        problem = problem.shrunk(2)
    plan, l1 = problem.averaging(), objective.l1
    if l1 and not problem.is_weighted():
        plan = plan.but(scale=plan.scale * (1 - l1), l1_scale=l1 / math.prod(problem.x.shape[2:]))
    yield problem.operands(), plan


def _composed(pixels: ssim.Operands, request: tuple[ssim.Plan, Objective]) -> handover.Outputs:
    problem, objective = Problem(*pixels, request[0]), request[1]
    terms = [reduction.as_parts(*ssim.evaluate(*each)) for each in _passes(problem, objective)]
    if _has_l1_term(problem, objective):
        terms.append(weber.run(*absolute_errors(problem), False, False).term)
    result = reduction.reduce(terms, reduction_plan(problem, objective))
    return result.loss, result.counted


def _direct(
    pixels: ssim.Operands, request: tuple[ssim.Plan, Objective], want_x: bool, want_y: bool
) -> tuple[handover.Outputs, handover.Deliver]:
    problem, objective = Problem(*pixels, request[0]), request[1]
    terms, shapes = [], []
    gradients: list[Any] = []
    for operands, plan in _passes(problem, objective):
        term, _, *both = ssim.run(operands, plan.but(output="parts"), want_x, want_y)
        terms.append(term)
        gradients.append(both)
        shapes.append(operands.x.shape)
    l1_gradients: handover.Gradients = None, None
    if _has_l1_term(problem, objective):
        errors = weber.run(*absolute_errors(problem), want_x, want_y)
        terms, l1_gradients = [*terms, errors.term], (errors.grad_x, errors.grad_y)
    loss, counted, slopes = reduction.reduce(
        terms, reduction_plan(problem, objective), want_slopes=want_x or want_y
    )

    def gradient(which: int, image: Tensor, upstream: Tensor) -> Any:
        assert slopes is not None
        finished, other = None, l1_gradients[which]
        for level in reversed(range(len(gradients))):
            operands = fold.Operands(
                gradient=gradients[level][which],
                image=image if level == 0 else None,
                upstream=upstream,
                slopes=slopes[level],
                coarser=finished,
                other=other,
                other_slopes=None if other is None else slopes[-1],
            )
            finished = fold.finish(operands, ssim.folding(operands.gradient, shapes[level], plan))
        return finished

    def deliver(saved: ssim.Operands, upstream: Tensor) -> handover.Gradients:
        grad_x = gradient(0, saved.x, upstream) if want_x else None
        return grad_x, gradient(1, saved.y, upstream) if want_y else None

    return (loss, counted), deliver


_RECIPE = handover.Recipe(_direct, _composed)
