import io
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar
from sklearn.linear_model import orthogonal_mp

from mssim_torch import luma, restore
from mssim_torch.restore import (
    Dictionaries,
    denoise_sparse,
    ksvd,
    train_dictionaries,
    upscale_sparse,
)
from mssim_torch.restore.sparse.refine import LAYOUTS
from mssim_torch.restore.sparse.upscale import _shipped
from tests import reference
from tests.restore.test_tv import CLEAN, GREY, noisy, quality

resize = partial(F.interpolate, mode="bicubic", antialias=True)


@pytest.fixture
def omp(double_backend):
    return partial(restore.omp, backend=double_backend)


def centred(*shape):
    values = torch.randn(shape, dtype=torch.float64)
    return values - values.mean(1, True)


@settings(max_examples=15)
@given(st.integers(20, 50), st.sampled_from([1, 129]), st.booleans())
def test_edges_of_pursuit_against_scikit_learn(omp, atoms, count, by_error):
    dictionary, signals = F.normalize(centred(atoms, 16)), 3 * centred(count, 16)
    ours = omp(signals, dictionary, **{"tolerance": 10.0} if by_error else {"max_atoms": 5})
    theirs = orthogonal_mp(
        dictionary.T.numpy(),
        signals.T.numpy(),
        **{"tol": 10.0} if by_error else {"n_nonzero_coefs": 5},
    )
    torch.testing.assert_close(ours, torch.tensor(theirs.T).view_as(ours))


def test_beta_maximises_ssim(omp):
    dictionary, signals = centred(40, 25), 0.05 * centred(6, 25)
    plain, scaled = (omp(signals, dictionary, max_atoms=3, criterion=c) for c in ("mse", "ssim"))
    for y, codes, best in zip(signals, plain, scaled, strict=True):

        def negative_ssim(beta, a=codes @ dictionary, y=y):
            return -float((2 * beta * (a @ y) / 24 + 9e-4) / (beta**2 * a.var() + y.var() + 9e-4))

        beta = minimize_scalar(negative_ssim, bounds=(0, 10), options={"xatol": 1e-9}).x
        torch.testing.assert_close(best, beta * codes, rtol=1e-6, atol=0)


def test_ssim_rule_tests_the_scaled_error(omp):
    dictionary, signals = centred(60, 25), 0.1 * centred(200, 25)
    plain, scaled = (omp(signals, dictionary, tolerance=0.08, criterion=c) for c in ("mse", "ssim"))
    assert ((scaled @ dictionary - signals).square().sum(1) <= 0.08 + 1e-12).all()
    assert scaled.count_nonzero() > plain.count_nonzero()


