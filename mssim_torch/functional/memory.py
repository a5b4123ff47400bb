"""What a loss or an accumulator remembers between calls."""

from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from mssim_torch.functional import checks
from mssim_torch.functional.checks import DataRange
from mssim_torch.functional.looks import Looks
from mssim_torch.functional.options import Objective, Options
from mssim_torch.runtime.errors import warn_the_caller
from mssim_torch.runtime.modes import is_symbolic, is_transformed
from mssim_torch.runtime.tensors import moved

_Argument = TypeVar("_Argument", bound=DataRange)  # a mask, a weight or a range


class _Copy(NamedTuple):
    """An argument of the constructor on another device."""

    source: object
    stamp: int | str  # changes when the source does
    values: Tensor


class _Memory:
    def __init__(self) -> None:
        self.looks = Looks()
        self.replaced: set[str] = set()  # the arguments whose replacement has been warned of
        self.copies: dict[tuple[str, torch.device], _Copy] = {}


class Remembering(nn.Module):
    """A module whose memory is shared with its `DataParallel` replicas, and never saved."""

    def __init__(self, **arguments: Any) -> None:
        super().__init__(**arguments)
        self._memory = _Memory()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != "_memory"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._memory = _Memory()

    def _check_units(
        self, input: Tensor, target: Tensor, mask: Tensor | None, sets_floor: bool = False
    ) -> None:
        """For a call that takes its range from the dtype."""
        if not torch.compiler.is_compiling():
            self._memory.looks.at_units(input, target, mask, sets_floor)

    def _for_call(
        self,
        options: Options,
        input: Tensor,
        mask: Tensor | None,
        weight: Tensor | None,
        data_range: DataRange = None,
    ) -> Options:
        """The options with what one call gives, or with their own on the images' device."""
        if options.mask is not None:
            mask = self._own_unless_given("mask", options.mask, mask, input)
        if options.weight is not None:
            weight = self._own_unless_given("weight", options.weight, weight, input)
        if data_range is None:
            data_range = self._placed("data_range", options.data_range, input)
        if mask is not None or weight is not None or data_range is not options.data_range:
            options = options.but(mask=mask, weight=weight, data_range=data_range)
        return options

    def _own_unless_given(
        self, name: str, own: Tensor, given: Tensor | None, images: Tensor
    ) -> Tensor:
        if given is None:
            return self._placed(name, own, images)
        is_news = not torch.compiler.is_compiling() and name not in self._memory.replaced
        if is_news and given is not own:
            self._memory.replaced.add(name)
            both = "a & b" if name == "mask" else "a * b"
            warn_the_caller(
                f"this call's {name} replaces the one that {type(self).__name__} was constructed "
                f"with. To apply both, combine them as {both} and pass that."
            )
        return given

    def _due_looks(self, options: Options, input: Tensor, objective: Objective) -> Looks | None:
        """Its own, as long as one is left to take. A call that gets them is checked in full."""
        if torch.compiler.is_compiling():
            return None
        looks = self._memory.looks
        return looks if looks.is_any_due(options, input, objective.scales()) else None

    def _placed(self, name: str, value: _Argument, images: Tensor) -> _Argument | Tensor:
        """An argument of the constructor on the images' device, copied again only if it changes."""
        if value is None or checks.is_number(value) or not isinstance(images, Tensor):
            return value
        if not isinstance(value, Tensor):
            may_be_bounds = isinstance(value, tuple) and len(value) == 2  # each call says so
            if name != "data_range" or may_be_bounds or images.is_cpu or is_symbolic():
                return value
        elif value.is_meta or value.device == images.device:
            return value
        elif value.requires_grad or is_symbolic() or is_transformed() or value.is_inference():
            return moved(value, images.device)
        stamp = value._version if isinstance(value, Tensor) else repr(value)
        copy = self._memory.copies.get((name, images.device))
        if copy is None or copy.source is not value or copy.stamp != stamp:
            with torch.inference_mode(False):
                copy = _Copy(value, stamp, moved(_checked(name, value), images.device))
            self._memory.copies[name, images.device] = copy
        return copy.values


def _checked(name: str, value: DataRange) -> Tensor:
    """Values are checked before they move, since reading them on a device would wait for it."""
    if name != "data_range":
        assert isinstance(value, Tensor)
        return checks.pixel_weight(value, value) if name == "weight" else value
    ranges = checks.numbers_or_tensor(name, value)
    if isinstance(ranges, Tensor):
        return ranges
    return torch.tensor(ranges, dtype=torch.float64, device="cpu")
