"""A call of every public function, with tensors for all arguments that can be one.

Each takes `put`, which moves a tensor to the device under test, and gives tensors. The data takes
the rare branches too: holes, fill, hot pixels, highlights, tiles, uneven volumes and empty batches.
"""

import copy
import tempfile
from functools import partial
from pathlib import Path

import pytest
import torch

import mssim_torch as m
from mssim_torch import metrics, restore
from mssim_torch.check.scenes import SCENES, normal, uniform
from mssim_torch.compat import basicsr, fused_ssim, kornia, monai, pytorch_msssim, pytorch_ssim
from mssim_torch.compat import torchmetrics as like_torchmetrics
from mssim_torch.functional import looks
from mssim_torch.padding import PADDINGS
from tests.conftest import ROOT
from tests.reference import photograph, value_and_grads
from tests.released.record import noise_model

CALLS = {}
# These take `backend`. On a device without float64, "auto" takes them to the CPU.
SPARSE = {}


def call(function):
    CALLS[function.__name__] = function
    return function


def sparse_call(function):
    SPARSE[function.__name__] = function
    return function


def pair(put, *shape):
    return [put(image) for image in SCENES["ordinary"](shape)[:2]]


def noisy(*shape, std=0.05):
    return SCENES["ordinary"](shape).y + std * normal(shape, seed=4)


def tensor(*values):
    return torch.tensor(values)


TWO = tensor(0.4, 0.6)
RANGES = tensor(1.0, 2.0)
BY_CHANNEL = tensor(1.0, 2.0, 1.5).view(3, 1, 1)
MASK = uniform((24, 26), seed=2) > 0.003
HOLES = uniform((24, 26), seed=2) > 0.2
WEIGHT = uniform((24, 26), seed=3)
SHAPE = 2, 3, 24, 26
KERNEL = tensor([0, 0.2, 0.1], [0.1, 0.3, 0.1], [0.1, 0.1, 0])
MAPS = m.ssim_map, lambda x, y, **options: torch.stack(m.ssim_components(x, y, **options))
SCORES = m.ssim, m.ssim_rho, partial(m.ssim_cos, detach_weights=False)


@call
def scores_with_tensors(put):
    x, y = pair(put, *SHAPE)
    scales = partial(m.ms_ssim, scale_weights=put(TWO))
    for score in (*SCORES, *MAPS, scales):
        for options in (
            {"data_range": put(RANGES), "mask": put(MASK), "weight": put(WEIGHT)},
            {"data_range": put(BY_CHANNEL), "mask": put(HOLES), "mask_mode": "renormalize"},
            {"data_range": put(tensor(2.0)[0]), "padding": "reflect", "exponents": (2, 0.5, 0.5)},
        ):
            yield from value_and_grads(partial(score, window_size=5, **options), x, y)
    yield m.pooling_weights(x, "rho", data_range=put(RANGES))
    yield m.luma(x, studio_range=True)
    yield m.luma(x[:, :1])
    yield m.luma(x)


@call
def own_windows_and_broadcasting(put):
    x, y = pair(put, 2, 2, 3, 12, 13)
    own = {"spatial_dims": 2, "stride": (2, 3), "channel_weights": put(BY_CHANNEL.flatten())}
    for taps in (put(tensor(1.0, 2.0, 1.0)), [(1, 2, 4, 1), None]):
        for score in (m.ssim, m.ssim_map):
            options = {**own, "taps": taps, "window_size": 3, "padding": "zeros"}
            yield from value_and_grads(partial(score, **options), x, y[:, :1])
    yield m.ssim_map(x, y, spatial_dims=2, window_size=4, padding="zeros")
    for options in ({}, own):
        loss = m.L1MSSSIMLoss(scale_weights=TWO, window_size=3, **{"spatial_dims": 2, **options})
        yield from value_and_grads(loss, x, y)


@call
def complex_wavelets(put):
    x, y = pair(put, *SHAPE)
    own = {"levels": 2, "weight": put(WEIGHT), "data_range": put(RANGES)}
    yield from value_and_grads(m.CWSSIMLoss(**own), x, y)
    yield metrics.CWSSIM(**own)(x, y)
    yield m.cw_ssim(x, y, levels=1)
    yield m.cw_ssim(x[:0], y[:0], levels=1, reduction="sum")