@pytest.mark.parametrize("criterion", ["mse", "ssim"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_flat_signals_and_degenerate_atoms(omp, criterion, dtype):
    atoms = centred(3, 9)
    dictionary = torch.cat([atoms, atoms, 2 * atoms[:1] + atoms[1:2], torch.zeros(1, 9)]).to(dtype)
    signals = torch.cat(
        [torch.zeros(1, 9), torch.ones(1, 9), atoms.sum(0, True), centred(20, 9)]
    ).to(dtype)
    codes = omp(signals, dictionary, criterion=criterion)
    assert codes.abs().max() < 100
    assert not codes[:2].any()
    assert codes.count_nonzero(1).max() == 3
    torch.testing.assert_close(codes[2] @ dictionary, signals[2])


def test_ksvd_recovers_a_planted_dictionary():
    truth = F.normalize(torch.randn(30, 20))
    codes = torch.randn(2000, 30) * (torch.rand(2000, 30).argsort(1) < 3)
    learn = partial(ksvd, codes @ truth, 30, max_atoms=3, iterations=40, seed=1)
    assert ((truth @ learn().T).abs().amax(1) > 0.98).sum() >= 26
    assert torch.equal(learn(iterations=3), learn(iterations=3))


def test_ksvd_replaces_dead_atoms():
    signals = F.pad(torch.randn(300, 4), (0, 12))
    learned = ksvd(signals, 64, max_atoms=1, iterations=4)
    torch.testing.assert_close(learned.norm(dim=1), torch.ones(64))
    assert learned[:, 4:].abs().max() < 1e-3


@pytest.mark.parametrize("clean", [reference.photograph("camera")[..., 100:228, 180:308], CLEAN])
def test_ssim_criterion_beats_the_baseline(clean):
    denoise = partial(denoise_sparse, noisy(clean), noise_std=0.1, iterations=4)
    baseline = quality(denoise(criterion="mse"), clean)
    assert baseline[1] > 26
    assert (quality(denoise(), clean) > baseline).all()


def test_baseline_reproduces_the_published_psnr(data):
    from mssim_torch.io.read import read

    house = read(data / "set12/02.png").tensor()[None]
    result = denoise_sparse(noisy(house, 25 / 255), noise_std=25 / 255, criterion="mse")
    assert quality(result, house)[1].item() == pytest.approx(32.12, abs=0.2)


def test_tiles_leave_no_seams(monkeypatch):
    y = noisy(reference.photograph("camera")[..., 100:210, 180:220])
    calls = (
        partial(denoise_sparse, y, noise_std=0.1, iterations=1, refine=False),
        partial(upscale_sparse, y, 2, refine=False),
    )
    whole = [call() for call in calls]
    for module in ("coder", "denoise"):
        monkeypatch.setattr(f"mssim_torch.restore.sparse.{module}._TILES", {2: 40})
    monkeypatch.setattr("mssim_torch.restore.sparse.upscale._TILE", 40)
    torch.testing.assert_close([call() for call in calls], whole, rtol=0, atol=2e-3)


def test_tiles_of_the_grouped_passes_cost_no_quality(monkeypatch):
    clean = reference.photograph("camera")[..., 100:210, 180:260]
    denoise = partial(denoise_sparse, noisy(clean), noise_std=0.1, iterations=1)
    whole = quality(denoise(), clean)
    monkeypatch.setitem(LAYOUTS, 2, LAYOUTS[2]._replace(tile=56))
    assert (quality(denoise(), clean) > whole - torch.tensor([0.003, 0.1])).all()


@pytest.mark.parametrize("scale", [2, 3, 4])
def test_shipped_dictionaries_beat_bicubic_on_an_unseen_image(scale):
    clean = reference.photograph("coins")[..., 120:240, :120]
    small = resize(clean, 120 // scale)
    gain = quality(upscale_sparse(small, scale), clean) - quality(resize(small, 120), clean)
    assert (gain > torch.tensor([0.01, 0.7])).all()
    assert (
        upscale_sparse(torch.full((1, 2), 77, dtype=torch.uint8), scale).tolist()
        == [[77] * 2 * scale] * scale
    )


def test_upscaling_passes_the_published_a_plus(data):
    from mssim_torch.io.read import read

    scores = []
    for path in (data / "set5").iterdir():
        clean = luma(read(path).tensor()[None], studio_range=True)
        size = [side // 4 for side in clean.shape[2:]]
        clean = clean[..., : 4 * size[0], : 4 * size[1]]
        result = upscale_sparse(resize(clean, size).mul(255).round() / 255, 4)
        scores.append(quality(result[..., 4:-4, 4:-4], clean[..., 4:-4, 4:-4])[1])
    assert torch.stack(scores).mean() > 30.28


@pytest.mark.parametrize("clean", [GREY, CLEAN])
def test_upscaling_a_noisy_image(clean):
    smooth = resize(clean[..., :32, :32], 64)
    small = noisy(resize(smooth, 32), 0.05)
    result = upscale_sparse(small, 2, noise_std=0.05)
    assert quality(result, smooth)[1] > quality(resize(small, 64), smooth)[1] + 1


def test_each_step_of_upscaling_gains_and_agrees_with_the_small_image():
    clean = reference.photograph("coins")[..., 120:240, :120]
    small = resize(clean, 40)
    first_version = replace(_shipped(3), regressions=None)
    results = [
        upscale_sparse(small, 3, **options)
        for options in ({"dictionaries": first_version}, {"refine": False}, {})
    ]
    scores = [quality(result, clean)[1] for result in results]
    assert scores == sorted(scores)
    assert (resize(results[-1], 40) - small).abs().max() < 0.005


def test_shipped_dictionaries_are_small():
    assert (
        sum(f.stat().st_size for f in Path(restore.__file__).parent.rglob("*.npz")) < 6e6
    )  # the wheel has 8


def test_own_dictionaries_and_their_file(tmp_path):
    photo, file = reference.photograph("camera")[..., 50:306, 150:406], tmp_path / "own.dictionary"
    model = train_dictionaries([photo], 2, atoms=32, patches=8000, iterations=2)
    model.save(file)
    with pytest.raises(FileExistsError):
        model.save(file)
    small = resize(GREY, 32)
    result = upscale_sparse(small, 2, dictionaries=file)
    assert torch.equal(result, upscale_sparse(small, 2, dictionaries=model))
    assert quality(result, GREY)[1] > quality(resize(small, 64), GREY)[1] + 0.5
    with pytest.raises(ValueError, match="trained for scale 2"):
        upscale_sparse(small, 3, dictionaries=model)
    with pytest.raises(ValueError, match="there are 0"):
        train_dictionaries([torch.ones(64, 64)], 2)


def test_format_versions_and_bad_files(tmp_path):
    arrays = {"format_version": 1, "scale": 2, "features": np.eye(25), "low": np.eye(25)[:4]}
    arrays |= {"high": np.ones((4, 36)), "linear": np.zeros((25, 36))}

    def load(cut=None, **changes):
        content = io.BytesIO()
        np.savez(content, **arrays | changes)
        (tmp_path / "file").write_bytes(content.getvalue()[:cut])
        return Dictionaries.load(tmp_path / "file")

    assert load().high.sum() == 4 * 36
    assert load().regressions is None
    assert load(format_version=2, regressions=np.ones((4, 49, 4))).regressions.sum() == 4 * 49 * 4
    with pytest.raises(ValueError, match="format version 3"):
        load(format_version=3)
    for damage in (
        {"cut": 900},
        {"scale": 3},
        {"format_version": 2},
        {"format_version": 2, "regressions": np.ones((4, 25, 4))},
        {"low": np.array([{}])},
        {"high": np.full((4, 36), np.nan)},
    ):
        with pytest.raises(ValueError, match="damaged"):
            load(**damage)


def test_bad_input(omp):
    for call, message in [
        (lambda: omp(torch.ones(3, 4), torch.ones(5, 3)), "signals must be"),
        (lambda: omp(torch.ones(3, 4) / 0, torch.ones(5, 4)), "finite"),
        (lambda: denoise_sparse(GREY, criterion="l1"), "criterion"),
        (lambda: upscale_sparse(GREY, 5), "scale"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_more_atoms_than_the_patches_can_train_are_refused():
    with pytest.raises(ValueError, match=r"atoms must be at most \d+, got 32768"):
        train_dictionaries([torch.rand(96, 96)], 2, atoms=32768)
