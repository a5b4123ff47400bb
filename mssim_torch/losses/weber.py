"""The Weberized losses."""

from typing import Any

import torch.nn.functional as F
from torch import Tensor

from mssim_torch.functional import checks
from mssim_torch.functional.checks import DataRange
from mssim_torch.functional.options import PerChannel
from mssim_torch.functional.weber import (
    Intensities,
    Measure,
    Transform,
    check_power,
    check_transform,
    intensities,
)
from mssim_torch.losses.base import Loss
from mssim_torch.runtime.host import on_cpu_for_numba
from mssim_torch.runtime.keywords import explaining_keywords
from mssim_torch.runtime.modes import unscripted
from mssim_torch.runtime.tensors import working_dtype


class _IntensityLoss(Loss):
    data_range: DataRange
    floor: float | None
    spatial_dims: int | None
    backend: str = "auto"  # for modules that were saved without one

    def _intensities(
        self, input: Tensor, target: Tensor, mask: Tensor | None, data_range: DataRange
    ) -> Intensities:
        """The checked pair, with this module's options wherever the call gives none."""
        if data_range is None:
            data_range = self._placed("data_range", self.data_range, input)
        if data_range is None and self.floor is None:
            self._check_units(input, target, mask, sets_floor=True)
        return intensities(
            input,
            target,
            data_range=data_range,
            floor=self.floor,
            mask=mask,
            spatial_dims=self.spatial_dims,
            backend=self.backend,
        )

    def __init__(self, **arguments: Any) -> None:
        super().__init__(**arguments)
        checks.spatial_dims(self.spatial_dims)
        checks.backend(self.backend)
        if self.floor is not None:
            checks.number("floor", self.floor)
        if checks.is_number(self.data_range):
            checks.number("data_range", self.data_range)


class WeberLoss(_IntensityLoss):
    """The mean of |T(input) - T(target)|^p. With a = 0 it is exactly `L1Loss` or `MSELoss`.

    Args:
        a, p, floor, channel_weights, normalize, measure: as for `weber_distance`, which defines T.
        data_range, spatial_dims, reduction, backend: as for `ssim`.

    Example:
        >>> WeberLoss(a=0.5, p=1)(torch.full((4, 4), 0.25), torch.ones(4, 4))
        tensor(0.5000)
    """

    a: PerChannel
    p: float
    channel_weights: PerChannel | None
    normalize: bool
    measure: Measure

    @explaining_keywords
    def __init__(
        self,
        a: PerChannel = 1.0,
        p: float = 2,
        *,
        data_range: DataRange = None,
        floor: float | None = None,
        channel_weights: PerChannel | None = None,
        normalize: bool = False,
        measure: Measure = None,
        spatial_dims: int | None = None,
        reduction: str = "mean",
        backend: str = "auto",
    ) -> None:
        check_transform(a, normalize, measure)
        check_power(p)
        super().__init__(
            data_range=data_range,
            floor=floor,
            spatial_dims=spatial_dims,
            reduction=reduction,
            backend=backend,
        )
        self._keep(a=a, p=p, channel_weights=channel_weights, normalize=normalize, measure=measure)

    @unscripted
    @on_cpu_for_numba
    def forward(
        self,
        input: Tensor,
        target: Tensor,
        mask: Tensor | None = None,
        data_range: DataRange = None,
    ) -> Tensor:
        """`input` against `target`, with a `mask` and a `data_range` as for `ssim`."""
        pair = self._intensities(input, target, mask, data_range)
        is_classic = (
            checks.is_number(self.a)
            and self.a == 0
            and self.p in (1, 2)
            and self.reduction == "mean"
            and self.backend in ("auto", "eager")
        )
        if is_classic and mask is None and self.channel_weights is None and self.measure is None:
            x, y = pair.x, pair.y
            x, y = x.to(working_dtype(x, y)), y.to(working_dtype(x, y))
            return (F.mse_loss if self.p == 2 else F.l1_loss)(x, y)  # to the last bit
        how = Transform(*[getattr(self, name) for name in Transform._fields])
        return pair.errors(how, self.reduction).value


class WeberRatioLoss(_IntensityLoss):
    """The mean of (1 - input / target)².

    Args:
        floor: where the target is darker, this divides the error. It is `data_range` / 255 if None.
        data_range, spatial_dims, reduction, backend: as for `ssim`.
    """

    @explaining_keywords
    def __init__(
        self,
        *,
        data_range: DataRange = None,
        floor: float | None = None,
        spatial_dims: int | None = None,
        reduction: str = "mean",
        backend: str = "auto",
    ) -> None:
        super().__init__(
            data_range=data_range,
            floor=floor,
            spatial_dims=spatial_dims,
            reduction=reduction,
            backend=backend,
        )

    @unscripted
    @on_cpu_for_numba
    def forward(
        self,
        input: Tensor,
        target: Tensor,
        mask: Tensor | None = None,
        data_range: DataRange = None,
    ) -> Tensor:
        """`input` against `target`, with a `mask` and a `data_range` as for `ssim`."""
        return (
            self._intensities(input, target, mask, data_range).relative_errors(self.reduction).value
        )
