"""torchmetrics accumulators: the mean over all images seen, of any sizes and on any ranks."""

from typing import Any

import torch
from torch import Tensor

from mssim_torch._extras import needs_extra
from mssim_torch.functional.multiscale import ScaleWeights, checked_weights, ms_ssim_losses
from mssim_torch.functional.options import Options, check_options
from mssim_torch.functional.pooled import PoolingOptions, pooled_losses
from mssim_torch.functional.problem import prepare
from mssim_torch.functional.reduction import ImageLosses
from mssim_torch.functional.ssim import ssim_losses
from mssim_torch.functional.weber import weber_distance

with needs_extra("metrics"):
    from torchmetrics import Metric

__all__ = ["MSSSIM", "SSIM", "SSIMCos", "SSIMRho", "WeberDistance"]


class _MeanOverImages(Metric):
    """Its whole state is a sum and a count."""

    is_differentiable = False
    full_state_update = False
    total: Tensor
    images: Tensor

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.add_state("total", torch.zeros((), dtype=torch.float64), dist_reduce_fx="sum")
        self.add_state("images", torch.zeros((), dtype=torch.int64), dist_reduce_fx="sum")

    def _add(self, values: Tensor, counted: Tensor | None) -> None:
        """Images that are not counted must have the value 0."""
        self.total += values.sum(dtype=torch.float64).to(self.total.device)
        self.images += len(values) if counted is None else counted.sum().to(self.images.device)

    def compute(self) -> Tensor:
        return (self.total / self.images).float()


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
        with torch.no_grad():
            losses, counted = self._losses(
                preds, target, self.options.for_call(preds, mask, weight)
            )
        self._add(1 - losses if counted is None else (1 - losses) * counted, counted)

    def _losses(self, preds: Tensor, target: Tensor, options: Options) -> ImageLosses:
        raise NotImplementedError


class SSIM(_Similarity):
    """Mean `ssim`. It takes that function's options, except `reduction`, and those of `Metric`.

    Example:
        >>> metric = SSIM()
        >>> metric.update(torch.ones(2, 3, 16, 16), torch.ones(2, 3, 16, 16))
        >>> metric.compute()
        tensor(1.)
    """

    def _losses(self, preds: Tensor, target: Tensor, options: Options) -> ImageLosses:
        return ssim_losses(prepare(preds, target, options))


class MSSSIM(_Similarity):
    """Mean `ms_ssim`."""

    def __init__(self, *, scale_weights: ScaleWeights = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.scale_weights = checked_weights(scale_weights)

    def _losses(self, preds: Tensor, target: Tensor, options: Options) -> ImageLosses:
        return ms_ssim_losses(prepare(preds, target, options), self.scale_weights)


class _Pooled(_Similarity):
    _kind: str

    def __init__(self, **kwargs: Any) -> None:
        own = PoolingOptions(
            **{name: kwargs.pop(name) for name in PoolingOptions._fields if name in kwargs}
        )
        own.checked(self._kind)
        super().__init__(**kwargs)
        self.pooling = own

    def _losses(self, preds: Tensor, target: Tensor, options: Options) -> ImageLosses:
        return pooled_losses(preds, target, self._kind, self.pooling, options)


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
        with torch.no_grad():
            values = weber_distance(preds, target, mask=mask, reduction="none", **self.options)
        counted = None if mask is None else mask.expand(preds.shape).reshape(len(values), -1).any(1)
        self._add(values, counted)
