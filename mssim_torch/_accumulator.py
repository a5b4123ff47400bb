"""A base for torchmetrics' `Metric` that mends three ways in which its state goes wrong."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from mssim_torch._extras import needs_extra
from mssim_torch.runtime.modes import unscripted
from mssim_torch.runtime.tensors import has_float64

with needs_extra("metrics"):
    from torchmetrics import Metric
    from torchmetrics.utilities.distributed import gather_all_tensors

__all__ = ["Accumulator", "gather_all_tensors"]

# Small enough that torchmetrics' `allclose` tells any two apart.
_TAGS = itertools.cycle(range(50_000))


class Accumulator(Metric):
    """Its sums keep their dtype, no collection merges it, and a refused batch loses nothing.

    A subclass names its sums in `_exact`, and calls `_protect_state` once it has added them.
    """

    _exact: ClassVar[dict[str, torch.dtype]] = {}
    total: Tensor

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._protect_state()

    def _protect_state(self) -> None:
        # `MetricCollection` merges for good those whose states agree after the first batch.
        self.add_state("tag", torch.tensor(next(_TAGS), device="cpu"), "max")
        self._place_state(self.total.device if self.device.type == "cpu" else self.device)

    def merge_state(self, incoming_state: Any) -> None:
        if isinstance(incoming_state, dict):
            incoming_state = {**incoming_state, "tag": self.tag}
        super().merge_state(incoming_state)

    def _kept_dtypes(self) -> dict[str, torch.dtype]:
        """A state that is a list is no sum, and is left to the base class."""
        wanted = {**self._exact, "tag": torch.int64}
        return {n: dtype for n, dtype in wanted.items() if isinstance(self._defaults[n], Tensor)}

    def _apply(self, fn: Callable[..., Any], exclude_state: Sequence[str] = "") -> Any:
        """Every cast and move of a module comes through here."""
        super()._apply(fn, exclude_state=[*exclude_state, *self._kept_dtypes()])
        self._place_state(self.device)
        return self

    def _place_state(self, device: torch.device) -> None:
        home = device if has_float64(device) else torch.device("cpu")
        for name, dtype in self._kept_dtypes().items():
            default = self._defaults[name]
            assert isinstance(default, Tensor)
            self._defaults[name] = default.to(home).to(dtype)
            setattr(self, name, getattr(self, name).to(home).to(dtype))

    def _delivered(self, result: Tensor, dtype: torch.dtype) -> Tensor:
        """What was computed from the sums, on the module's device if they could not be there."""
        result = result.to(dtype)
        return result if has_float64(self.device) else result.to(self.device)

    @unscripted
    def forward(self, *args: Any, **kwargs: Any) -> Any:
        """Accumulate a batch, and return its own value with its gradient."""
        before = dict(vars(self))
        try:
            value = super().forward(*args, **kwargs)
        except BaseException:  # the base class has set the state aside, and would lose it
            vars(self).update(before)
            raise
        if isinstance(value, Tensor):
            # A graph here would be kept, and forbid copies.
            self._forward_cache = value.detach()  # type: ignore[assignment, unused-ignore]
        return value
