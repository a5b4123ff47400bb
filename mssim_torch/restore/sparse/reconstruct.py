"""The global step, Eq. 6: the best compromise in SSIM between an estimate and the observation."""

import torch
from torch import Tensor

from mssim_torch.functional.options import Keywords
from mssim_torch.kernels.smoothing import smooth
from mssim_torch.restore.fidelity import Fidelity, Operator

_C2 = 0.03**2


def compromise(
    estimate: Tensor,
    observed: Tensor,
    *,
    weight: float,
    operator: Operator | None = None,
    steps: int,
    backend: str,
) -> Tensor:
    """Ascend MSSIM(X, estimate) + weight · MSSIM(H(X), observed), for batched images in 0-1."""
    options = Keywords(data_range=1, padding="replicate", spatial_dims=2, backend=backend)
    near, faithful = Fidelity(estimate, None, options), Fidelity(observed, operator, options)
    # Each pixel's step is the inverse of SSIM's curvature there: that of its structure term, or in
    # the dark of its luminance term.
    mean = smooth(estimate, 1.5, backend).square_()
    variance = (smooth(estimate.square(), 1.5, backend) - mean).clamp_min_(0)
    curvature = smooth(1 / torch.minimum(2 * variance + _C2, 2 * mean + 0.01**2), 1.5, backend)
    step = estimate[0].numel() / (2 * (1 + weight) * curvature)
    x = estimate.clone()
    for _ in range(steps):
        x -= step * (near.value_and_gradient(x)[1] + weight * faithful.value_and_gradient(x)[1])
    return x
