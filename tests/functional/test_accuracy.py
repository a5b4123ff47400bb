"""The promise of docs/backends.md on awkward scenes.

Value and gradient are within 1e-5 and 1e-4 of float64. On other backends than Numba they may
instead be at most three times as far from it as the plain float32 formula.
"""

import math
from functools import partial

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import mssim_torch as m
from mssim_torch.check.scenes import SCENES
from mssim_torch.compat import fused_ssim, pytorch_msssim, pytorch_ssim, skimage, torchmetrics
from mssim_torch.padding import PADDINGS
from tests import reference
from tests.reference import value_and_grads

pytestmark = pytest.mark.filterwarnings("ignore:the images differ where one is about")
VALUE, GRADIENT = 1e-5, 1e-4
IMAGE, VOLUME = (1, 1, 66, 72), (1, 1, 7, 20, 24)
# The interpreter takes seconds a call, so the variants of SSIM get the most telling scenes.
TELLING = ["highlight", "stars", "fill values", "sparse ones", "common offset"]


@pytest.fixture(autouse=True)
def _eager_stays_in_float32_as_on_a_gpu(monkeypatch):
    monkeypatch.setattr("mssim_torch.kernels.ssim.formula._needs_float64", lambda *_: False)


def errors(results, exact):
    """The value's largest error, and each gradient's relative one. NaN is infinitely wrong."""
    differences = [got.double().cpu() - want for got, want in zip(results, exact, strict=True)]
    found = [differences[0].abs().max()]
    for difference, gradient in zip(differences[1:], exact[1:], strict=True):
        found.append(difference.norm() / gradient.norm().clamp_min(1e-300))
    return [float(error.nan_to_num(math.inf)) for error in found]


def assert_accurate(ours, formula, x, y, oracle=None):
    """`formula` is one of `tests.reference`, which take a dtype. In float64 it is the oracle."""
    exact = value_and_grads(oracle or formula, x.cpu().double(), y.cpu().double())
    plain = value_and_grads(partial(formula, dtype=torch.float32), x.cpu(), y.cpu())
    own_errors = errors(value_and_grads(ours, x, y), exact)
    limits = [VALUE, GRADIENT, GRADIENT]
    is_numba = getattr(ours, "keywords", {}).get("backend", "numba") == "numba"
    for own, plain_error, limit in zip(own_errors, errors(plain, exact), limits, strict=True):
        assert own <= max(limit, 0 if is_numba else 3 * plain_error), (
            own_errors,
            errors(plain, exact),
        )


def scene_on(backend, name, shape=IMAGE):
    if backend.dtype != torch.float32:
        pytest.skip("the promise is about float32")
    x, y, data_range = SCENES[name](shape)
    return x.to(backend.device), y.to(backend.device), data_range


def whole_map(x, y, **options):
    return torch.stack(reference.maps(x, y, **options)).prod(0)


@pytest.mark.parametrize("name", SCENES)
def test_score(backend, name):
    x, y, data_range = scene_on(backend, name)
    ours = backend.bind(m.ssim, data_range=data_range, reduction="none")
    assert_accurate(ours, partial(reference.ssim, data_range=data_range), x, y)


@pytest.mark.parametrize("name", [*TELLING, "white rows", "constant halves"])
def test_each_window_of_the_map(backend, name):
    x, y, data_range = scene_on(backend, name, (1, 1, 30, 40))
    ours = backend.bind(m.ssim_map, data_range=data_range)
    assert_accurate(ours, partial(whole_map, data_range=data_range), x, y)


@pytest.mark.parametrize("name", TELLING)
def test_multiscale(backend, name):
    x, y, data_range = scene_on(backend, name, (1, 1, 30, 40))
    options = {"data_range": data_range, "window_size": 5}
    ours = backend.bind(m.ms_ssim, scale_weights=(0.4, 0.6), reduction="none", **options)
    assert_accurate(ours, partial(reference.ms_ssim, weights=(0.4, 0.6), **options), x, y)


@pytest.mark.parametrize("name", [*TELLING, "bright rows"])
def test_volumes(backend, name):
    x, y, data_range = scene_on(backend, name, VOLUME)
    x[:, :, 0], y[:, :, 0] = SCENES["ordinary"](x[:, :, 0].shape)[:2]  # unlike the sampled slice
    options = {"data_range": data_range, "window_size": 3}
    ours = backend.bind(m.ssim, reduction="none", **options)
    assert_accurate(ours, partial(reference.ssim, **options), x, y)