@call
def every_reduction(put):
    x, y = pair(put, *SHAPE)
    for reduction in ("mean", "sum", "none", "weighted_mean"):
        for options in ({}, {"weight": put(WEIGHT)}, {"mask": put(MASK), "per_channel": True}):
            options = {**options, "reduction": reduction, "window_size": 5}
            yield from m.ssim_value_and_grad(x, y, **options)
            yield from value_and_grads(m.L1SSIMLoss(**options), x, y)
    yield from m.ssim_value_and_grad(x[:1], y, data_range=put(RANGES))
    yield m.ssim(x[:0], y[:0], reduction="sum")
    yield m.ssim(x, y[:1].to(torch.int16), data_range=1)
    yield m.ssim(x > 0.5, y > 0.5)


@call
def volumes_videos_and_signals(put):
    x, y = pair(put, 1, 2, 7, 12, 13)
    mask = put(uniform((7, 12, 13), seed=2) > 0.002)
    for padding in PADDINGS:
        for options in ({}, {"mask": mask}, {"mask": mask, "mask_mode": "renormalize"}):
            options = {**options, "padding": padding, "window_size": (4, 3, 3)}
            yield from value_and_grads(m.L1SSIMLoss(**options), x, y)
            yield from value_and_grads(m.MSSSIMLoss(scale_weights=TWO, **options), x, y)
        yield from value_and_grads(partial(MAPS[1], padding=padding, window_size=3), x, y)
    yield m.ssim_map(x, y, spatial_dims=2, mask=mask, window_size=3)
    yield m.ssim(x[0, 0], y[0, 0], spatial_dims=1)


@call
def large_slices_and_downsampling(put):
    yield from value_and_grads(m.SSIMLoss(window_size=3), *pair(put, 1, 1, 5, 270, 270))
    for side in (390, 650):  # blocks of 2 and of 3
        x, y = pair(put, 1, 1, side, side)
        weight = put(uniform((side,), seed=3))
        for options in ({}, {"per_channel": True, "weight": weight, "mask": weight > 0.001}):
            yield from value_and_grads(m.L1SSIMLoss(downsample=True, **options), x, y)
    yield from m.ssim_value_and_grad(x, y, downsample=True)


@call
def derivatives_of_every_kind(put):
    x, y = pair(put, 2, 1, 12, 13)
    weight = put(WEIGHT[:12, :13])
    for padding in ("reflect", "replicate"):
        loss = m.MSSSIMLoss(scale_weights=TWO, window_size=3, padding=padding, backend="eager")
        yield from value_and_grads(lambda x, w, loss=loss: loss(x, y, weight=w), x, weight)
        leaf = x.detach().requires_grad_()
        (gradient,) = torch.autograd.grad(loss(leaf, y), leaf, create_graph=True)
        yield from torch.autograd.grad(gradient.square().sum(), leaf)
    leaf = weight.detach().requires_grad_()
    yield m.L1SSIMLoss(window_size=3)(x, y, weight=leaf).detach()


@call
def modules_with_their_own_tensors(put):
    x, y = pair(put, *SHAPE)
    for place in (put, torch.clone, torch.Tensor.double):
        own = {"weight": place(WEIGHT), "data_range": place(RANGES), "window_size": 5}
        mask = put(MASK) if place is put else MASK
        for make in (m.SSIMLoss, m.SSIMRhoLoss, m.SSIMCosLoss, metrics.SSIM, metrics.SSIMRho):
            yield make(mask=mask, **own)(x, y)
        yield m.WeberRatioLoss(data_range=place(RANGES))(x, y)
    yield m.SSIMLoss(data_range=[1, 2], weight=WEIGHT.clone().requires_grad_())(x, y).detach()
    yield m.SSIMLoss(data_range=RANGES[0].numpy())(x, y)
    yield copy.deepcopy(m.SSIMLoss(weight=put(WEIGHT)))(x, y)
    yield metrics.SSIMCos()(x, y, put(MASK), put(WEIGHT))
    yield metrics.MSSSIM(scale_weights=put(TWO), window_size=5, per_channel=True)(x, y)
    yield metrics.WeberDistance(data_range=put(RANGES))(x, y, put(MASK))


