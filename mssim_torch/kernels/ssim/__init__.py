"""The one primitive: weighted sums of 1 - SSIM, or the SSIM map, with the closed-form gradient.

spec       what a pass is asked, and what it answers
formula    the operation; `kernels/cpu/ssim` and `kernels/gpu/ssim` are its fused forms
centring   how all three keep their digits on data far from zero
gradient   the pass as a differentiable function
operator   the pass as an operator that `torch.compile` and `torch.func` can hold
terms      the three terms apart
"""
