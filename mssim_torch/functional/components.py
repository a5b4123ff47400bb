"""The three maps that say why a score is low."""

from typing import NamedTuple

from torch import Tensor
from typing_extensions import Unpack

from mssim_torch.functional.options import Keywords, Options
from mssim_torch.functional.problem import prepare, with_axes_of
from mssim_torch.kernels.ssim.gradient import differentiable_pass
from mssim_torch.kernels.ssim.spec import TERMS
from mssim_torch.runtime.host import on_cpu_for_numba
from mssim_torch.runtime.modes import is_plain


class Components(NamedTuple):
    """Three maps with a value for each window, whose product is SSIM."""

    luminance: Tensor
    contrast: Tensor
    structure: Tensor


@on_cpu_for_numba
def ssim_components(input: Tensor, target: Tensor, **options: Unpack[Keywords]) -> Components:
    r"""The maps `luminance`, `contrast` and `structure`, whose product is `ssim_map`.

    .. math::
        l = \frac{2 \mu_x \mu_y + C_1}{\mu_x^2 + \mu_y^2 + C_1} \qquad
        c = \frac{2 \sigma_x \sigma_y + C_2}{\sigma_x^2 + \sigma_y^2 + C_2} \qquad
        s = \frac{2 \sigma_{xy} + C_2}{2 \sigma_x \sigma_y + C_2}

    They are differentiable. Each is raised to its own of the `exponents`, and is 0 where `mask`
    leaves a window out. A `weight` multiplies the first alone.

    Args:
        input, target, options: as for `ssim_map`.

    Example:
        >>> x = torch.rand(3, 32, 32)
        >>> [round(float(each.mean()), 1) for each in ssim_components(x, 1 - x)]
        [1.0, 1.0, -1.0]
    """
    problem = prepare(input, target, Options(**options))
    operands = problem.operands()
    exponents = problem.plan.exponents or (1.0, 1.0, 1.0)
    plan = problem.plan.but(output="map", exponents=exponents, apart=True)
    maps = differentiable_pass(*operands.but(weight=None), plan=plan).value
    luminance, contrast, structure = _parted(maps)
    counts = None if problem.mask is None else problem.but(weight=None).operands().weight
    return Components(
        with_axes_of(input, target, problem.weighted_map(luminance, operands.weight)),
        with_axes_of(input, target, problem.weighted_map(contrast, counts)),
        with_axes_of(input, target, problem.weighted_map(structure, counts)),
    )


def _parted(maps: Tensor) -> list[Tensor]:
    """Each term's, so that the user may change it in place. `unbind` would forbid that."""
    if not is_plain(maps):  # a DTensor cannot take the zeros of a chunk that stays unused
        return [maps.select(2, term).contiguous() for term in range(TERMS)]
    # Backward then joins the three gradients. For each `select` it would fill all maps with zeros.
    return [term.squeeze(0).contiguous() for term in maps.movedim(2, 0).unsafe_chunk(TERMS)]
