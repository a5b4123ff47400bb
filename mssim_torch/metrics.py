"""torchmetrics accumulators: the mean over all images seen, of any sizes and on any ranks."""

from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor

from mssim_torch._accumulator import Accumulator, gather_all_tensors
from mssim_torch.functional import checks
from mssim_torch.functional.looks import Looks
from mssim_torch.functional.memory import Remembering
from mssim_torch.functional.objective import loss_of, posed
from mssim_torch.functional.options import (
    Objective,
    Options,
    PoolingOptions,
    ScaleWeights,
    checked_options,
    checked_weights,
)
from mssim_torch.functional.wavelet import SHARED, Wavelets, wavelet_loss
from mssim_torch.functional.weber import weber_distance
from mssim_torch.runtime.closed_form import Outputs
from mssim_torch.runtime.host import on_cpu_for_numba
from mssim_torch.runtime.keywords import complaint, keywords_of
from mssim_torch.runtime.modes import unscripted

__all__ = ["CWSSIM", "MSSSIM", "SSIM", "SSIMCos", "SSIMRho", "WeberDistance"]


def _check_channels(earlier: Tensor, later: Tensor) -> None:
    """A sum without an axis has seen no channels yet."""
    if earlier.dim() and later.dim() and earlier.shape != later.shape:
        raise ValueError(
            f"with per_channel=True all images must have the same number of channels, got "
            f"{len(later)} after {len(earlier)}"
        )


class _MeanOverImages(Remembering, Accumulator):
    """It accumulates a float64 sum and a count."""

    is_differentiable = True
    full_state_update = False
    _exact: ClassVar[dict[str, torch.dtype]] = {"total": torch.float64, "images": torch.int64}
    _keywords: ClassVar[tuple[str, ...]] = ()  # its own, beside those of `Metric`
    images: Tensor

    def __init__(self, **kwargs: Any) -> None:
        try:
            super().__init__(**kwargs)
        except ValueError as error:  # `Metric` lists the keywords that it does not know either
            unknown = [name for name in kwargs if f"`{name}`" in str(error)]
            if "Unexpected keyword" not in str(error):
                raise
            raise ValueError(complaint(type(self).__name__, unknown, self._keywords)) from None
        self.add_state("total", torch.zeros((), dtype=torch.float64, device="cpu"), "sum")
        self.add_state("images", torch.zeros((), dtype=torch.int64, device="cpu"), "sum")
        self._protect_state()

    def _add(self, values: Tensor, counted: Tensor | None, offset: int = 0) -> None:
        """Add offset + value for each counted image. The others must have the value 0.

        With a second axis of channels, the first batch gives the state that axis too.
        """
        home = self.total.device
        images = len(values) if counted is None else counted.to(home).long()
        total = values.to(home).sum(0, dtype=torch.float64) + offset * images
        _check_channels(self.total, total)
        self.total = self.total + total
        self.images = (self.images + images).expand(self.total.shape).contiguous()

    def _reduce_states(self, incoming_state: dict[str, Any]) -> None:
        """`forward` and `merge_state` add two states up here."""
        _check_channels(incoming_state["total"], self.total)
        super()._reduce_states(incoming_state)

    def compute(self) -> Tensor:
        return self._delivered(self.total / self.images, torch.float32)


class _Similarity(_MeanOverImages):
    higher_is_better = True
    _keywords: ClassVar[tuple[str, ...]] = (*Options._fields, "per_channel")
    per_channel = False  # for accumulators that were saved without it

    def __init__(self, *, per_channel: bool = False, **kwargs: Any) -> None:
        checks.flag("per_channel", per_channel)
        options = Options(**{name: kwargs.pop(name) for name in Options._fields if name in kwargs})
        options = checked_options(options)
        super().__init__(**kwargs)
        self.options = options
        self.per_channel = per_channel

    def _sync_dist(
        self, dist_sync_fn: Callable[..., Any] = gather_all_tensors, process_group: object = None
    ) -> None:
        """A rank that has seen no image lacks the axis of channels, and gets it here."""

        def gather(state: Tensor, group: object = None) -> list[Tensor]:
            return list(torch.broadcast_tensors(*dist_sync_fn(state.reshape(-1), group=group)))

        super()._sync_dist(gather if self.per_channel else dist_sync_fn, process_group)

    @unscripted  # type: ignore[prop-decorator]
    @property
    def backend(self) -> str:
        return self.options.backend

    @on_cpu_for_numba
    def update(
        self,
        preds: Tensor,
        target: Tensor,
        mask: Tensor | None = None,
        weight: Tensor | None = None,
    ) -> None:
        """Add a batch of `preds` and `target`, with a `mask` and a `weight` as for `ssim`."""
        options = self._for_call(self.options, preds, mask, weight)
        looks = self._due_looks(options, preds, self._objective())
        losses, counted = self._losses(preds, target, options, looks)
        self._add(-losses, counted, offset=1)

    def _losses(self, x: Tensor, y: Tensor, options: Options, looks: Looks | None) -> Outputs:
        return loss_of(*posed(x, y, options, self._objective(), looks))

    def _objective(self) -> Objective:
        return Objective("none", per_channel=self.per_channel)


