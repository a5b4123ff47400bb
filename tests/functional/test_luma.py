from functools import partial

import pytest
import torch
from skimage import color, data, metrics

from mssim_torch import luma, ssim


def planes(pixels):
    return torch.tensor(pixels).movedim(-1, 0)


@pytest.mark.parametrize("dtype", [torch.uint8, torch.float32, torch.float64])
def test_both_ranges_against_scikit_image(dtype):
    pixels = data.astronaut()[:40, :50]
    peak = 255 if dtype == torch.uint8 else 1
    image = planes(pixels) if peak == 255 else planes(pixels).to(dtype) / 255
    full = planes(color.rgb2yuv(pixels))[:1]
    studio = planes(color.rgb2ycbcr(pixels))[:1] / 255
    for got, want in ((luma(image), full), (luma(image, studio_range=True), studio)):
        assert got.dtype == (dtype if peak == 1 else torch.float32)
        torch.testing.assert_close(got.double() / peak, want, rtol=0, atol=1e-6)


def test_the_score_of_upscaling_papers():
    clean = data.astronaut()[100:180, 200:290]
    coarse = clean[::2, ::2].repeat(2, 0).repeat(2, 1)
    theirs = metrics.structural_similarity(
        *(color.rgb2ycbcr(each)[2:-2, 2:-2, 0] for each in (coarse, clean)),
        gaussian_weights=True,
        use_sample_covariance=False,
        data_range=255,
    )
    x, y = (luma(planes(each), studio_range=True)[..., 2:-2, 2:-2] for each in (coarse, clean))
    assert ssim(x, y, data_range=255) == pytest.approx(theirs, abs=1e-5)


def test_volumes_videos_and_grey():
    volume = torch.rand(2, 3, 4, 5, 6)
    by_slice = torch.stack([luma(each) for each in volume.unbind(2)], 2)
    # On Windows the last bit depends on the shape.
    torch.testing.assert_close(luma(volume), by_slice, rtol=0, atol=2e-7)
    video = luma(volume.transpose(1, 2), spatial_dims=2)
    torch.testing.assert_close(video, by_slice.transpose(1, 2), rtol=0, atol=2e-7)
    for grey in (torch.rand(5, 6), torch.rand(2, 1, 5, 6)):
        assert torch.equal(luma(grey, studio_range=True), grey)


def test_gradient_and_compilation():
    image = torch.rand(2, 3, 4, 5, dtype=torch.float64, requires_grad=True)
    studio = partial(luma, studio_range=True, data_range=255)
    assert torch.autograd.gradcheck(studio, image)
    compiled = torch.compile(studio, fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(compiled(image), studio(image))


@pytest.mark.parametrize(
    ("image", "options", "message"),
    [
        (torch.rand(8, 8, 3), {}, r"3 channels or 1.*\(8, 8, 3\)"),
        (torch.rand(2, 4, 8, 8), {}, "3 channels or 1"),
        (torch.ones(3, 8, 8).short(), {"studio_range": True}, "data_range is needed"),
        (torch.rand(3, 8, 8), {"data_range": -1}, "data_range must be positive"),
    ],
)
def test_bad_input(image, options, message):
    with pytest.raises(ValueError, match=message):
        luma(image, **options)