@pytest.mark.parametrize("name", TELLING)
def test_masks_and_weights(backend, name):
    x, y, data_range = scene_on(backend, name, (1, 1, 30, 40))
    mask = (torch.arange(30) != 15)[:, None]  # it hides the row that a kernel samples
    options = {"data_range": data_range, "mask": mask, "weight": torch.rand(30, 40)}
    ours = backend.bind(m.ssim, reduction="none", padding="zeros", **options)
    assert_accurate(ours, partial(reference.ssim, padding="zeros", **options), x, y)


@pytest.mark.parametrize("name", TELLING)
def test_long_windows(double_backend, name):
    x, y, data_range = SCENES[name]((1, 1, 70, 150))
    options = {"data_range": data_range, "window_size": 17, "sigma": 3.0}
    ours = partial(m.ssim, reduction="none", backend=double_backend, **options)
    assert_accurate(ours, partial(reference.ssim, **options), x, y)


@pytest.mark.parametrize("sigma", [0.8, 1.0])
def test_the_smallest_taps_keep_their_digits(backend, sigma):
    x, y, _ = scene_on(backend, "stars", (1, 1, 30, 40))
    ours = backend.bind(m.ssim, sigma=sigma, data_range=1, reduction="none")
    assert_accurate(ours, partial(reference.ssim, sigma=sigma), x, y)


@pytest.mark.parametrize("k", [(0.01, 0.001), (1e-4, 0.03)])
def test_small_constants_leave_less_room(backend, k):
    x, y, _ = scene_on(backend, "white rows", (1, 1, 30, 40))
    x, y = (image.where(image > 0.7, 0.01 * image) for image in (x, y))
    ours = backend.bind(m.ssim, k=k, data_range=1, reduction="none")
    assert_accurate(ours, partial(reference.ssim, k=k), x, y)


@pytest.mark.parametrize("hidden", [None, 0.0, math.nan])
@pytest.mark.parametrize("offsets", [(1e3, 1e3), (-2e3, -2e3), (300, 290)])
def test_a_common_offset_costs_no_digits(backend, offsets, hidden):
    """The plain formula has none left here, so the promise alone would allow anything."""
    x, y, _ = scene_on(backend, "ordinary", (1, 1, 30, 40))
    x, y, mask = x + offsets[0], y + offsets[1], None
    if hidden is not None:
        mask = torch.arange(40) < 33
        x[..., 33:], y[..., 33:] = hidden, hidden
    ours = backend.bind(m.ssim, data_range=1, mask=mask, reduction="none")
    exact = value_and_grads(partial(reference.ssim, mask=mask), x.cpu().double(), y.cpu().double())
    value, *gradients = errors(value_and_grads(ours, x, y), exact)
    assert value < 1e-6
    assert max(gradients) < 5e-6


@pytest.mark.parametrize("level", [7.7, 77.7, 900.0, -999.0])
def test_a_flat_patch_far_from_the_rest_is_exact(backend, level):
    """Here too the plain formula's value has no digits left."""
    x, y, _ = scene_on(backend, "ordinary", (1, 1, 30, 40))
    x[..., :20, :20], y[..., :20, :20] = level, 1.1 * level
    ours = backend.bind(m.ssim, data_range=1, reduction="none")
    assert_accurate(ours, reference.ssim, x, y)
    assert ours(x, y).item() == pytest.approx(reference.ssim(x.cpu(), y.cpu()).item(), abs=VALUE)


def test_nan_spoils_only_its_own_windows_of_the_map(backend):
    x, y, _ = scene_on(backend, "common offset", (1, 1, 30, 40))
    x[..., 15, 3] = math.nan
    got = backend.bind(m.ssim_map, data_range=1)(x, y).cpu().double()
    exact = whole_map(x.cpu(), y.cpu())
    torch.testing.assert_close(got, exact, rtol=0, atol=1e-4, equal_nan=True)


