"""Deblurring and inpainting."""

from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage, signal
from skimage.restoration import inpaint_biharmonic

from mssim_torch.restore import Blur, Downsample, deblur_sparse, inpaint_sparse, restore_tv
from mssim_torch.restore.blur_kernel import kernel_of
from mssim_torch.restore.canvas import Canvas
from mssim_torch.restore.sparse.deblur import _Fit
from tests import reference
from tests.restore.test_tv import CLEAN, GREY, noisy, quality

SCENE = reference.photograph("astronaut")[:, 1:2, 60:156, 170:266]
INNER = (..., slice(12, -12), slice(12, -12))
SHARP = SCENE[INNER]
# Lopsided, so that a correlation or a wrong centre would show.
HOOK = np.zeros((8, 10))
HOOK[range(8), range(8)] = HOOK[7, 8:] = HOOK[4:7, 9] = 1 / 13


def blurred(kernel, sigma=0.01, scene=SCENE):
    """A crop of the blurred scene, which therefore does not wrap around."""
    whole = ndimage.convolve(scene, kernel_of("blur", kernel, (99, 99)).numpy()[None, None])
    return noisy(torch.tensor(whole)[INNER], sigma)


@settings(max_examples=20)
@given(*[st.integers(1, 6)] * 2, *[st.integers(6, 20)] * 2)
def test_kernels_of_any_size_are_convolved_about_their_centre(rows, columns, height, width):
    kernel = np.random.default_rng(rows).random((rows, columns))
    point = torch.zeros(1, height, width, dtype=torch.float64)
    point[0, 3, 3] = 1
    blur = Canvas(kernel_of("blur", kernel, (height, width)), point)
    top, left = 3 - rows // 2, 3 - columns // 2
    seen = blur.blurred(blur.around(point))[0]
    torch.testing.assert_close(seen[top:, left:][:rows, :columns], torch.tensor(kernel))

    canvas = torch.rand_like(blur.around(point))
    odd = np.pad(kernel, ((0, 1 - rows % 2), (0, 1 - columns % 2)))
    expected = signal.convolve2d(canvas[0], odd, "valid")
    torch.testing.assert_close(blur.blurred(canvas)[0], torch.tensor(expected))


def test_the_data_step_solves_its_least_squares():
    observed, near = torch.rand(1, 9, 11).double(), torch.rand(1, 11, 15).double()
    blur = Canvas(torch.rand(3, 5).double() / 7, observed)
    matrix = blur.blurred(torch.eye(165).double().view(165, 11, 15)).flatten(1).T
    system = matrix.T @ matrix + 0.1 * torch.eye(165)
    expected = torch.linalg.solve(system, matrix.T @ observed.flatten() + 0.1 * near.flatten())
    fit = _Fit(blur, observed, near, None, torch.zeros(()))
    got = [fit(near, torch.tensor(0.1), 0.0, 0.3) for _ in range(3)][-1]
    torch.testing.assert_close(got.flatten(), expected, rtol=0, atol=2e-3)


@pytest.mark.parametrize("kernel", [1.6, HOOK], ids=["Gaussian", "motion"])
def test_both_methods_beat_l2_tv_at_its_best(kernel):
    """So small a picture repeats little, and gains less than those of the benchmark."""
    y = blurred(kernel)
    odd = kernel_of("blur", kernel, (99, 99))
    blur = Canvas(odd, y)
    start = blur.around(y).expand(3, -1, -1, -1)
    options = {"operator": blur.blurred, "initial": start, "fidelity": "l2", "max_iterations": 150}
    rivals = restore_tv(y.expand(3, -1, -1, -1), alpha=[6e-4, 12e-4, 24e-4], **options).image
    best = torch.stack([quality(x[None], SHARP) for x in blur.cropped(rivals)]).amax(0)
    for noise_std in (0.01, None):
        result = deblur_sparse(y, kernel, noise_std=noise_std)
        assert (quality(result, SHARP) > best + torch.tensor([0, 0.5])).all()
    by_tv = restore_tv(y, operator=Blur(odd), noise_std=0.01, max_iterations=100).image
    assert quality(by_tv, SHARP)[0] > best[0]


