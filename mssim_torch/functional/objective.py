"""From options and an objective to the step that gives it: every score and loss of the SSIM family.

If all windows count alike in one mean, that is a single pass. `combined.py` has all other losses.
"""

import math
from functools import partial

from torch import Tensor

from mssim_torch.functional.calls import PlannedCall, Prepared
from mssim_torch.functional.combined import combined_loss, l1_norm, l1_share
from mssim_torch.functional.looks import Looks
from mssim_torch.functional.options import Objective, Options, checked_objective
from mssim_torch.functional.problem import Problem, check_depth, pooled, prepare
from mssim_torch.kernels.ssim.gradient import differentiable_pass
from mssim_torch.kernels.ssim.spec import Plan
from mssim_torch.kernels.weber import error_loss
from mssim_torch.runtime.closed_form import Outputs
from mssim_torch.runtime.steps import Step


@PlannedCall
def checked_loss(
    input: Tensor,
    target: Tensor,
    *,
    options: Options,
    objective: Objective,
    looks: Looks | None = None,
) -> Prepared:
    """The objective's value, for arguments as the user gave them."""
    problem, objective = posed(input, target, options, objective, looks)
    if objective.l1 and problem.x.shape[-1] < input.shape[-1]:
        full_size = prepare(input, target, options.but(downsample=False))
        return Prepared(problem, partial(_downsampled_with_l1, full_size, objective))
    return prepared_loss(problem, objective)


def posed(
    input: Tensor,
    target: Tensor,
    options: Options,
    objective: Objective,
    looks: Looks | None = None,
) -> tuple[Problem, Objective]:
    """Check all of them."""
    objective = checked_objective(objective)
    problem = prepare(input, target, options, objective.scales(), objective.reduction, looks)
    if objective.scale_weights is not None:
        check_depth(problem, tuple(objective.scale_weights))
    return problem, objective


def prepared_loss(problem: Problem, objective: Objective) -> Prepared:
    how = objective.reduction
    if objective.pooling is not None:
        return Prepared(problem, partial(_pooled, objective))
    if objective.scale_weights is None and not objective.per_channel and is_one_mean(problem, how):
        factor = -1.0 if objective.is_score else objective.factor
        plan = mean_plan(problem, how, factor * (1 - objective.l1), factor * objective.l1)
        return _prepared_pass(problem, plan)
    step = combined_loss.step_for(*problem.pixels(), plan=problem.plan, objective=objective)
    return Prepared(problem, partial(_combined, step, objective))


def prepared_map(problem: Problem) -> Prepared:
    if problem.is_weighted() or problem.plan.strides:
        return Prepared(problem, Problem.map)
    return _prepared_pass(problem, problem.plan.but(output="map"))


def _prepared_pass(problem: Problem, plan: Plan) -> Prepared:
    step = differentiable_pass.step_for(*problem.pixels(), plan=plan)
    return Prepared(problem, partial(_one_pass, step))


def _one_pass(step: Step[tuple[Tensor, Tensor | None]], problem: Problem) -> Tensor:
    value, _ = step.run(*problem.pixels())
    return problem.narrowed(value)


def _combined(
    step: Step[tuple[Tensor, Tensor | None]], objective: Objective, problem: Problem
) -> Tensor:
    scored = _widened(problem, objective)
    is_as_planned = scored.plan.is_widened == problem.plan.is_widened
    value, _ = step.run(*problem.pixels()) if is_as_planned else loss_of(scored, objective)
    return as_asked(value, problem, objective)


def _pooled(objective: Objective, problem: Problem) -> Tensor:
    return as_asked(loss_of(problem, objective).value, problem, objective)


def as_asked(value: Tensor, problem: Problem, objective: Objective) -> Tensor:
    """From the loss to the score, or to its multiple."""
    if objective.is_score:
        return perfect_score(problem, objective.reduction) - value
    return value if objective.factor == 1 else value * objective.factor


def loss_of(problem: Problem, objective: Objective) -> Outputs:
    """The loss, and beside it how many images had anything to compare, or None if all had."""
    if objective.pooling is not None:
        problem = pooled(problem, objective.pooled_by, objective.pooling)
    problem = _widened(problem, objective)
    return combined_loss(*problem.pixels(), plan=problem.plan, objective=objective)


def _widened(problem: Problem, objective: Objective) -> Problem:
    """The data decides this, and so no step can."""
    return problem.for_pyramid() if objective.scales() > 1 else problem


def _downsampled_with_l1(full_size: Problem, objective: Objective, problem: Problem) -> Tensor:
    """The L1 term keeps all pixels."""
    how, per_channel = objective.reduction, objective.per_channel
    without_l1 = Objective(how, per_channel, scale_weights=objective.scale_weights)
    _, finish = prepared_loss(problem, without_l1)
    if per_channel:
        errors = loss_of(full_size, Objective(how, per_channel, l1=1.0)).value
    else:
        pixels = full_size.x, full_size.y, full_size.weight, full_size.mask, None
        norm = l1_norm(l1_share(full_size))
        errors, _ = error_loss(*pixels, norm=norm, reduction=how, backend=problem.plan.backend)
    return (1 - objective.l1) * finish(problem) + objective.l1 * errors


def perfect_score(problem: Problem, how: str) -> int:
    return problem.x.shape[0] if how == "sum" else 1


def is_one_mean(problem: Problem, how: str) -> bool:
    """Whether all windows count alike in one number, so that the pass itself can finish it."""
    return how != "none" and not problem.is_weighted() and problem.x.numel() > 0


def mean_plan(problem: Problem, how: str, factor: float, l1: float = 0.0) -> Plan:
    """The plan for the mean of factor · (1 - SSIM) + l1 · |x - y|; factor -1 gives SSIM itself."""
    images, channels, *spatial = problem.x.shape
    planes = channels * images if how in ("mean", "weighted_mean") else channels
    return problem.plan.but(
        output="total",
        scale=factor / (planes * problem.windows_per_plane()),
        l1_scale=l1 / (planes * math.prod(spatial)) if l1 else 0.0,
        bias=0.0 if factor >= 0 else perfect_score(problem, how),
    )
