"""The SSIM family."""

from collections.abc import Sequence
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor
from typing_extensions import Unpack

from mssim_torch.functional import checks
from mssim_torch.functional.checks import DataRange
from mssim_torch.functional.objective import checked_loss
from mssim_torch.functional.options import (
    WANG_WEIGHTS,
    Keywords,
    Objective,
    Options,
    OwnTaps,
    Padding,
    PerChannel,
    PooledKeywords,
    PoolingOptions,
    ScaleWeights,
    Sigma,
    Stride,
    WindowSize,
    checked_options,
    checked_weights,
    split_options,
)
from mssim_torch.functional.wavelet import (
    SHARED,
    WaveletKeywords,
    Wavelets,
    split_wavelet_options,
    wavelet_loss,
)
from mssim_torch.losses.base import Loss
from mssim_torch.runtime.host import on_cpu_for_numba
from mssim_torch.runtime.keywords import explaining_keywords
from mssim_torch.runtime.modes import unscripted

_OPTIONS_OF = attrgetter(*Options._fields)


class _WindowedLoss(Loss):
    _reductions = checks.SSIM_REDUCTIONS
    per_channel: bool

    @explaining_keywords
    def __init__(
        self,
        *,
        data_range: DataRange = None,
        window_size: WindowSize = 11,
        sigma: Sigma = 1.5,
        taps: OwnTaps = None,
        stride: Stride = 1,
        k: Sequence[float] = (0.01, 0.03),
        exponents: Sequence[float] = (1, 1, 1),
        padding: Padding = "valid",
        sample_covariance: bool = False,
        downsample: bool = False,
        spatial_dims: int | None = None,
        mask: Tensor | None = None,
        mask_mode: str = "windows",
        weight: Tensor | None = None,
        channel_weights: PerChannel | None = None,
        reduction: str = "mean",
        per_channel: bool = False,
        backend: str = "auto",
    ) -> None:
        given = locals()
        options = checked_options(Options(**{name: given[name] for name in Options._fields}))
        checks.flag("per_channel", per_channel)
        super().__init__(**options._asdict(), reduction=reduction, per_channel=per_channel)

    @unscripted
    @on_cpu_for_numba
    def forward(
        self,
        input: Tensor,
        target: Tensor,
        mask: Tensor | None = None,
        weight: Tensor | None = None,
        data_range: DataRange = None,
    ) -> Tensor:
        """`input` against `target`. A `mask`, `weight` or `data_range` replaces the module's."""
        options = self._for_call(self._options(), input, mask, weight, data_range)
        objective = self._objective()
        looks = self._due_looks(options, input, objective)
        return checked_loss(input, target, options=options, objective=objective, looks=looks)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A module that was saved before an option existed gets its default."""
        super().__setstate__({**Options._field_defaults, "per_channel": False, **state})

    def _options(self) -> Options:
        if torch.compiler.is_compiling():  # it cannot follow `attrgetter`
            return Options(*[getattr(self, name) for name in Options._fields])
        return Options._make(_OPTIONS_OF(self))

    def _objective(self) -> Objective:
        return Objective(self.reduction, self.per_channel)


class SSIMLoss(_WindowedLoss):
    """1 - `ssim`, never clamped. It holds no parameters or buffers, and so works on any device.

    Args:
        data_range: the value of white; 1 for floats by default. It may be given in each call.
        mask, mask_mode, weight, channel_weights: which pixels count, and how much, as for `ssim`. A
            mask and a weight may be given in each call.
        window_size, sigma, taps, stride, padding: the windows, as for `ssim`.
        k, exponents, sample_covariance, downsample: the formula, as for `ssim`.
        spatial_dims, reduction, per_channel, backend: as for `ssim`.

    Example:
        >>> prediction = torch.rand(4, 3, 32, 32, requires_grad=True)
        >>> SSIMLoss()(prediction, torch.rand(4, 3, 32, 32)).backward()
    """


def _checked_share(ssim_weight: float) -> float:
    if checks.number("ssim_weight", ssim_weight, zero=True) > 1:
        raise ValueError(f"ssim_weight must be between 0 and 1, got {ssim_weight!r}")
    return float(ssim_weight)


class L1SSIMLoss(_WindowedLoss):
    """(1 - w)·L1 + w·(1 - `ssim`) in one pass, where L1 is in the images' own units.

    With `padding="zeros"` it is the objective of 3-D Gaussian splatting. A mask or a weight
    applies to the pixels of L1 too.

    Args:
        ssim_weight: w, from 0 to 1.
        reduction, per_channel, options: as for `SSIMLoss`.

    Example:
        >>> L1SSIMLoss(0.2)(torch.ones(3, 16, 16), torch.ones(3, 16, 16))
        tensor(0.)
    """

    ssim_weight: float

    @explaining_keywords
    def __init__(
        self,
        ssim_weight: float = 0.2,
        *,
        reduction: str = "mean",
        per_channel: bool = False,
        **options: Unpack[Keywords],
    ) -> None:
        super().__init__(reduction=reduction, per_channel=per_channel, **options)
        self._keep(ssim_weight=_checked_share(ssim_weight))

    def _objective(self) -> Objective:
        return Objective(self.reduction, self.per_channel, l1=1 - self.ssim_weight)


class MSSSIMLoss(_WindowedLoss):
    """1 - `ms_ssim`, never clamped.

    Args:
        scale_weights: an exponent for each scale, as for `ms_ssim`.
        reduction, per_channel, options: as for `SSIMLoss`.

    Example:
        >>> MSSSIMLoss()(torch.rand(2, 3, 176, 176), torch.rand(2, 3, 176, 176)).shape
        torch.Size([])
    """

    scale_weights: ScaleWeights

    @explaining_keywords
    def __init__(
        self,
        *,
        scale_weights: ScaleWeights = None,
        reduction: str = "mean",
        per_channel: bool = False,
        **options: Unpack[Keywords],
    ) -> None:
        super().__init__(reduction=reduction, per_channel=per_channel, **options)
        self._keep(scale_weights=checked_weights(scale_weights))

    def _objective(self) -> Objective:
        weights = WANG_WEIGHTS if self.scale_weights is None else self.scale_weights
        return Objective(self.reduction, self.per_channel, scale_weights=weights)


class L1MSSSIMLoss(MSSSIMLoss):
    """(1 - w)·L1 + w·(1 - `ms_ssim`), where L1 is in the images' own units.

    Args:
        ssim_weight: w, from 0 to 1. The default is that of Zhao et al. 2017.
        scale_weights, reduction, per_channel, options: as for `MSSSIMLoss`.

    Example:
        >>> L1MSSSIMLoss()(torch.ones(3, 176, 176), torch.ones(3, 176, 176))
        tensor(0.)
    """

    ssim_weight: float

    @explaining_keywords
    def __init__(
        self,
        ssim_weight: float = 0.84,
        *,
        scale_weights: ScaleWeights = None,
        reduction: str = "mean",
        per_channel: bool = False,
        **options: Unpack[Keywords],
    ) -> None:
        super().__init__(
            scale_weights=scale_weights, reduction=reduction, per_channel=per_channel, **options
        )
        self._keep(ssim_weight=_checked_share(ssim_weight))

    def _objective(self) -> Objective:
        weights = super()._objective().scale_weights
        return Objective(self.reduction, self.per_channel, 1 - self.ssim_weight, weights)


class _PooledLoss(_WindowedLoss):
    _kind: str

    @explaining_keywords
    def __init__(
        self,
        *,
        reduction: str = "mean",
        per_channel: bool = False,
        **options: Unpack[PooledKeywords],
    ) -> None:
        own, shared = split_options(options)
        own.checked(self._kind)
        super().__init__(reduction=reduction, per_channel=per_channel, **shared._asdict())
        self._keep(**own._asdict())

    def _objective(self) -> Objective:
        own = PoolingOptions(*[getattr(self, name) for name in PoolingOptions._fields])
        return Objective(self.reduction, self.per_channel, pooling=own, pooled_by=self._kind)


class SSIMRhoLoss(_PooledLoss):
    """1 - `ssim_rho`, with its `reduction`, `per_channel` and other `options`, never clamped."""

    _kind = "rho"


class SSIMCosLoss(_PooledLoss):
    """1 - `ssim_cos`, with its `reduction`, `per_channel` and other `options`, never clamped."""

    _kind = "cos"


class CWSSIMLoss(Loss):
    """1 - `cw_ssim`. It sees one octave, so train with it beside another loss.

    Args:
        reduction, per_channel, options: as for `cw_ssim`.

    Example:
        >>> CWSSIMLoss(levels=2)(torch.rand(4, 3, 32, 32), torch.rand(4, 3, 32, 32)).shape
        torch.Size([])
    """

    _reductions = checks.SSIM_REDUCTIONS
    per_channel: bool

    @explaining_keywords
    def __init__(
        self,
        *,
        reduction: str = "mean",
        per_channel: bool = False,
        **options: Unpack[WaveletKeywords],
    ) -> None:
        own, shared = split_wavelet_options(options)
        shared = checked_options(shared)
        checks.flag("per_channel", per_channel)
        super().__init__(**own._asdict(), reduction=reduction, per_channel=per_channel)
        self._keep(**{name: getattr(shared, name) for name in SHARED})

    @unscripted
    @on_cpu_for_numba
    def forward(
        self,
        input: Tensor,
        target: Tensor,
        *,
        weight: Tensor | None = None,
        data_range: DataRange = None,
    ) -> Tensor:
        """`input` against `target`. A `weight` or `data_range` replaces the module's."""
        given: Any = {name: getattr(self, name) for name in (*Wavelets._fields, *SHARED)}
        own, shared = split_wavelet_options(given)
        shared = self._for_call(shared, input, None, weight, data_range)
        objective = Objective(self.reduction, self.per_channel)
        looks = self._due_looks(shared, input, objective)
        return wavelet_loss(input, target, own, shared, objective, looks).value
