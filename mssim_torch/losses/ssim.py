"""The SSIM family."""

from collections.abc import Sequence
from operator import attrgetter

import torch
from torch import Tensor
from typing_extensions import Unpack

from mssim_torch.functional import checks
from mssim_torch.functional.checks import DataRange
from mssim_torch.functional.multiscale import ScaleWeights, checked_weights, multiscale_loss
from mssim_torch.functional.objective import Objective, loss_of
from mssim_torch.functional.options import Keywords, Options, Sigma, WindowSize, check_options
from mssim_torch.functional.pooled import PooledKeywords, PoolingOptions, pooled, split_options
from mssim_torch.functional.ssim import ssim_loss
from mssim_torch.losses.base import Loss
from mssim_torch.runtime.host import on_cpu_for_numba
from mssim_torch.runtime.keywords import explaining_keywords
from mssim_torch.runtime.modes import unscripted

_OPTIONS_OF = attrgetter(*Options._fields)


class _WindowedLoss(Loss):
    _reductions = checks.SSIM_REDUCTIONS
    # For modules that were saved without them.
    exponents: Sequence[float] = (1, 1, 1)
    mask_mode = "windows"
    per_channel = False

    @explaining_keywords
    def __init__(
        self,
        *,
        data_range: DataRange = None,
        window_size: WindowSize = 11,
        sigma: Sigma = 1.5,
        k: Sequence[float] = (0.01, 0.03),
        exponents: Sequence[float] = (1, 1, 1),
        padding: str = "valid",
        sample_covariance: bool = False,
        downsample: bool = False,
        spatial_dims: int | None = None,
        mask: Tensor | None = None,
        mask_mode: str = "windows",
        weight: Tensor | None = None,
        reduction: str = "mean",
        per_channel: bool = False,
        backend: str = "auto",
    ) -> None:
        given = locals()
        options = Options(*[given[name] for name in Options._fields])
        check_options(options)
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
        """The loss. A `mask`, `weight` or `data_range` given here replaces the constructor's."""
        options = self._for_call(self._options(), input, target, mask, weight, data_range)
        return self._loss(input, target, options)

    def _options(self) -> Options:
        if torch.compiler.is_compiling():  # it cannot follow `attrgetter`
            return Options(*[getattr(self, name) for name in Options._fields])
        return Options._make(_OPTIONS_OF(self))

    def _loss(self, input: Tensor, target: Tensor, options: Options) -> Tensor:
        raise NotImplementedError


class _SingleScaleLoss(_WindowedLoss):
    def _l1(self) -> float:
        return 0.0

    def _loss(self, input: Tensor, target: Tensor, options: Options) -> Tensor:
        objective = Objective(self.reduction, self._l1(), None, self.per_channel)
        return ssim_loss(input, target, options, objective)


class SSIMLoss(_SingleScaleLoss):
    """1 - `ssim`, with its options, never clamped.

    Example:
        >>> prediction = torch.rand(4, 3, 32, 32, requires_grad=True)
        >>> SSIMLoss()(prediction, torch.rand(4, 3, 32, 32)).backward()
    """


class L1SSIMLoss(_SingleScaleLoss):
    """(1 - w)·L1 + w·(1 - `ssim`) in one pass, where L1 is in the images' own units.

    With `padding="zeros"` it is the objective of 3-D Gaussian splatting.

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
        if checks.number("ssim_weight", ssim_weight, zero=True) > 1:
            raise ValueError(f"ssim_weight must be between 0 and 1, got {ssim_weight!r}")
        self._keep(ssim_weight=float(ssim_weight))

    def _l1(self) -> float:
        return 1 - self.ssim_weight


class MSSSIMLoss(_WindowedLoss):
    """1 - `ms_ssim`, with its options, never clamped.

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
        self._keep(scale_weights=tuple(checked_weights(scale_weights)))

    def _scales(self) -> int:
        return len(checked_weights(self.scale_weights))

    def _loss(self, input: Tensor, target: Tensor, options: Options) -> Tensor:
        settings = *options, self.scale_weights, self.reduction, self.per_channel
        return multiscale_loss(input, target, *settings)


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

    def _loss(self, input: Tensor, target: Tensor, options: Options) -> Tensor:
        own = PoolingOptions(*[getattr(self, name) for name in PoolingOptions._fields])
        problem = pooled(input, target, self._kind, own, options, self.reduction)
        return loss_of(problem, Objective(self.reduction, per_channel=self.per_channel)).value


class SSIMRhoLoss(_PooledLoss):
    """1 - `ssim_rho`, with its options, never clamped."""

    _kind = "rho"


class SSIMCosLoss(_PooledLoss):
    """1 - `ssim_cos`, with its options, never clamped."""

    _kind = "cos"
