"""No adapter takes the channels of a channels-last tensor for a narrow image."""

from functools import partial

import pytest
import torch

from mssim_torch.compat import fused_ssim, kornia, pytorch_ssim, torchmetrics

IMAGES, VOLUMES = (2, 40, 40, 3), (1, 12, 12, 12, 1)


@pytest.mark.parametrize(
    ("call", "shape"),
    [
        (fused_ssim.fused_ssim, IMAGES),
        (fused_ssim.fused_ssim, IMAGES[1:]),
        (fused_ssim.fused_ssim3d, VOLUMES),
        (partial(fused_ssim.FusedSSIMMap.apply, 1e-4, 9e-4), IMAGES),
        (pytorch_ssim.ssim, IMAGES),
        (kornia.SSIMLoss(5), IMAGES),
        (kornia.MS_SSIMLoss(), IMAGES),
        (partial(torchmetrics.structural_similarity_index_measure, sigma=0.5), IMAGES),
    ],
)
def test_channels_last_is_refused(call, shape):
    with pytest.raises(ValueError, match=r"looks channels-last.*movedim"):
        call(torch.rand(shape), torch.rand(shape))
