"""A public call that is like an earlier one skips its checks, since a small step is all overhead.

Such a function is split in two. Its body checks everything, and returns a problem with the function
that finishes it. If checking gave nothing but a plan, the call's step (see `runtime/steps.py`) puts
the next images into that plan and goes straight to that function.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from mssim_torch.functional import checks
from mssim_torch.functional.problem import Problem
from mssim_torch.runtime import errors, modes
from mssim_torch.runtime.steps import Arguments, Planned, planned


class Prepared(NamedTuple):
    problem: Problem
    finish: Callable[[Problem], Tensor]  # for any problem with these layouts


class PlannedCall(Planned[Arguments, Tensor]):
    """A decorator, for a function of the two images and of keywords."""

    def __init__(self, check: Callable[Arguments, Prepared]) -> None:
        self.check = check

    def __call__(self, *images: Arguments.args, **settings: Arguments.kwargs) -> Tensor:
        if modes.is_watched():
            problem, finish = self.check(*images, **settings)
            return finish(problem)
        given: Any = images
        return planned(self.step, *given, **settings).run(*given)

    def first_call(
        self, *images: Any, **settings: Any
    ) -> tuple[Tensor, Callable[[Tensor, Tensor], Tensor] | None]:
        unsettled = errors.unsettled_checks
        problem, finish = self.check(*images, **settings)
        if unsettled != errors.unsettled_checks or not _is_plan_alone(problem, *images):
            return finish(problem), None
        plan = problem.plan
        dims = problem.x.dim() - 2
        has_all_axes = all(each.dim() == dims + 2 for each in images)

        def again(input: Tensor, target: Tensor) -> Tensor:
            if not has_all_axes:
                input = checks.batched(input, dims)
                target = checks.batched(target, dims)
            return finish(Problem(input, target, None, None, None, plan))

        return finish(problem), again


def _is_plan_alone(problem: Problem, input: Tensor, target: Tensor) -> bool:
    """Whether checking gave nothing but a plan, and the images with axes added."""
    if problem.is_weighted() or problem.ranges is not None:
        return False
    dims = problem.x.dim() - 2
    return _is_batched(problem.x, input, dims) and _is_batched(problem.y, target, dims)


def _is_batched(prepared: Tensor, given: Tensor, dims: int) -> bool:
    if prepared is given:
        return True
    if not modes.are_readable([prepared, given]) or prepared.dtype != given.dtype:
        return False
    is_same_memory = prepared.untyped_storage()._cdata == given.untyped_storage()._cdata
    return is_same_memory and prepared.shape == checks.batched(given, dims).shape
