"""The values that moments are taken about, and the rule for them that every form follows.

A variance is a mean square less a squared mean, which float32 cancels on data far from zero. So the
pass works on

    u = (x - centre of x) + (y - centre of y)        d = (x - y) - centre of (x - y)

No result depends on the centres but for its rounding. A mean would be a poor one: a single bright
patch moves it far from all other pixels. The rule has two steps.

1. Each centre starts as the value *nearest zero* that its quantity spans: 0 if it has both signs.
   That removes a common offset, and makes no pixel's magnitude larger.
2. Both images' centres are *lifted* to the middle of the fainter image, if that is only a short
   way. On photographs this quarters the rounding error.

"Short" is measured in the *harmless span*: values within it of their centre round too little to
matter beside SSIM's constants. It is the data range, unless `k` is smaller than usual.

The kernels spare ordinary images the search of step 1. If a sample holds values near zero, they
take 0, which can make no magnitude larger either.

No centre serves a plane whose values lie in groups far apart. A CPU turns to float64 for those.
"""

import math

import torch
from torch import Tensor

from mssim_torch.kernels.ssim.spec import Operands, Plan
from mssim_torch.runtime.shards import constant_like
from mssim_torch.runtime.tensors import spread, working_dtype

# Both are shares of the harmless span. The longest lift reaches the middle of a noisy photograph.
LONGEST_LIFT = 0.6
# Where x - y stays further from zero, its variance would cancel by more than 1e-6 of C2.
HARMLESS_DIFFERENCE = 1 / 16
# Beyond so many harmless spans, rounding moves the gradient by more than 1e-4.
FAR = 3.0
# See `least_variance`. It keeps that limit below the rounding of ordinary images.
OWN_SQUARE = 1 / 32


def least_variance(dtype: torch.dtype) -> float:
    """The share of its mean square below which a variance is only rounding.

    No centre can serve a flat patch far from the rest of its plane, such as a saturated highlight.
    Its windows come out right all the same, by two limits:

    - The variance of u counts as at least this, or SSIM's small constant alone would divide the
      rounding errors of the gradient. Here u's own mean square counts by OWN_SQUARE only.
    - A variance of d below this counts as 0, which makes the structure term 1. But it must be below
      u's limit too: where d is as far out as u, only one image may be flat.
    """
    return 4 * torch.finfo(dtype).eps


def harmless_span(plan: Plan) -> float:
    """As a share of the data range: 1 for Wang's k = (0.01, 0.03)."""
    return min(math.sqrt(plan.c1) / 0.01, math.sqrt(plan.c2) / 0.03)


def harmless_spans(operands: Operands, plan: Plan) -> Tensor:
    """For each plane, as `(N, C)`: how many of them its finite, unmasked pixels span."""
    x, y, _, mask, ranges = operands
    dtype = working_dtype(x, y)
    largest = torch.finfo(dtype).max
    spans = []
    for images in (x, y):
        values = images.detach().to(dtype)
        values = (values if mask is None else values.where(mask, math.nan)).flatten(2)
        high = values.nan_to_num(-largest, -largest, -largest).amax(2)
        spans.append(high - values.nan_to_num(largest, largest, largest).amin(2))
    unit = plan.data_range if ranges is None else spread(ranges.to(dtype), spans[0])
    return torch.maximum(*spans) / (harmless_span(plan) * unit)


def centres_of(quantities: Tensor, mask: Tensor | None, unit: Tensor | float, plan: Plan) -> Tensor:
    """The centres of x, y and x - y, which `quantities` stacks. NaN and masked pixels are skipped.

    `unit` is the data range. The result broadcasts to `quantities`.
    """
    axes = list(range(3, quantities.dim()))
    values = quantities.detach()
    if mask is not None:
        values = torch.where(mask, values, math.nan)
    largest = torch.finfo(values.dtype).max
    low = values.nan_to_num(largest).amin(axes, keepdim=True)
    high = values.nan_to_num(-largest).amax(axes, keepdim=True)
    # For a plane with no pixel left, the two terms cancel.
    nearest = low.clamp(min=0) + high.clamp(max=0)

    middle_x, middle_y, _ = (torch.lerp(low, high, 0.5) - nearest).unbind()
    # The middle that is nearer zero, or 0 if they lie on either side of it.
    lift = middle_x.clamp(middle_y.clamp(max=0), middle_y.clamp(min=0))
    is_short = lift.abs() <= LONGEST_LIFT * harmless_span(plan) * unit
    if plan.output == "map":  # it shows each window's own error, so no magnitude may grow at all
        is_short = is_short & (lift.abs() <= nearest[:2].abs().amin(0))
    is_image = spread(constant_like((1.0, 1.0, 0.0), nearest), nearest)
    return torch.addcmul(nearest, lift.where(is_short, 0), is_image)