ADAPTERS = {
    "fused_ssim": (fused_ssim.fused_ssim, "zeros"),
    "pytorch_ssim": (pytorch_ssim.ssim, "zeros"),
    "pytorch_msssim": (partial(pytorch_msssim.ssim, data_range=1), "valid"),
    "torchmetrics": (
        partial(torchmetrics.structural_similarity_index_measure, data_range=1.0),
        "reflect",
    ),
}


@pytest.mark.parametrize("adapter", ADAPTERS)
@pytest.mark.parametrize("name", TELLING)
def test_adapters(adapter, name):
    ours, padding = ADAPTERS[adapter]

    def formula(x, y, **options):
        return reference.ssim(x, y, padding=padding, **options).mean()

    assert_accurate(ours, formula, *SCENES[name](IMAGE)[:2])


@pytest.mark.parametrize("name", TELLING)
def test_the_adapter_for_arrays(name):
    from skimage.metrics import structural_similarity

    x, y = (image[0, 0] for image in SCENES[name](IMAGE)[:2])
    exact = structural_similarity(x.double().numpy(), y.double().numpy(), data_range=1)
    got = skimage.structural_similarity(x.numpy(), y.numpy(), data_range=1)
    assert got == pytest.approx(exact, abs=VALUE)


@st.composite
def scenes_with_features(draw, largest):
    """An ordinary scene with up to three rectangles of far values, anywhere and of any size."""
    height, width = draw(st.integers(12, largest)), draw(st.integers(12, largest))
    x, y, _ = SCENES["ordinary"]((1, 1, height, width))
    for _ in range(draw(st.integers(1, 3))):
        top, left = draw(st.integers(0, height - 1)), draw(st.integers(0, width - 1))
        rows = slice(top, top + draw(st.sampled_from([1, 3, height])))
        columns = slice(left, left + draw(st.sampled_from([1, 3, width])))
        level = draw(st.sampled_from([-1e6, -9999.0, -1024.0, 0.0, 1.0, 5.0, 300.0, 1e4, 1e8]))
        x[..., rows, columns] = level * draw(st.sampled_from([1.0, 0.9]))
        y[..., rows, columns] = level
    unit = draw(st.sampled_from([1e-9, 1.0, 255.0, 1e9]))
    return unit * x, unit * y, unit


def test_features_anywhere(backend):
    if backend.dtype != torch.float32:
        pytest.skip("the promise is about float32")
    is_interpreted = backend == ("triton", torch.float32, "cpu")

    @settings(max_examples=6 if is_interpreted else 60)
    @given(scenes_with_features(30 if is_interpreted else 130), st.sampled_from(PADDINGS))
    def check(scene, padding):
        x, y, data_range = scene
        options = {"data_range": data_range, "padding": padding}
        ours = backend.bind(m.ssim, reduction="none", **options)
        # At 1e8 ranges, squares leave the plain formula no digit of a variance even in float64.
        is_beyond_float64 = y.abs().max() > 1e7 * data_range
        oracle = partial(reference.ssim_in_two_passes, **options) if is_beyond_float64 else None
        assert_accurate(ours, partial(reference.ssim, **options), *backend.put(x, y), oracle)

    check()


@pytest.mark.parametrize("kind", ["rho", "cos"])
@pytest.mark.parametrize("name", [*TELLING, "signed field", "a glint of 1e9"])
def test_pooling_weights(backend, name, kind):
    x, _, data_range = scene_on(backend, name if name in SCENES else "ordinary", (1, 1, 70, 24))
    if name not in SCENES:  # a running sum would keep its rounding for all the rows below
        x[..., 2:5, 10:13] = 1e9
    ours = partial(m.pooling_weights, kind=kind, data_range=data_range)
    exact = ours(x.cpu().double(), backend="eager")  # test_pooled.py holds that to the formula
    tolerance = 1e-4 if name == "common offset" else VALUE  # the plain formula has no digit there
    assert (ours(x, backend=backend.name).cpu() - exact).abs().max() < tolerance


def test_tiles_with_centres_of_their_own():
    """Some of the CPU kernel's tiles lie wholly in the offset, and one only by its halo."""
    x, y, _ = SCENES["ordinary"]((1, 1, 400, 520))
    for image in (x, y):
        image[..., :190, :] = -9999
        image[..., :252] = -9999
    assert_accurate(partial(m.ssim, data_range=1, reduction="none"), reference.ssim, x, y)
