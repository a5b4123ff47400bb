"""What the restorers ask of a device, counted on a stand-in."""

from functools import partial

import pytest
import torch

from mssim_torch import restore
from tests.restore.test_tv import CLEAN, GREY, noisy
from tests.restore.test_volumes import phantom
from tests.stand_in.device import DEVICE, stand_in
from tests.stand_in.steps import RESTORERS, counted_restoration
from tests.triton_version import HAS_TRITON

pytestmark = pytest.mark.slow


@pytest.mark.skipif(not HAS_TRITON, reason="no supported Triton")
@pytest.mark.parametrize("name", RESTORERS)
def test_launches_and_waits(name):
    restorer = RESTORERS[name]
    counts = counted_restoration(restorer)
    assert {"_dual_pass", "_code_signals"} & set(counts.launches)
    assert len(counts.launches) <= restorer.most_launches
    assert counts.waits <= restorer.most_waits


VOLUME = phantom(12)


def deblur_tv(image, operator):
    return restore.restore_tv(image, operator=operator, noise_std=0.1, max_iterations=5).image


def inpaint(image):
    return restore.inpaint_sparse(image, (torch.arange(28) % 3 > 0).to(image.device))


@pytest.mark.parametrize(
    ("call", "clean"),
    [
        (partial(restore.denoise_tv, iterations=1), CLEAN),
        (partial(restore.denoise_sparse, iterations=1, noise_std=0.1), GREY[..., :24, :28]),
        (partial(restore.upscale_sparse, scale=2), CLEAN[..., :8, :9]),
        (partial(restore.deblur_sparse, blur=1.0, noise_std=0.1), GREY[..., :24, :28]),
        (partial(deblur_tv, operator=restore.Blur(1.0)), GREY[..., :24, :28]),
        (inpaint, GREY[..., :24, :28]),
        (partial(restore.denoise_tv, iterations=1, noise_std=0.1), VOLUME),
        (partial(restore.denoise_sparse, iterations=1, noise_std=0.1), VOLUME),
    ],
)
def test_a_device_without_float64_gives_the_same(call, clean):
    image = noisy(clean)
    with stand_in(triton=False):
        got = call(image.to(DEVICE)).cpu()
    assert (got - call(image)).abs().mean() < 5e-4
