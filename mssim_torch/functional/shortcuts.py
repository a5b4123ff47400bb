"""A call that is like an earlier one skips its checks, since a small step is all overhead.

A function is split in two. `prepare(input, target, data_range, *settings)` checks everything, and
returns a problem with the function that finishes it. `with_shortcuts` keeps that plan and that
function. The next call with equal settings, on images of the same shape, dtype and device, goes
straight to them.
"""

from collections.abc import Callable, Hashable
from functools import wraps
from operator import attrgetter
from typing import NamedTuple, ParamSpec

import torch
from torch import Tensor

from mssim_torch.functional import checks, units
from mssim_torch.functional.problem import Problem
from mssim_torch.kernels.ssim import Plan
from mssim_torch.runtime import errors, modes

_Arguments = ParamSpec("_Arguments")
_FACTS = attrgetter("shape", "dtype", "device", "layout")  # all of an image that a plan depends on
_CONSTANTS = (bool, int, float, str, type(None))
_MOST_KEPT = 1024  # so that ever new shapes do not fill the memory


class Prepared(NamedTuple):
    problem: Problem
    finish: Callable[[Problem], Tensor]  # it must hold no tensor

    def result(self) -> Tensor:
        return self.finish(self.problem)


class _Shortcut(NamedTuple):
    plan: Plan
    dims: int  # spatial axes
    finish: Callable[[Problem], Tensor]


# Not in each function's closure, on whose size torch 2.6 would make a compiled graph depend.
_kept: dict[Hashable, _Shortcut] = {}


def with_shortcuts(prepare: Callable[_Arguments, Prepared]) -> Callable[_Arguments, Tensor]:
    """The function that prepares and finishes. All its arguments must be passed by position."""

    @wraps(prepare)
    def call(input: Tensor, target: Tensor, *settings: object) -> Tensor:
        # Until it has been done once, a call without a range must look at the target's values.
        if torch.compiler.is_compiling() or (settings[0] is None and not units.are_checked()):
            return prepare(input, target, *settings).result()  # type: ignore[arg-type, call-arg]
        key: Hashable
        try:
            # The types tell True from 1 and 11 from 11.0, of which only one may be allowed.
            key = prepare, settings, *map(type, settings), _FACTS(input), _FACTS(target)
            known = _kept.get(key)
        except (AttributeError, TypeError, RuntimeError):  # no tensor, or a list as a setting
            key = known = None
        if known is not None:
            plan, dims, finish = known
            if input.dim() != dims + 2:
                input = checks.batched(input, dims)
                target = checks.batched(target, dims)
            return finish(Problem(input, target, None, None, None, plan))
        warned = errors.warnings_given
        problem, finish = prepare(input, target, *settings)  # type: ignore[arg-type, call-arg]
        is_repeatable = key is not None and warned == errors.warnings_given
        if is_repeatable and _is_constant(settings) and _is_plan_alone(problem, input, target):
            if len(_kept) >= _MOST_KEPT:
                _kept.clear()
            _kept[key] = _Shortcut(problem.plan, problem.x.dim() - 2, finish)
        return finish(problem)

    return call  # type: ignore[return-value]


def _is_constant(value: object) -> bool:
    """Whether it cannot change, as a tensor could."""
    if isinstance(value, tuple):
        return all(map(_is_constant, value))
    return isinstance(value, _CONSTANTS)


def _is_plan_alone(problem: Problem, input: Tensor, target: Tensor) -> bool:
    """Whether preparing gave nothing but a plan, and the images with axes added."""
    if modes.is_watched() or problem.is_weighted() or problem.ranges is not None:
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
