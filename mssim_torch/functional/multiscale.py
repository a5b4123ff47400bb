"""Multi-scale SSIM (Wang, Simoncelli and Bovik 2003)."""

from torch import Tensor
from typing_extensions import Unpack

from mssim_torch.functional.objective import checked_loss
from mssim_torch.functional.options import WANG_WEIGHTS, Keywords, Objective, Options, ScaleWeights
from mssim_torch.runtime.host import on_cpu_for_numba


@on_cpu_for_numba
def ms_ssim(
    input: Tensor,
    target: Tensor,
    *,
    scale_weights: ScaleWeights = None,
    reduction: str = "mean",
    per_channel: bool = False,
    **options: Unpack[Keywords],
) -> Tensor:
    r"""Multi-scale SSIM of each channel, averaged over the channels.

    .. math:: \text{MS-SSIM} = \prod_j t_j^{w_j}

    tj is the mean contrast-structure term after j halvings, and the whole SSIM at the last scale.
    A term below 0.001 enters the product as 0.001 and adds wj·(tj - 0.001) to it, so that
    anti-correlated images keep a gradient. An odd size repeats its last pixel before it is halved.
    A scale that a mask leaves without windows counts as 1.

    Args:
        scale_weights: the exponents wj, finest scale first, used as given. Wang's five, the
            default, need 161 pixels a side.
        input, target, reduction, per_channel, options: as for `ssim`.

    Example:
        >>> x = torch.rand(1, 3, 64, 64)
        >>> ms_ssim(x, x, scale_weights=(0.071, 0.453, 0.476))
        tensor(1.)
    """
    weights = WANG_WEIGHTS if scale_weights is None else scale_weights
    objective = Objective(reduction, per_channel, scale_weights=weights, is_score=True)
    return checked_loss(input, target, options=Options(**options), objective=objective)
