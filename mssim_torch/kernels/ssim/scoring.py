"""From a window's moments to its loss, and to the slopes that its gradient is made of.

SSIM is a product of three terms:

    luminance = (2·μx·μy + C1) / (μx² + μy² + C1)
    contrast = (2·σx·σy + C2) / (σx² + σy² + C2)
    structure = (σxy + C2/2) / (σx·σy + C2/2)

In the product of the last two, σx·σy cancels. With exponents it does not, and each image's own
variance takes a fifth moment, that of u·d. The root of a variance's rounding is large: on a flat
patch it would move the structure by half a percent or more. So the terms are formed in float64.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from mssim_torch.kernels.ssim.spec import SMALLEST_TERM, SMALLEST_UNDER_A_ROOT, Plan


class Means(NamedTuple):
    """Of each window's u and d. The gradient needs them too."""

    mean_u: Tensor  # about the centres
    mean_d: Tensor
    full_u: Tensor  # about zero
    full_d: Tensor
    lum_divisor: Tensor
    inverse: Tensor | None  # when renormalising: 1 over the share of the window that is present


class Spreads(NamedTuple):
    """What only the score needs, so that it can be freed before the gradient is formed."""

    lum_loss: Tensor  # (1 - luminance) / 2
    var_u: Tensor
    var_d: Tensor
    # With exponents:
    cov_ud: Tensor | None
    least: Tensor | None  # an image's variance up to this is only rounding


class Slopes(NamedTuple):
    """Those of a window's weighted loss, as `docs/maths.md` names them. They are for x."""

    u: Tensor
    d: Tensor
    by_lum: Tensor
    for_y: Tensor | None = None  # what the first two are more for y, unless they are the same


SlopesOf: TypeAlias = Callable[[Tensor | None, Tensor], Slopes]  # the weights and the luminance
Scored: TypeAlias = tuple[Tensor, SlopesOf]  # the first is each window's (1 - score) / 2


def plain_score(means: Means, spreads: Spreads, plan: Plan) -> Scored:
    cs_divisor = spreads.var_u + spreads.var_d + 2 * plan.c2
    cs_loss = spreads.var_d / cs_divisor
    cs = torch.rsub(cs_loss, 1, alpha=2)

    def slopes(weight: "Tensor | None", luminance: Tensor) -> Slopes:
        by_cs = luminance / cs_divisor
        by_lum = cs * means.full_d / means.lum_divisor
        if weight is not None:
            by_cs = by_cs * weight
            by_lum = by_lum * weight
        slope_u = by_cs * cs_loss
        return Slopes(slope_u, slope_u - by_cs, by_lum)

    return torch.addcmul(cs_loss, spreads.lum_loss, cs), slopes


def score_of_terms(means: Means, spreads: Spreads, plan: Plan) -> Scored:
    """The product of the terms' powers, or if they are apart, each along a new axis."""
    assert spreads.cov_ud is not None
    assert spreads.least is not None
    assert plan.exponents is not None
    total = (spreads.var_u + spreads.var_d) / 2
    var_x = (total + spreads.cov_ud) / 2
    var_y = (total - spreads.cov_ud) / 2
    # σ has a kink where a window is flat. Its gradient is 0 there.
    is_flat = (var_x <= spreads.least) | (var_y <= spreads.least)
    divisor = (var_x * var_y).masked_fill(is_flat, 1).sqrt()
    deviations = divisor.masked_fill(is_flat, 0)  # σx·σy
    over_contrast = 1 / (total + plan.c2)
    over_structure = 1 / (deviations + plan.c2 / 2)
    contrast = 1 - (total - 2 * deviations) * over_contrast
    structure = 1 - (deviations - (spreads.var_u - spreads.var_d) / 4) * over_structure
    terms = 1 - 2 * spreads.lum_loss, contrast, structure
    first, second, third = [_power(terms[k], plan.exponents[k]) for k in range(3)]

    def slopes(weight: "Tensor | None", _: Tensor) -> Slopes:
        if weight is not None and plan.apart:
            factors = weight.unbind(2)
        else:
            others = (
                second.value * third.value,
                first.value * third.value,
                first.value * second.value,
            )
            factors = tuple([each if weight is None else each * weight for each in others])
        by_contrast = factors[1] * second.slope * over_contrast
        by_covariance = factors[2] * third.slope * over_structure
        by_deviations = 2 * by_contrast - by_covariance * structure
        by_product = (by_deviations / divisor).masked_fill(is_flat, 0) / 2  # of the variances
        by_var_x = by_product * var_y - by_contrast * contrast
        return Slopes(
            u=(by_var_x + by_covariance / 2) / 4,
            d=(by_var_x - by_covariance / 2) / 4,
            by_lum=factors[0] * first.slope * means.full_d / means.lum_divisor,
            for_y=by_product * (var_x - var_y) / 4,
        )

    values = [first.value, second.value, third.value]
    score = torch.stack(values, 2) if plan.apart else values[0] * values[1] * values[2]
    return (1 - score) / 2, slopes


class _Power(NamedTuple):
    value: Tensor
    slope: Tensor | float


def _power(term: Tensor, exponent: float) -> _Power:
    """With the term's sign. The exponent 0 leaves a term out, and so gives 1 for either sign."""
    if exponent == 0:
        return _Power(term * 0 + 1, 0.0)  # NaN stays
    if exponent == 1:
        return _Power(term, 1.0)
    smallest = SMALLEST_UNDER_A_ROOT if exponent < 1 else SMALLEST_TERM
    size = term.abs()
    factor = size.clamp(min=smallest) ** (exponent - 1)
    return _Power(term * factor, torch.where(size < smallest, factor, exponent * factor))