def test_every_way_to_give_a_blur():
    y = blurred(1.0)[..., :24, :24]
    taps = signal.windows.gaussian(9, 1.0)
    kernel = np.outer(taps, taps) / taps.sum() ** 2
    deblur = partial(deblur_sparse, y, noise_std=0.01)
    expected = deblur(1.0)
    for blur in (Blur(1.0), kernel, kernel.tolist(), Blur(torch.tensor(kernel))):
        assert (deblur(blur) - expected).abs().mean() < 1e-3
    with pytest.warns(UserWarning, match="blur sums to 2"):
        assert (2 * deblur(2 * kernel) - expected).abs().mean() < 1e-3


@pytest.mark.parametrize(
    ("blur", "error", "message"),
    [
        (np.ones((0, 3)), ValueError, "not empty"),
        (np.ones(3), ValueError, "2-D"),
        (np.full((3, 3), np.nan), ValueError, "finite"),
        (torch.ones(3, 65), ValueError, "no larger than the image"),
        (np.zeros((3, 3)), ValueError, "positive sum"),
        (-1, ValueError, "positive"),
        (1e9, ValueError, "no larger than the image"),
        ("wide", TypeError, "a σ, a σ for each axis or a kernel"),
        ((1, 1, 1), ValueError, "each of the image's 2 axes"),
        (np.ones((3, 5, 5)), ValueError, "one by one"),
    ],
)
def test_bad_blurs(blur, error, message):
    with pytest.raises(error, match=f"blur .*{message}"):
        deblur_sparse(GREY, blur)


def test_a_glint_does_not_ring_through_the_picture():
    scene = SCENE.clone()
    scene[..., 48, 48] = 1000
    far = torch.ones(72, 72, dtype=torch.bool)
    far[26:46, 26:46] = False
    y = blurred(HOOK, scene=scene)
    errors = [(x - SHARP)[..., far].square().mean() for x in (deblur_sparse(y, HOOK), y)]
    assert errors[0] < errors[1] / 3


@pytest.mark.parametrize("clean", [SHARP, CLEAN])
@pytest.mark.parametrize(("holes", "gain"), [("random", 0.3), ("scratches", 0.0)])
def test_inpainting_beats_biharmonic_and_keeps_what_is_known(clean, holes, gain):
    rows, columns = np.indices(clean.shape[2:])
    known = torch.tensor((rows + 2 * columns) % 37 > 6)
    known = torch.rand(known.shape) > 0.5 if holes == "random" else known
    result = inpaint_sparse(clean.where(known, torch.nan), known)
    peer = inpaint_biharmonic((clean * known)[0].numpy(), ~known.numpy(), channel_axis=0)
    assert quality(result, clean)[1] > quality(torch.tensor(peer)[None], clean)[1] + gain
    assert torch.equal(result[..., known], clean[..., known])


@pytest.mark.parametrize("side", [12, 40, 100])
def test_a_hole_in_a_smooth_field_is_filled_as_well_as_by_scikit_image(side, monkeypatch):
    monkeypatch.setattr("mssim_torch.restore.sparse.inpaint._TILE", 100)  # a seam goes through it
    rows, columns = np.indices((150, 131)) / 40
    field = torch.tensor(0.5 + 0.4 * np.sin(rows) * np.cos(columns)).float()
    known = torch.ones(150, 131, dtype=torch.bool)
    known[25:, 15:][:side, :side] = False
    known[70:82, 60:72] = False
    peer = torch.tensor(inpaint_biharmonic((field * known).double().numpy(), ~known.numpy()))
    ours, theirs = (
        (each - field).abs().mean() for each in (inpaint_sparse(field * known, known), peer)
    )
    assert ours < 1.02 * theirs + 1e-6


def test_a_mask_that_looks_inverted_warns():
    scratches = torch.arange(64) % 20 < 3
    with pytest.warns(UserWarning, match="81% as missing.*~mask"):
        inpaint_sparse(GREY, scratches)
    with pytest.warns(UserWarning, match="~mask"):
        restore_tv(GREY, alpha=0.1, mask=torch.rand(64, 64) < 0.01, max_iterations=1)
    restore_tv(GREY, alpha=0.1, mask=torch.rand(64, 64) < 0.2, max_iterations=1)


