"""The adapters for MONAI and kornia against those, and two more against their formulas."""

from functools import partial

import kornia
import monai.losses
import numpy as np
import pytest
import torch
import torch.nn.functional as F
from skimage.color import rgb2ycbcr
from skimage.metrics import structural_similarity

from mssim_torch.compat import basicsr, pytorch_ssim
from mssim_torch.compat import kornia as our_kornia
from mssim_torch.compat import monai as our_monai
from tests import reference
from tests.compat.test_compat import assert_same_signature, close
from tests.reference import assert_agrees, noisy_pair

pytestmark = pytest.mark.slow  # each new window size compiles


def of_kornia(name):
    return getattr(kornia.losses if "loss" in name.lower() else kornia.metrics, name)


def test_signatures():
    assert_same_signature(our_monai.SSIMLoss, monai.losses.SSIMLoss)
    for name in our_kornia.__all__:
        assert_same_signature(getattr(our_kornia, name), of_kornia(name))


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((2, 3, 20, 21), {}),
        ((2, 1, 20, 21), {"win_size": 4, "reduction": monai.utils.LossReduction.NONE, "k1": 0}),
        ((2, 1, 20, 21), {"win_size": (4, 3), "kernel_type": "uniform", "reduction": "sum"}),
        (
            (2, 2, 7, 8, 9),
            {"win_size": 4, "kernel_sigma": (1, 2, 3), "data_range": torch.tensor(2)},
        ),
    ],
)
def test_monai(shape, options):
    ours, theirs = (m.SSIMLoss(len(shape) - 2, **options) for m in (our_monai, monai.losses))
    for _ in range(2):
        pair = noisy_pair(*shape, dtype=torch.float32)
        assert_agrees(ours, lambda x, y: theirs(x, y).double(), *pair)
        ours.data_range = theirs.data_range = 5
    with pytest.raises(ValueError, match="input must be"):
        ours(*noisy_pair(*shape[1:]))


@pytest.mark.parametrize("padding", ["same", "valid"])
@pytest.mark.parametrize(
    ("function", "module"),
    [
        ("ssim", "SSIM"),
        ("ssim3d", "SSIM3D"),
        ("ssim_loss", "SSIMLoss"),
        ("ssim3d_loss", "SSIM3DLoss"),
    ],
)
def test_kornia(function, module, padding):
    pair = noisy_pair(2, 2, *(7, 9, 12)[0 if "3d" in function else 1 :])
    for more in [{"reduction": r} for r in ("mean", "sum", "none")] if "loss" in function else [{}]:
        options = {"window_size": 5, "max_val": 2.0, "padding": padding, **more}
        theirs = partial(of_kornia(function), **options)
        assert_agrees(
            partial(getattr(our_kornia, function), **options), theirs, *pair, tolerance=1e-6
        )
        close(getattr(our_kornia, module)(**options)(*pair), theirs(*pair))


def test_kornia_warns_of_an_eps_that_matters():
    with pytest.warns(UserWarning, match="eps"):
        our_kornia.ssim(*noisy_pair(1, 1, 9, 9), 5, eps=1e-6)


@pytest.mark.parametrize(
    ("channels", "options"),
    [
        (3, {}),
        (1, {"alpha": 0.84, "reduction": "none"}),
        (2, {"sigmas": (0.5, 2.7), "data_range": 2.0, "K": (0.02, 0.1), "reduction": "sum"}),
    ],
)
def test_kornia_multiscale(channels, options):
    ours, theirs = our_kornia.MS_SSIMLoss(**options), kornia.losses.MS_SSIMLoss(**options)
    x, y = noisy_pair(2, channels, 20, 41, dtype=torch.float32)
    assert_agrees(ours, theirs, x, y)
    assert_agrees(ours, theirs, x, y[:1])
    ours.load_state_dict({"_g_masks": torch.ones(15, 1, 33, 33)})


def zero_padded_ssim(x, y, size):
    """With a Gaussian whose top is tap `size // 2`."""
    taps = torch.exp(-((torch.arange(size).double() - size // 2) ** 2) / 4.5)
    kernel = (torch.outer(taps, taps) / taps.sum() ** 2).expand(x.shape[-3], 1, -1, -1)
    mean = partial(F.conv2d, weight=kernel, padding=size // 2, groups=len(kernel))
    mx, my = mean(x), mean(y)
    structure = (2 * (mean(x * y) - mx * my) + 9e-4) / (mean(x * x + y * y) - mx**2 - my**2 + 9e-4)
    return (2 * mx * my + 1e-4) / (mx**2 + my**2 + 1e-4) * structure


@pytest.mark.parametrize("size", [11, 4, 18])
def test_pytorch_ssim(size):
    x, y = noisy_pair(2, 3, 13, 17)
    expected = partial(zero_padded_ssim, size=size)
    assert_agrees(pytorch_ssim.SSIM(size, False), lambda *p: expected(*p).mean((1, 2, 3)), x, y)
    close(pytorch_ssim.ssim(x[0], y[0], size), expected(x[0], y[0]).mean())


@pytest.mark.parametrize("crop", [0, 4])
@pytest.mark.parametrize("on_luma", [False, True])
def test_basicsr(crop, on_luma):
    clean = reference.photograph()[0, :, 100:140, 200:250]
    pair = [(255 * t.clamp(0, 1)).byte() for t in (clean + 0.05 * torch.randn_like(clean), clean)]
    rgb = [t.movedim(0, -1).numpy() for t in pair]
    seen = [rgb2ycbcr(each)[..., :1] if on_luma else each for each in rgb]
    wang = {"gaussian_weights": True, "use_sample_covariance": False, "data_range": 255}
    inner = [each[crop : 40 - crop, crop : 50 - crop] for each in seen]
    expected = pytest.approx(structural_similarity(*inner, channel_axis=2, **wang), abs=1e-6)
    bgr = [each[..., ::-1] for each in rgb]
    assert basicsr.calculate_ssim(*bgr, crop, test_y_channel=on_luma, type="ignored") == expected
    planar = [np.moveaxis(each, 2, 0) * 1.0 for each in bgr]
    assert basicsr.calculate_ssim(*planar, crop, "CHW", on_luma) == expected
    assert planar[0].max() > 1  # not changed in place
    scores = basicsr.calculate_ssim_pt(*[t[None] / 255 for t in pair], crop, on_luma)
    assert (scores.shape, scores.dtype, scores.item()) == ((1,), torch.float64, expected)
    grey = [each[..., 0] for each in rgb]
    assert basicsr.calculate_ssim(*grey, 0, test_y_channel=on_luma) == pytest.approx(
        structural_similarity(*grey, **wang)
    )