@call
def first_looks(put):
    x, y, unit = SCENES["fill in one image"]((1, 1, 1030, 1030))
    x, y = put(x), put(y)
    with pytest.warns(UserWarning, match="reaches a magnitude|images differ"):
        m.SSIMLoss(window_size=1)(x, y, mask=y < 1000)
    with pytest.warns(UserWarning, match="images differ"):
        m.SSIMLoss(window_size=1, data_range=unit, backend="eager")(x, y)
    x, y = pair(put, *SHAPE)
    with pytest.warns(UserWarning, match="mask keeps"):
        yield m.SSIMLoss()(x, y, mask=put(HOLES))
    with pytest.warns(UserWarning, match="weighted_mean"):
        yield m.ssim(x, y, weight=put(RANGES.view(2, 1, 1, 1)))
    with pytest.warns(UserWarning, match="one for each image"):
        yield m.ssim(x, y, data_range=put(RANGES.view(2, 1, 1)))
    looks.process.has_seen_units = looks.process.has_seen_digits = False
    yield m.ssim(x, y)


@call
def weber(put):
    x, y = pair(put, *SHAPE)
    by_channel = put(BY_CHANNEL.flatten())
    for options in (
        {"a": by_channel / 2, "channel_weights": by_channel, "normalize": True, "p": 1.5},
        {"measure": torch.tanh, "data_range": put(RANGES)},
        {"a": 0, "floor": 0.1},
    ):
        for mask in (None, put(HOLES)):
            yield from value_and_grads(partial(m.weber_distance, mask=mask, **options), x, y)
            yield from value_and_grads(partial(m.WeberLoss(**options), mask=mask), x, y)
    yield from value_and_grads(m.WeberRatioLoss(data_range=put(BY_CHANNEL)), x, y)
    steep = put(tensor(0.01, 0.02, 5.0, 9.0, 0.01, 30.0))
    yield m.weber_approximation(steep, put(uniform((2, 6), seed=0)), a=2)


@call
def adapters(put):
    x, y = pair(put, 2, 3, 25, 27)
    bell = put(tensor(0.25, 0.5, 0.25).expand(3, 1, 1, 3))
    unit = put(tensor(1.5)[0])
    for score in (
        partial(pytorch_msssim.ssim, data_range=unit, win=bell, K=put(tensor(0.01, 0.03))),
        partial(pytorch_msssim.ms_ssim, data_range=unit, win=bell, weights=put(TWO)),
        pytorch_msssim.SSIM(unit, nonnegative_ssim=True),
        pytorch_msssim.MS_SSIM(unit, weights=put(TWO)),
        partial(pytorch_ssim.ssim, window_size=4),
        pytorch_ssim.SSIM(),
        fused_ssim.fused_ssim,
        partial(fused_ssim.FusedSSIMMap.apply, 1e-4, 9e-4),
        monai.SSIMLoss(2, put(RANGES.view(2, 1, 1, 1))),
        partial(kornia.ssim, window_size=5, max_val=unit),
        partial(kornia.ssim_loss, window_size=5, reduction="none"),
        kornia.SSIM(5),
        kornia.SSIMLoss(5),
        kornia.MS_SSIMLoss((0.5, 1.0), unit),
        like_torchmetrics.structural_similarity_index_measure,
        partial(like_torchmetrics.multiscale_structural_similarity_index_measure, betas=(0.4, 0.6)),
        partial(basicsr.calculate_ssim_pt, crop_border=1, test_y_channel=True),
    ):
        yield from value_and_grads(score, x, y)
    yield like_torchmetrics.StructuralSimilarityIndexMeasure(data_range=(0.0, 1.0))(x, y)
    yield like_torchmetrics.MultiScaleStructuralSimilarityIndexMeasure(betas=(0.4, 0.6))(x, y)
    for score in (
        partial(pytorch_msssim.ms_ssim, data_range=1, win_size=3, weights=(0.4, 0.6)),
        partial(like_torchmetrics.structural_similarity_index_measure, sigma=0.5, kernel_size=3),
        fused_ssim.fused_ssim3d,
        partial(kornia.ssim3d, window_size=3),
        partial(kornia.ssim3d_loss, window_size=3),
        kornia.SSIM3D(3),
        kornia.SSIM3DLoss(3),
    ):
        yield from value_and_grads(score, *pair(put, 1, 1, 9, 11, 13))


def spoiled(share, value=None):
    """A photograph with hot pixels, of one value or of many."""
    image = 0.6 * photograph("camera")[..., 100:228, 200:328] + 0.02 * normal((128, 128), seed=1)
    values = 0.9 + uniform(image.shape, seed=5) if value is None else value
    return image.where(uniform(image.shape, seed=2) > share, values)