class SSIM(_Similarity):
    """Mean `ssim`. A call adds a batch, and returns its mean with a gradient. `update` only adds.

    Args:
        per_channel: keep a mean for each channel.
        kwargs: the options of `ssim` except `reduction`, and those of torchmetrics' `Metric`.

    Example:
        >>> metric = SSIM()
        >>> metric.update(torch.ones(2, 3, 16, 16), torch.ones(2, 3, 16, 16))
        >>> metric.compute()
        tensor(1.)
    """


class MSSSIM(_Similarity):
    """Mean `ms_ssim`, with its `scale_weights`. The `kwargs` are as for `SSIM`."""

    _keywords = (*_Similarity._keywords, "scale_weights")

    def __init__(self, *, scale_weights: ScaleWeights = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.scale_weights = checked_weights(scale_weights)

    def _objective(self) -> Objective:
        return Objective("none", self.per_channel, scale_weights=self.scale_weights)


class _Pooled(_Similarity):
    _kind: str
    _keywords = (*_Similarity._keywords, *PoolingOptions._fields)

    def __init__(self, **kwargs: Any) -> None:
        own = PoolingOptions(
            **{name: kwargs.pop(name) for name in PoolingOptions._fields if name in kwargs}
        )
        own.checked(self._kind)
        super().__init__(**kwargs)
        self.pooling = own

    def _objective(self) -> Objective:
        return Objective("none", self.per_channel, pooling=self.pooling, pooled_by=self._kind)


class SSIMRho(_Pooled):
    """Mean `ssim_rho`. The `kwargs` are its options, and as for `SSIM`."""

    _kind = "rho"


class SSIMCos(_Pooled):
    """Mean `ssim_cos`. The `kwargs` are its options, and as for `SSIM`."""

    _kind = "cos"


class CWSSIM(_Similarity):
    """Mean `cw_ssim`. The `kwargs` are its options, and as for `SSIM`. It takes no mask."""

    _keywords = (*Wavelets._fields, *SHARED, "per_channel")

    def __init__(self, **kwargs: Any) -> None:
        own = {name: kwargs.pop(name) for name in Wavelets._fields if name in kwargs}
        foreign = [name for name in kwargs if name in Options._fields]
        if message := complaint(type(self).__name__, foreign, self._keywords):
            raise ValueError(message)
        super().__init__(window_size=1, **kwargs)
        self.wavelets = Wavelets(**own).checked()

    def _losses(self, x: Tensor, y: Tensor, options: Options, looks: Looks | None) -> Outputs:
        if options.mask is not None:
            raise ValueError("CW-SSIM takes no mask, since its filters reach far: pass a weight")
        return wavelet_loss(x, y, self.wavelets, options, self._objective(), looks)


class WeberDistance(_MeanOverImages):
    """Mean `weber_distance`. The `kwargs` are its options, except `mask` and `reduction`."""

    higher_is_better = False
    _keywords = tuple(
        name
        for name in keywords_of(weber_distance)
        if name not in ("input", "target", "mask", "reduction")
    )

    def __init__(self, **kwargs: Any) -> None:
        options = {name: kwargs.pop(name) for name in self._keywords if name in kwargs}
        super().__init__(**kwargs)
        self.options = options

    def update(self, preds: Tensor, target: Tensor, mask: Tensor | None = None) -> None:
        """Add a batch of `preds` and `target`, with a `mask` as for `ssim`."""
        if self.options.get("data_range") is None and self.options.get("floor") is None:
            self._check_units(preds, target, mask, sets_floor=True)
        values = weber_distance(preds, target, mask=mask, reduction="none", **self.options)
        counted = None if mask is None else mask.expand(preds.shape).reshape(len(values), -1).any(1)
        self._add(values, None if counted is None else counted.sum())
