"""`monai.losses.SSIMLoss`."""

from collections.abc import Sequence

from torch import Tensor
from torch.nn.modules.loss import _Loss

from mssim_torch.compat._leniency import check_axes, constants, ranged
from mssim_torch.functional import checks
from mssim_torch.functional.calls import PlannedCall, Prepared
from mssim_torch.functional.objective import prepared_loss
from mssim_torch.functional.options import Objective, Options, Sigma, WindowSize
from mssim_torch.functional.problem import prepare
from mssim_torch.runtime.modes import unscripted

__all__ = ["SSIMLoss"]

_AXES = {1: "N,C,L", 2: "N,C,H,W", 3: "N,C,H,W,D"}


class SSIMLoss(_Loss):
    """1 - SSIM over valid windows. `reduction="none"` gives `(N, 1)`."""

    def __init__(
        self,
        spatial_dims: int,
        data_range: float = 1.0,
        kernel_type: str = "gaussian",
        win_size: int | Sequence[int] = 11,
        kernel_sigma: float | Sequence[float] = 1.5,
        k1: float = 0.01,
        k2: float = 0.03,
        reduction: str = "mean",
    ) -> None:
        checks.one_of("spatial_dims", spatial_dims, list(_AXES))
        checks.one_of("kernel_type", kernel_type, ("gaussian", "uniform"))
        checks.one_of("reduction", reduction, checks.REDUCTIONS)
        super().__init__(reduction=getattr(reduction, "value", reduction))  # MONAI has an enum
        self.spatial_dims = spatial_dims
        self.data_range = data_range
        self.kernel_type = kernel_type
        self.kernel_size = win_size
        self.kernel_sigma = kernel_sigma
        self.k1 = k1
        self.k2 = k2

    @unscripted
    def forward(self, input: Tensor, target: Tensor) -> Tensor:
        loss = _loss(
            input,
            target,
            peak=self.data_range,
            dims=self.spatial_dims,
            size=self.kernel_size,
            sigma=self.kernel_sigma if self.kernel_type == "gaussian" else None,
            k=(self.k1, self.k2),
            how=self.reduction,
        )
        return loss[:, None] if self.reduction == "none" else loss


@PlannedCall
def _loss(
    x: Tensor,
    y: Tensor,
    *,
    peak: float,
    dims: int,
    size: WindowSize,
    sigma: Sigma,
    k: Sequence[float],
    how: str,
) -> Prepared:
    checks.pair(x, y)
    check_axes("input", x, _AXES[dims])
    checks.one_of("reduction", how, checks.REDUCTIONS)
    x, y, peak = ranged(x, y, peak)
    options = Options(peak, window_size=size, sigma=sigma, k=constants(k), spatial_dims=dims)
    return prepared_loss(prepare(x, y, options), Objective(how))
