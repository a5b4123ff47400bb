"""Raw images, photon counts and drawings, which a denoiser must not ruin."""

from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from scipy import ndimage

from benchmarks import pictures
from mssim_torch import restore
from mssim_torch.restore import SensorNoise, denoise_sparse, denoise_tv, estimate_noise_model
from tests.reference import photograph
from tests.restore.test_blind import psnr

SCENE = photograph("astronaut")[0, :, 40:232, 140:332]
BOTH = pytest.mark.parametrize("denoise", [denoise_tv, partial(denoise_sparse, iterations=2)])
RESTORERS = {
    "denoise_tv": denoise_tv,
    "denoise_sparse": partial(denoise_sparse, iterations=1),
    "restore_tv": lambda x, **noise: restore.restore_tv(x, max_iterations=3, **noise).image,
    "deblur_tv": lambda x, **noise: (
        restore.restore_tv(x, operator=restore.Blur(0.7), max_iterations=3, **noise).image
    ),
    "deblur_sparse": partial(restore.deblur_sparse, blur=0.7),
    "inpaint_sparse": partial(restore.inpaint_sparse, mask=torch.arange(24) % 9 > 1),
    "upscale_sparse": partial(restore.upscale_sparse, scale=2),
}


def line_plot():
    figure = Figure(figsize=(1.6, 1.2))
    figure.add_subplot().plot(np.sin(np.arange(50) / 5))
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return torch.tensor(np.array(canvas.buffer_rgba())[..., :3]).permute(2, 0, 1)


@pytest.mark.parametrize("noise_std", [None, 1e-4, 1e-5, 1e-6])
def test_a_line_plot_stays_as_it_is(noise_std):
    plot = line_plot() / 255
    assert (denoise_sparse(plot, noise_std=noise_std) - plot).abs().max() < 0.01


@pytest.mark.filterwarnings("ignore:the result spans")  # these pictures are not blurred
@pytest.mark.parametrize("name", RESTORERS)
@settings(max_examples=5)
@given(
    kind=st.sampled_from(["flat", "two levels", "clean"]),
    channels=st.sampled_from([1, 3]),
    level=st.sampled_from([0.0, 1e-20, 0.5, 1.0, -3.0, 65535.0]),
    share=st.sampled_from([None, 0, 1e-7, 1e-5, 0.1]),
)
@example(kind="two levels", channels=3, level=1.0, share=1e-5)
def test_finite_input_gives_finite_output(name, kind, channels, level, share):
    picture = SCENE[:channels, 60:84, 60:84]
    shapes = {"flat": torch.ones_like(picture), "two levels": picture > picture.mean()}
    image = level * shapes.get(kind, picture)
    assert RESTORERS[name](image, noise_std=share and share * abs(level)).isfinite().all()


@pytest.mark.filterwarnings("ignore:the result spans")
@pytest.mark.parametrize("name", RESTORERS)
def test_every_restorer_takes_the_noise_in_every_way(name):
    levels = torch.tensor([0.02, 0.04, 0.06])
    image = SCENE[:, 60:84, 60:84] + levels[:, None, None] * torch.randn(3, 24, 24)
    run = partial(RESTORERS[name], image)
    even = run(noise_std=0.04)
    assert (run(noise_model=SensorNoise(0, read_noise=0.04)) - even).abs().mean() < 1e-3
    assert 1e-4 < (run(noise_std=levels) - even).abs().mean() < 0.05
    assert (run(noise_model=estimate_noise_model(image)) - even).abs().mean() < 0.05
    with pytest.raises(ValueError, match="not both"):
        run(noise_std=0.1, noise_model=SensorNoise(1))


