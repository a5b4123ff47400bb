"""What the restorers ask of a device, counted on a stand-in."""

from functools import partial

import pytest

from mssim_torch import restore
from tests.restore.test_tv import CLEAN, GREY, noisy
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


@pytest.mark.parametrize(
    ("call", "clean"),
    [
        (partial(restore.denoise_tv, iterations=1), CLEAN),
        (partial(restore.denoise_sparse, iterations=1, noise_std=0.1), GREY[..., :24, :28]),
        (partial(restore.upscale_sparse, scale=2), CLEAN[..., :8, :9]),
    ],
)
def test_a_device_without_float64_gives_the_same(call, clean):
    image = noisy(clean)
    with stand_in(triton=False):
        got = call(image.to(DEVICE)).cpu()
    assert (got - call(image)).abs().mean() < 5e-4
