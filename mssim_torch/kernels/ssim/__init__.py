"""The one primitive: weighted sums of 1 - SSIM, or the SSIM map, with the closed-form gradient.

spec       what a pass is asked, and what it answers
eager      the formula in plain torch; `cpu` and `gpu` are its fused forms
centring   how all three keep their digits on data far from zero
passes     one pass on whichever form serves, outside autograd
autograd   the pass as a differentiable function
operator   the pass as an operator that `torch.compile` and `torch.func` can hold
terms      the three terms apart, and the pass in which they have exponents
"""

from mssim_torch.kernels.ssim.autograd import in_plain_torch, value_and_gradient
from mssim_torch.kernels.ssim.centring import FAR, harmless_spans
from mssim_torch.kernels.ssim.passes import folding, run
from mssim_torch.kernels.ssim.spec import Operands, Plan, Result
from mssim_torch.kernels.ssim.terms import Components, components, evaluate

__all__ = [
    "FAR",
    "Components",
    "Operands",
    "Plan",
    "Result",
    "components",
    "evaluate",
    "folding",
    "harmless_spans",
    "in_plain_torch",
    "run",
    "value_and_gradient",
]