def bayer(scene, pattern="RGGB"):
    mosaic = torch.empty_like(scene[:1])
    for place, colour in enumerate(pattern):
        rows, columns = slice(place // 2, None, 2), slice(place % 2, None, 2)
        mosaic[0, rows, columns] = scene["RGB".index(colour), rows, columns]
    return mosaic


def counted(light, photons):
    return torch.poisson(photons * light) / photons


@BOTH
@pytest.mark.parametrize("pattern", ["RGGB", "GBRG"])
def test_a_mosaic_gains(denoise, pattern):
    clean = bayer(SCENE**2.2, pattern)[:, :127, :129]
    image = counted(clean, 200)
    result = denoise(image)
    assert psnr(result, clean) > psnr(image, clean) + 1.5
    assert torch.equal(denoise(image, mosaic=True), result)
    assert not torch.equal(denoise(image, mosaic=False), result)


def test_a_mosaics_model_is_its_sensors():
    model = estimate_noise_model(counted(bayer(SCENE**2.2), 200))
    found = np.interp(0.3, model.brightness[0], model.std[0])
    assert found == pytest.approx((0.3 / 200) ** 0.5, rel=0.25)
    with pytest.raises(ValueError, match="mosaic=True needs images"):
        denoise_tv(torch.rand(1, 1, 8, 8, 8), mosaic=True)


@pytest.mark.parametrize("font", ["DejaVuSans", "DejaVuSansMono", "DejaVuSerif"])
def test_small_print_is_no_mosaic(font):
    for size in (7, 9, 10):
        for side in (48, 64, 128):
            clean = pictures.text(font, size, smooth=False)[:, 7 : 7 + side, 7 : 7 + side]
            image = clean + 0.01 * torch.randn_like(clean)
            assert psnr(denoise_tv(image), clean) > psnr(denoise_tv(image, mosaic=False), clean) - 1


@pytest.mark.parametrize("name", ["gravel", "grass", "coffee"])
@pytest.mark.parametrize("step", [2, 3])
def test_texture_in_linear_light_is_not_taken_for_noise(name, step):
    clean = photograph(name)[0, :1, ::step, ::step] ** 2.2
    image = counted(clean, 200)
    assert psnr(denoise_sparse(image, iterations=2), clean) > psnr(image, clean) - 0.5
    # On nothing but texture, total variation loses about 1 dB even if it is told the noise.
    assert psnr(denoise_tv(image), clean) > psnr(image, clean) - 1.3


@pytest.mark.parametrize(
    ("channels", "powers", "least_gain"), [([2], [3], 8), ([0, 1, 2], [1, 1, 4], 11)]
)
def test_calm_black_areas_do_not_make_speckle_pass_for_texture(channels, powers, least_gain):
    scene = photograph("astronaut")[0, channels, :256, 100:356]
    clean = scene ** torch.tensor(powers)[:, None, None]  # a high power leaves much near black
    image = clean * (1 + 0.3 * torch.randn_like(clean))
    assert psnr(denoise_tv(image), clean) > psnr(image, clean) + least_gain


def test_faint_photon_noise_leaves_a_texture_its_dark_pixels():
    clean = photograph("grass")[0, :, :256, :256]
    image = counted(clean, 8000)
    result = denoise_tv(image, noise_model=SensorNoise(1 / 8000))
    assert psnr(result, clean) > psnr(image, clean)


def test_a_sensor_in_its_own_units():
    photons = 200 * SCENE[1:2] ** 2.2
    raw = 500 + 3 * torch.poisson(photons) + 4 * torch.randn_like(photons)
    result = denoise_tv(raw, noise_model=SensorNoise(gain=3, read_noise=4, black_level=500))
    assert (result - 500 - 3 * photons).std() < 0.6 * (raw - 500 - 3 * photons).std()
    with pytest.raises(ValueError, match="gain"):
        SensorNoise(-1)


def spots(peak, width):
    points = torch.zeros(160, 160)
    points[10::20, 10::20] = 1
    light = torch.tensor(ndimage.gaussian_filter(points, width))
    return peak * light / light.max()


@BOTH
@pytest.mark.parametrize(("peak", "width"), [(3, 2.0), (8, 1.3)])
@pytest.mark.parametrize("sensor", [None, SensorNoise(1)])
def test_few_photons_keep_their_light(denoise, peak, width, sensor):
    light = spots(peak, width)
    image = torch.poisson(light + 0.2)
    result = denoise(image, noise_model=sensor)
    assert abs(result.sum() / image.sum() - 1) < 0.03
    in_spots = light > 0.1 * peak
    # Blind, the sparse denoiser can take spots as dense as these for noise, and spread them.
    most = 0.1 if denoise is denoise_tv or sensor else 0.25
    assert abs(result[in_spots].sum() / image[in_spots].sum() - 1) < most
    assert psnr(result, light + 0.2) > psnr(image, light + 0.2) + 5


@BOTH
def test_no_single_dark_pixel_stays_on_a_smooth_background(denoise):
    sky = photograph("hubble_deep_field")[0, 1, 300:460, 400:560]
    result = denoise(sky + 0.03 * torch.randn_like(sky))
    ring = np.arange(9).reshape(3, 3) != 4
    depths = ndimage.minimum_filter(result, footprint=ring) - result.numpy()
    assert (depths[1:-1, 1:-1] > 0.01).sum() <= 2


@pytest.mark.parametrize(("white", "its_noise"), [(0.99, 0.002), (1.06, 0.04)])
def test_a_white_half_does_not_hide_the_noise(white, its_noise):
    image = 0.8 * photograph("camera")[0, 0, 100:356, 100:356] + 0.04 * torch.randn(256, 256)
    image[:, 128:] = white + its_noise * torch.randn(256, 128)
    model = estimate_noise_model(image.clamp(0, 1))
    assert np.interp(0.4, model.brightness[0], model.std[0]) == pytest.approx(0.04, rel=0.2)