def speckled():
    clean = photograph("coffee")[..., 100:196, 200:296]
    return clean * (1 + 0.2 * normal(clean.shape, seed=1))


def framed():
    """Noise in one corner of a flat picture."""
    image = torch.zeros(1, 1, 64, 64)
    image[..., :22, :22] = noisy(22, 22)
    return image


def with_a_glint():
    image = noisy(1, 1, 30, 34, std=0.01)
    image[..., 14:16, 14:16] = 50
    return image


def clipped_lamps():
    return restore.Blur(1.0)(with_a_glint().relu()).clamp(max=1)


def mosaic(side):
    pattern = tensor(0.2, 0.5, 0.5, 0.3).view(2, 2).repeat(side // 2, side // 2)
    return (pattern + 0.02 * normal((side, side), seed=1))[None]


def few_photons():
    light = torch.full((1, 48, 48), 0.2)
    light[:, 20:26, 20:26] = 8
    return torch.poisson(light, torch.Generator().manual_seed(0))


def model_fields(model):
    return (
        model.brightness,
        model.std,
        model.correlation,
        model.scaled(2).std,
        tensor(len(str(model))),
    )


@call
def noise_estimates(put):
    for image in (spoiled(0.002), spoiled(0.002, 1.0), spoiled(0.03, 1.0), speckled(), framed()):
        yield from model_fields(restore.estimate_noise_model(put(image)))
        yield restore.estimate_noise(put(image))
    yield from model_fields(restore.estimate_noise_model(put(noisy(1, 9, 5))))
    yield restore.estimate_noise(put(noisy(1, 1, 9, 12, 14)))
    yield restore.estimate_noise(put(torch.ones(12, 12)))
    colours = photograph("coffee")[..., 100:196, 200:296]
    yield from model_fields(restore.estimate_noise_model(put(colours + noisy(3, 96, 96) / 2)))
    own = noise_model()
    yield restore.NoiseModel(
        *[put(each.float()) for each in model_fields(own)[:2]], own.spectrum
    ).std


@call
def total_variation_denoising(put):
    denoise = partial(restore.denoise_tv, iterations=2, progress=lambda *_: None)
    image = put(noisy(*SHAPE))
    for noise_std in (
        RANGES / 20,
        BY_CHANNEL.flatten() / 20,
        RANGES[:, None] * tensor(1, 4, 9) / 99,
    ):
        given = {"noise_std": put(noise_std), "strength": put(RANGES - 1)}
        yield denoise(image, data_range=put(RANGES), **given)
    yield denoise(image, data_range=put(BY_CHANNEL), noise_model=noise_model())
    yield restore.TVDenoiser(strength=put(RANGES), data_range=put(RANGES))(image, put(RANGES / 20))
    for odd in (spoiled(0.01), speckled(), with_a_glint(), 900 * noisy(20, 20), image[:0].cpu()):
        yield denoise(put(odd))
    yield denoise(put(noisy(1, 1, 96, 96).repeat(1, 3, 1, 1)))  # grey, stored as colour
    yield denoise(image, noise_std=put(tensor(0.05, 0, 0.02)))
    yield denoise(put((200 * noisy(20, 20)).clamp(0, 255).byte())) / 255
    yield denoise(put(few_photons()), noise_model=restore.SensorNoise(1.0))
    yield denoise(put(mosaic(96)))
    yield denoise(put(mosaic(20)), mosaic=True)
    volume = noisy(1, 1, 9, 40, 40)
    for each in (
        volume,
        volume + uniform((9, 1, 1), seed=2),
        volume[:, :, :2],
        spoiled(0.01)[None],
    ):
        yield denoise(put(each))
    yield denoise(put(noisy(1, 1, 20, 1100)), noise_std=0.05)  # in tiles


@call
def total_variation_restoring(put):
    image = put(noisy(*SHAPE))
    blur = restore.Blur(put(KERNEL))
    for options in (
        {"alpha": put(RANGES / 20), "operator": blur, "data_range": put(BY_CHANNEL)},
        {"alpha": 0.05, "operator": restore.Blur(1.0), "fidelity": "l2", "initial": image},
        {"alpha": 0.05, "method": "flow", "progress": lambda *_: None},
        {"alpha": 0.05, "mask": put(HOLES)},
        {"alpha": 0.05, "tolerance": 1.0, "max_iterations": 7},
        {"noise_std": put(RANGES / 20), "operator": blur, "data_range": put(RANGES)},
        {"noise_std": 0.05, "operator": restore.Downsample(2), "fidelity": "l2"},
        {"noise_std": 0.05, "operator": torch.tanh, "mask": put(HOLES)},
    ):
        result = restore.restore_tv(image, **{"max_iterations": 3, **options})
        yield from (result.image, result.energy)
    yield restore.restore_tv(image[:0], alpha=0.1).image
    yield blur(image[0, 0])
    yield restore.Blur((1.0, 0.5))(image)
    for each in (clipped_lamps(), spoiled(0.0)[..., :48, :48] + noisy(48, 48).round()):  # blind
        yield restore.restore_tv(put(each), operator=restore.Blur(1.0), max_iterations=2).image
    grey = {"operator": lambda x: x.expand(-1, 3, -1, -1), "initial": image[:, :1]}
    yield restore.restore_tv(image, noise_std=0.05, max_iterations=2, **grey).image


@sparse_call
def sparse_denoising(put, backend):
    denoise = partial(restore.denoise_sparse, iterations=1, backend=backend)
    image = put(noisy(1, 3, 32, 34))
    given = {"noise_std": put(BY_CHANNEL.flatten() / 20), "data_range": put(BY_CHANNEL)}
    yield denoise(image, progress=lambda *_: None, **given)
    yield denoise(image[..., :12, :12], noise_model=noise_model(), iterations=0)
    yield denoise(image[:, :1, :16, :16], criterion="mse")
    yield denoise(image[:, :1, :16, :16], refine=False, noise_std=0.05, progress=lambda *_: None)
    yield denoise(
        put(SCENES["ordinary"]((1, 1, 8, 8, 8)).y / 9 + noisy(8, 1, 1) / 99), noise_std=0.1
    )


@sparse_call
def sparse_restoring(put, backend):
    image = put(noisy(1, 1, 16, 18))
    unit = put(RANGES[1:])
    given = {"noise_std": unit / 40, "data_range": unit, "backend": backend}
    yield restore.deblur_sparse(image, put(KERNEL), **given)
    yield restore.deblur_sparse(put(with_a_glint()), restore.Blur(put(KERNEL)), backend=backend)
    yield restore.inpaint_sparse(image, put(HOLES[:16, :18]), **given)
    wide = torch.ones(16, 18, dtype=torch.bool)
    wide[3:11, 5:13] = False
    for known in (put(wide), image < 9):
        yield restore.inpaint_sparse(image, known, backend=backend, progress=lambda *_: None)
    yield restore.upscale_sparse(image, 2, progress=lambda *_: None, **given)
    for channels in (2, 3):
        yield restore.upscale_sparse(put(noisy(channels, 8, 9)), 3, backend=backend)
    first_version = ROOT / "tests/released/0.1.0/dictionaries.npz"
    yield restore.upscale_sparse(image, 2, dictionaries=first_version, backend=backend)


@sparse_call
def dictionaries(put, backend):
    signals, atoms = put(normal((60, 16), seed=0)), put(normal((24, 16), seed=1))
    for options in ({"max_atoms": 3}, {"criterion": "ssim", "noise_std": 0.5}, {"tolerance": 9}):
        yield restore.omp(signals, atoms, backend=backend, **options)
    for size in (16, 15):  # squares, and not
        learnt = restore.ksvd(signals[:12, :size], 16, iterations=1, backend=backend)
        yield learnt.abs().sum(1) > 0
    sharp = [put(photograph("camera")[0, :, 100:148, 200:248])]
    trained = restore.train_dictionaries(sharp, 2, atoms=4, patches=300, iterations=1)
    matrices = trained.features, trained.low, trained.high, trained.linear, trained.regressions
    on_the_device = restore.Dictionaries(2, *map(put, matrices))
    with tempfile.TemporaryDirectory() as folder:
        on_the_device.save(Path(folder, "own.npz"))
        yield restore.Dictionaries.load(Path(folder, "own.npz")).low.abs().sum(1) > 0
    yield restore.upscale_sparse(
        sharp[0][:, :8, :8], 2, dictionaries=on_the_device, backend=backend
    )
