"""SSIM pooled by how unnatural each region looks (Bruni, Vitulano and Wang)."""

from typing import NamedTuple

import torch
from torch import Tensor
from typing_extensions import Unpack

from mssim_torch.functional import checks
from mssim_torch.functional.checks import DataRange
from mssim_torch.functional.objective import Objective, score_of
from mssim_torch.functional.options import Keywords, Options
from mssim_torch.functional.problem import Problem, prepare
from mssim_torch.kernels import pooling
from mssim_torch.kernels.filters import differentiable_blur
from mssim_torch.kernels.reduction import weighted_mean
from mssim_torch.runtime.host import on_cpu_for_numba
from mssim_torch.runtime.tensors import working_dtype
from mssim_torch.window import Window, gaussian_taps, pad


class PoolingOptions(NamedTuple):
    weights_from: str = "input"
    detach_weights: bool = True
    block_size: int = 4
    patch_size: int = 32
    sample_step: int = 4

    def checked(self, kind: str) -> pooling.Pooling:
        checks.one_of("kind", kind, ("rho", "cos"))
        checks.one_of("weights_from", self.weights_from, ("input", "target"))
        checks.flag("detach_weights", self.detach_weights)
        block = checks.integer("block_size", self.block_size, 2)
        step = checks.integer("sample_step", self.sample_step)
        patch = checks.integer("patch_size", self.patch_size, step + 1)
        return pooling.Pooling(kind == "rho", block, -(-patch // step), step)


class PooledKeywords(Keywords, total=False):
    weights_from: str
    detach_weights: bool
    block_size: int
    patch_size: int
    sample_step: int


def split_options(keywords: PooledKeywords) -> tuple[PoolingOptions, Options]:
    rest: dict = dict(keywords)
    own = {name: rest.pop(name) for name in PoolingOptions._fields if name in rest}
    return PoolingOptions(**own), Options(**rest)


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
        weights_from: "input", the distorted image, or "target".
        detach_weights: True keeps a network from gaining by moving the weights.
        block_size, patch_size, sample_step: 4, 32 and 4, as in the paper.
        reduction, per_channel, options: as for `ssim`.

    Example:
        >>> x = torch.rand(1, 3, 48, 48)
        >>> ssim_rho(x, x)
        tensor(1.)
    """
    checks.reduction(reduction, per_channel)
    objective = Objective(reduction, per_channel=per_channel)
    return score_of(pooled(input, target, "rho", *split_options(options), reduction), objective)


@on_cpu_for_numba
def ssim_cos(
    input: Tensor,
    target: Tensor,
    *,
    reduction: str = "mean",
    per_channel: bool = False,
    **options: Unpack[PooledKeywords],
) -> Tensor:
    """`ssim_rho` with the cosine between luminance and contrast in place of their correlation."""
    checks.reduction(reduction, per_channel)
    objective = Objective(reduction, per_channel=per_channel)
    return score_of(pooled(input, target, "cos", *split_options(options), reduction), objective)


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

    Example:
        >>> pooling_weights(torch.rand(3, 48, 48), "cos").shape
        torch.Size([3, 48, 48])
    """
    checks.image("image", image)
    problem = prepare(image, image, Options(data_range, window_size=1, backend=backend))
    own = PoolingOptions("input", False, block_size, patch_size, sample_step)
    return _weights(problem, kind, own).reshape(image.shape)


def pooled(
    x: Tensor,
    y: Tensor,
    kind: str,
    own: PoolingOptions,
    options: Options,
    reduction: str | None = None,
) -> Problem:
    """The problem with its pooling weights."""
    problem = prepare(x, y, options, reduction=reduction)
    weights = _weights(problem, kind, own)
    if problem.weight is not None:
        weights = weights * problem.weight.to(weights.dtype)
    return problem.but(weight=weights)


def _weights(problem: Problem, kind: str, own: PoolingOptions) -> Tensor:
    sizes = own.checked(kind)
    if problem.x.dim() != 4:
        raise ValueError(
            f"pooled SSIM needs 2 spatial axes, got input of shape {tuple(problem.x.shape)}"
        )
    images = problem.x if own.weights_from == "input" else problem.y
    images = images.detach() if own.detach_weights else images
    dtype = working_dtype(problem.x, problem.y)
    plan = pooling.Plan(sizes, problem.plan.data_range, dtype, problem.plan.backend)
    if problem.mask is not None and problem.plan.renormalize:
        filled = _filled(images.to(dtype), problem.mask)
        return pooling.weights(pooling.Operands(filled, None, problem.ranges), plan)
    return pooling.weights(pooling.Operands(images, problem.mask, problem.ranges), plan)


def _filled(images: Tensor, mask: Tensor) -> Tensor:
    """Each hole gets the mean of its unmasked neighbours. As black, it would pass for contrast."""
    box = Window((gaussian_taps(3, None),) * 2, "zeros")
    known = torch.where(mask, images, 0)
    present = mask.to(images.dtype).expand(-1, -1, *images.shape[2:])
    sums, shares = [differentiable_blur(pad(each, box), box) for each in (known, present)]
    return torch.where(mask, known, weighted_mean(sums, shares))
