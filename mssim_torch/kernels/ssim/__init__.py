"""The one primitive: weighted sums of 1 - SSIM, or the SSIM map, with the closed-form gradient.

spec       what a pass is asked, and what it answers
formula    the operation; its fused forms are in `kernels/cpu`, `gpu` and `metal`
centring   how they all keep their digits on data far from zero
gradient   the pass as a differentiable function
operator   the pass as an operator that `torch.compile` and `torch.func` can hold
terms      the three terms apart
"""
