"""SSIM pooled by how unnatural each region looks (Bruni, Vitulano and Wang)."""

from typing import cast

from torch import Tensor
from typing_extensions import Unpack

from mssim_torch.functional import checks
from mssim_torch.functional.checks import DataRange
from mssim_torch.functional.objective import checked_loss
from mssim_torch.functional.options import (
    Objective,
    Options,
    PooledKeywords,
    PoolingOptions,
    split_options,
)
from mssim_torch.functional.problem import pooled, prepare
from mssim_torch.runtime.host import on_cpu_for_numba


@on_cpu_for_numba
def ssim_rho(
    input: Tensor,
    target: Tensor,
    *,
    reduction: str = "mean",
    per_channel: bool = False,
    **options: Unpack[PooledKeywords],
) -> Tensor:
    """SSIM with each window weighted by 1 - ρ, for images with two spatial axes.

    ρ is Pearson's correlation between the luminance μ and the contrast σ / μ of the blocks in a
    patch around the window's centre.

    Args:
        weights_from: "input", the distorted image and the default, or "target".
        detach_weights: True, the default, keeps a network from gaining by moving the weights.
        block_size, patch_size, sample_step: luminance and contrast are measured on blocks of 4×4,
            and correlated over a patch of 32×32 at every fourth pixel, as in the paper.
        input, target, reduction, per_channel, options: as for `ssim`.

    Example:
        >>> x = torch.rand(1, 3, 48, 48)
        >>> ssim_rho(x, x)
        tensor(1.)
    """
    return _score(input, target, "rho", reduction, per_channel, options)


@on_cpu_for_numba
def ssim_cos(
    input: Tensor,
    target: Tensor,
    *,
    reduction: str = "mean",
    per_channel: bool = False,
    **options: Unpack[PooledKeywords],
) -> Tensor:
    """`ssim_rho` with the cosine between luminance and contrast in place of their correlation.

    Args:
        input, target, reduction, per_channel, options: as for `ssim_rho`.
    """
    return _score(input, target, "cos", reduction, per_channel, options)


@on_cpu_for_numba
def pooling_weights(
    image: Tensor,
    kind: str,
    *,
    data_range: DataRange = None,
    block_size: int = 4,
    patch_size: int = 32,
    sample_step: int = 4,
    backend: str = "auto",
) -> Tensor:
    """The weight that `ssim_rho` (kind "rho") or `ssim_cos` ("cos") gives each pixel's window.

    Args:
        image, data_range, block_size, patch_size, sample_step, backend: as for `ssim_rho`.

    Example:
        >>> pooling_weights(torch.rand(3, 48, 48), "cos").shape
        torch.Size([3, 48, 48])
    """
    checks.image("image", image)
    problem = prepare(image, image, Options(data_range=data_range, window_size=1, backend=backend))
    own = PoolingOptions("input", False, block_size, patch_size, sample_step)
    return cast(Tensor, pooled(problem, kind, own).weight).reshape(image.shape)


def _score(
    input: Tensor,
    target: Tensor,
    kind: str,
    reduction: str,
    per_channel: bool,
    given: PooledKeywords,
) -> Tensor:
    own, options = split_options(given)
    objective = Objective(reduction, per_channel, pooling=own, pooled_by=kind, is_score=True)
    return checked_loss(input, target, options=options, objective=objective)
