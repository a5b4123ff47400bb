"""The global step, Eq. 6: the best compromise in SSIM between an estimate and the observation."""

import torch
from torch import Tensor

from mssim_torch.functional.options import Keywords
from mssim_torch.kernels.smoothing import smooth
from mssim_torch.restore.fidelity import Fidelity, Operator

_C1 = 0.01**2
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
    dims = estimate.dim() - 2
    options = Keywords(data_range=1, padding="replicate", spatial_dims=dims, backend=backend)
    near = Fidelity(estimate, None, options)
    faithful = Fidelity(observed, operator, options)
    curvature = _curvature(estimate, backend)
    step = estimate[0].numel() / (2 * (1 + weight) * curvature)
    x = estimate.clone()
    for _ in range(steps):
        x -= step * (near.value_and_gradient(x)[1] + weight * faithful.value_and_gradient(x)[1])
    return x


def _curvature(images: Tensor, backend: str) -> Tensor:
    """SSIM's at each pixel: that of its structure term, or in the dark of its luminance term."""
    # As in the SSIM pass, moments are taken about the value nearest zero.
    axes = tuple(range(2, images.dim()))
    centre = images.amin(axes, True).clamp_min_(0) + images.amax(axes, True).clamp_max_(0)
    centred = images - centre
    mean = smooth(centred, 1.5, backend)
    # What is only rounding must not count as variance, which would lengthen the step.
    square = smooth(centred.square_(), 1.5, backend).mul_(1 - 8 * torch.finfo(images.dtype).eps)
    variance = square.addcmul_(mean, mean, value=-1).clamp_min_(0)
    divisor = torch.minimum(2 * variance + _C2, 2 * mean.add_(centre).square_() + _C1)
    return smooth(1 / divisor, 1.5, backend)
