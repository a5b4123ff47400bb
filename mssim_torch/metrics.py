"""torchmetrics accumulators: the mean over all images seen, of any sizes and on any ranks."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, cast

import torch
from torch import Tensor

from mssim_torch._extras import needs_extra
from mssim_torch.functional.memory import Remembering
from mssim_torch.functional.multiscale import ScaleWeights, checked_weights, multiscale_objective
from mssim_torch.functional.objective import Loss, Objective, loss_of
from mssim_torch.functional.options import Options, check_options
from mssim_torch.functional.pooled import PoolingOptions, pooled
from mssim_torch.functional.problem import prepare
from mssim_torch.functional.weber import weber_distance
from mssim_torch.runtime.modes import unscripted
from mssim_torch.runtime.tensors import has_float64

with needs_extra("metrics"):
    from torchmetrics import Metric

__all__ = ["MSSSIM", "SSIM", "SSIMCos", "SSIMRho", "WeberDistance"]

_STATE = {"total": torch.float64, "images": torch.int64, "tag": torch.int64}
# Small enough that torchmetrics' `allclose` tells any two apart.
_TAGS = itertools.cycle(range(50_000))


class _MeanOverImages(Remembering, Metric):
    """It accumulates a float64 sum and a count, which casts of the module leave alone."""

    is_differentiable = True
    full_state_update = False
    total: Tensor
    images: Tensor

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.add_state("total", torch.zeros((), dtype=torch.float64, device="cpu"), "sum")
        self.add_state("images", torch.zeros((), dtype=torch.int64, device="cpu"), "sum")
        self._set_apart()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._set_apart()

    def _set_apart(self) -> None:
        """`MetricCollection` merges for good those whose states agree after the first batch."""
        self.add_state("tag", torch.tensor(next(_TAGS), device="cpu"), "max")
        self._place_state(self.total.device if self.device.type == "cpu" else self.device)

    def merge_state(self, incoming_state: Any) -> None:
        if isinstance(incoming_state, dict):
            incoming_state = {**incoming_state, "tag": self.tag}
        super().merge_state(incoming_state)

    def _apply(self, fn: Callable[..., Any], exclude_state: Sequence[str] = "") -> Any:
        super()._apply(fn, exclude_state=[*exclude_state, *_STATE])
        self._place_state(self.device)
        return self

    def _place_state(self, device: torch.device) -> None:
        home = device if has_float64(device) else torch.device("cpu")
        for name, dtype in _STATE.items():
            self._defaults[name] = cast(Tensor, self._defaults[name]).to(home).to(dtype)
            setattr(self, name, getattr(self, name).to(home).to(dtype))

    @unscripted
    def forward(self, *args: Any, **kwargs: Any) -> Any:
        """Accumulate a batch, and return its own mean with its gradient."""
        before = dict(vars(self))
        try:
            value = super().forward(*args, **kwargs)
        except BaseException:  # the base class has set the state aside, and would lose it
            vars(self).update(before)
            raise
        self._forward_cache = value.detach()  # a graph here would be kept, and forbid copies
        return value

    def _add(self, values: Tensor, counted: Tensor | None, offset: int = 0) -> None:
        """Add offset + value for each counted image. The others must have the value 0."""
        home = self.total.device
        images = len(values) if counted is None else counted.to(home).long()
        self.total = self.total + values.to(home).sum(dtype=torch.float64) + offset * images
        self.images = self.images + images

    def compute(self) -> Tensor:
        mean = (self.total / self.images).float()
        return mean if has_float64(self.device) else mean.to(self.device)


class _Similarity(_MeanOverImages):
    higher_is_better = True

    def __init__(self, **kwargs: Any) -> None:
        options = Options(**{name: kwargs.pop(name) for name in Options._fields if name in kwargs})
        check_options(options)
        super().__init__(**kwargs)
        self.options = options

    def update(
        self,
        preds: Tensor,
        target: Tensor,
        mask: Tensor | None = None,
        weight: Tensor | None = None,
    ) -> None:
        options = self._for_call(self.options, preds, target, mask, weight)
        losses, counted = self._losses(preds, target, options)
        self._add(-losses, counted, offset=1)

    def _losses(self, preds: Tensor, target: Tensor, options: Options) -> Loss:
        raise NotImplementedError


class SSIM(_Similarity):
    """Mean `ssim`. It takes that function's options, except `reduction`, and those of `Metric`.

    Example:
        >>> metric = SSIM()
        >>> metric.update(torch.ones(2, 3, 16, 16), torch.ones(2, 3, 16, 16))
        >>> metric.compute()
        tensor(1.)
    """

    def _losses(self, preds: Tensor, target: Tensor, options: Options) -> Loss:
        return loss_of(prepare(preds, target, options), Objective("none"))


class MSSSIM(_Similarity):
    """Mean `ms_ssim`."""

    def __init__(self, *, scale_weights: ScaleWeights = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.scale_weights = checked_weights(scale_weights)

    def _losses(self, preds: Tensor, target: Tensor, options: Options) -> Loss:
        problem = prepare(preds, target, options)
        return loss_of(problem, multiscale_objective(problem, self.scale_weights, "none"))


class _Pooled(_Similarity):
    _kind: str

    def __init__(self, **kwargs: Any) -> None:
        own = PoolingOptions(
            **{name: kwargs.pop(name) for name in PoolingOptions._fields if name in kwargs}
        )
        own.checked(self._kind)
        super().__init__(**kwargs)
        self.pooling = own

    def _losses(self, preds: Tensor, target: Tensor, options: Options) -> Loss:
        return loss_of(pooled(preds, target, self._kind, self.pooling, options), Objective("none"))


class SSIMRho(_Pooled):
    """Mean `ssim_rho`."""

    _kind = "rho"


class SSIMCos(_Pooled):
    """Mean `ssim_cos`."""

    _kind = "cos"


class WeberDistance(_MeanOverImages):
    """Mean `weber_distance`. It takes that function's options, except `mask` and `reduction`."""

    higher_is_better = False

    def __init__(self, **kwargs: Any) -> None:
        names = weber_distance.__kwdefaults__.keys() - {"mask", "reduction"}  # type: ignore[union-attr]
        options = {name: kwargs.pop(name) for name in names if name in kwargs}
        super().__init__(**kwargs)
        self.options = options

    def update(self, preds: Tensor, target: Tensor, mask: Tensor | None = None) -> None:
        if self.options.get("data_range") is None and self.options.get("floor") is None:
            self._check_units(preds, target, mask)
        values = weber_distance(preds, target, mask=mask, reduction="none", **self.options)
        counted = None if mask is None else mask.expand(preds.shape).reshape(len(values), -1).any(1)
        self._add(values, None if counted is None else counted.sum())
