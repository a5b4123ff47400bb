"""The one cache, which turns options and layouts into a step that is ready to run.

A small training step is all overhead. So whatever follows from a call's options and from its
tensors' *layouts* (dtype, shape, strides and device) is worked out once. A *step* is the result: a
function of the tensors alone. Three kinds of function are planned so, and the step of each holds
those of the next, so that a repeated call looks into the cache only once:

    `functional/calls.py`    a public call, whose step skips the checks
    `closed_form.py`         a differentiable function, whose step knows its way through autograd
    `operations.py`          an operation, whose step launches a kernel
"""

from collections.abc import Callable, Hashable, Mapping
from typing import Any, Generic, ParamSpec, TypeVar

import torch
from torch import Tensor

from mssim_torch.runtime import modes

Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")

_CONSTANTS = (bool, int, float, str, range, torch.dtype, type(None))
_MOST_KEPT = 4096  # so that ever new shapes do not fill the memory
_kept: dict[Hashable, Any] = {}


def planned(make: Callable[..., Answer], *tensors: Tensor | None, **options: object) -> Answer:
    """`make(**options)`, or what that gave before, for tensors with the same layouts.

    Nothing is kept for an option that can change, such as a list or a tensor, or for tensors that
    no kernel could read as they are.
    """
    if torch.compiler.is_compiling() or not modes.are_readable(tensors):
        return make(**options)
    facts: list[object] = [make, torch.get_num_threads(), torch.is_grad_enabled()]
    for t in tensors:
        facts.append(t if t is None else (t.dtype, t.shape, t.stride(), t.device, t.requires_grad))
    for name, value in options.items():
        # The types tell True from 1 and 11 from 11.0, of which only one may be allowed.
        facts += name, value, tuple(map(type, value)) if isinstance(value, tuple) else type(value)
    key = tuple(facts)
    try:
        answer = _kept.get(key)
    except TypeError:  # a list cannot be a key
        answer = None
    if answer is None:
        answer = make(**options)
        if all(map(_is_constant, options.values())):
            if len(_kept) >= _MOST_KEPT:
                forget()
            _kept[key] = answer
    return answer


def forget() -> None:
    _kept.clear()


def _is_constant(value: object) -> bool:
    if isinstance(value, _CONSTANTS):
        return True
    return isinstance(value, tuple) and all(map(_is_constant, value))


class Step(Generic[Answer]):
    """A function with its options, for tensors whose layouts never change. It keeps no tensor."""

    def __init__(self, function: "Planned[..., Answer]", options: Mapping[str, object]) -> None:
        self.function = function
        self.options = options

    def run(self, *tensors: Tensor | None) -> Answer:
        """The first call plans the others, and puts what it has planned in this method's place."""
        answer, again = self.function.first_call(*tensors, **self.options)
        if again is not None:
            self.run = again  # type: ignore[method-assign]
        return answer


class Planned(Generic[Arguments, Answer]):
    """A function that takes its tensors by position and its options by name, and has steps."""

    def first_call(
        self, *tensors: Any, **options: Any
    ) -> tuple[Answer, Callable[..., Answer] | None]:
        """The answer, and the function that gives it for other such tensors, if there is one."""
        raise NotImplementedError

    def step(self, **options: object) -> Step[Answer]:
        """A new step. It is for another step to hold, whose own layouts settle those of this."""
        return Step(self, options)

    def step_for(self, *tensors: Arguments.args, **options: Arguments.kwargs) -> Step[Answer]:
        """The step for such tensors. Under a tracer it serves this call alone."""
        if modes.is_watched():
            return self.step(**options)
        return planned(self.step, *tensors, **options)  # type: ignore[arg-type]