def test_inpainting_denoises_only_if_asked():
    known = torch.rand(72, 72) > 0.3
    y = noisy(SHARP)
    assert quality(inpaint_sparse(y, known, noise_std=0.1), SHARP)[1] > 25
    assert torch.equal(inpaint_sparse(y, torch.ones_like(known)), y)


def test_bad_masks():
    with pytest.raises(ValueError, match="mask must be True at some pixel"):
        inpaint_sparse(GREY, torch.zeros(64, 64, dtype=torch.bool))
    with pytest.raises(ValueError, match="mask"):
        inpaint_sparse(GREY, torch.ones(5, 5, dtype=torch.bool))
    with pytest.raises(ValueError, match="finite"):
        inpaint_sparse(GREY / 0, torch.ones(64, 64, dtype=torch.bool))


def deblur(image, **options):
    return deblur_sparse(image, 1.0, **options)


def inpaint(image, **options):
    return inpaint_sparse(image, torch.arange(image.shape[-1]) % 3 != 1, **options)


def deblur_by_tv(image, **options):
    return restore_tv(image, operator=Blur(1.0), max_iterations=20, **options).image


@pytest.mark.parametrize("restore", [deblur, inpaint, deblur_by_tv])
class TestEachRestorer:
    def test_units_dtypes_and_batches(self, restore):
        pixels = (255 * blurred(1.0)[..., :24, :24]).clamp(0, 255).byte()
        floats = torch.cat([pixels / 255, torch.full(pixels.shape, 0.5)])
        before = floats.clone()
        with torch.autocast("cpu", torch.bfloat16), torch.inference_mode():
            batch = restore(floats, noise_std=0.01)
        assert torch.equal(floats, before)
        assert (batch[1] - 0.5).abs().max() < 1e-3
        result = restore(pixels[0, 0], noise_std=2.55)
        assert (result.dtype, result.shape) == (torch.uint8, (24, 24))
        assert (result / 255 - batch[0, 0].clamp(0, 1)).abs().mean() < 3e-3

    @pytest.mark.parametrize("shape", [(1, 1), (2, 5, 9), (0, 3, 9, 9)])
    def test_odd_shapes(self, restore, shape):
        result = restore(torch.rand(shape), noise_std=0.1)
        assert result.shape == shape
        assert result.isfinite().all()

    def test_tiles_cost_no_quality_and_progress_ends(self, restore, monkeypatch):
        y, calls = blurred(1.0)[..., :32], []
        whole = quality(restore(y, noise_std=0.01), SHARP[..., :32])
        for module in ("sparse.deblur", "sparse.inpaint", "inverse"):
            name, value = ("_TILE", 40) if module == "sparse.inpaint" else ("_TILES", {2: 40})
            monkeypatch.setattr(f"mssim_torch.restore.{module}.{name}", value)
            monkeypatch.setattr(f"mssim_torch.restore.{module}._MARGIN", 12)
        tiled = restore(y, noise_std=0.01, progress=lambda done, total: calls.append(done / total))
        assert (quality(tiled, SHARP[..., :32]) > whole - torch.tensor([0.004, 0.3])).all()
        assert calls == sorted(calls)
        assert calls[-1] == 1


def test_restore_tv_takes_the_noise_for_any_problem():
    solve = partial(restore_tv, noise_std=0.05, max_iterations=30)
    y = noisy(SHARP, 0.05)
    for result in (solve(y), solve(y, noise_std=None), solve(y, fidelity="l2")):
        assert quality(result.image, SHARP)[1] > quality(y, SHARP)[1] + 4
        assert (result.energy.diff(dim=0) <= 0).all()
    known = torch.rand(72, 72) > 0.5
    assert quality(solve(y.where(known, torch.nan), mask=known).image, SHARP)[1] > 23
    small = noisy(Downsample(2)(SHARP), 0.05)
    repeated = small.repeat_interleave(2, 2).repeat_interleave(2, 3)
    enlarged = solve(small, operator=Downsample(2)).image
    assert quality(enlarged, SHARP)[1] > quality(repeated, SHARP)[1] + 1


def test_restore_tv_needs_one_weight():
    for options in ({"alpha": 1}, {"k": (0.1, 0.1)}, {"method": "flow"}):
        with pytest.raises(ValueError, match="noise_std"):
            restore_tv(GREY, noise_std=0.1, **options)
