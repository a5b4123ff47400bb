"""The denoisers and noise estimates on `(N,C,D,H,W)`."""

from functools import partial

import pytest
import torch
from scipy import ndimage
from skimage.restoration import denoise_tv_chambolle

from mssim_torch.kernels.tv import TVSolver
from mssim_torch.restore import (
    denoise_sparse,
    denoise_tv,
    estimate_noise,
    estimate_noise_model,
    restore_tv,
    upscale_sparse,
)
from mssim_torch.restore.denoise import _MARGINS as MARGINS
from mssim_torch.restore.denoise import _TILES as TILES
from mssim_torch.restore.sparse.refine import LAYOUTS
from tests import reference
from tests.restore.test_tv import noisy

both = pytest.mark.parametrize(
    "denoise", [denoise_tv, partial(denoise_sparse, iterations=2)], ids=["tv", "sparse"]
)


def phantom(side):
    """Soft-edged blobs of three brightnesses, alike along all axes."""
    field = torch.randn([side] * 3, generator=torch.Generator().manual_seed(1))
    field = sum(field.permute(order) for order in ((0, 1, 2), (1, 2, 0), (2, 0, 1)))
    field = torch.tensor(ndimage.gaussian_filter(field, 2.5))
    field = field / field.std()
    return (0.2 + 0.3 * (8 * field - 4).sigmoid() + 0.3 * (8 * field + 4).sigmoid())[None, None]


VOLUME = phantom(32)


def psnr(volume, clean=VOLUME):
    return float(-10 * (volume - clean).square().mean().log10())


def by_slices(denoise, volume, **options):
    return denoise(volume[0].transpose(0, 1), **options).transpose(0, 1)[None]


def test_the_tv_solver_finds_scikit_images_minimum(double_backend):
    y = noisy(VOLUME[..., :7, :9, :11]).double()
    offsets = (0, 0, 1), (0, 1, 0), (1, 0, 0)
    solver = TVSolver(y, 1.0, 0.05, offsets=offsets, rate=0.2, backend=double_backend)
    solver.target.copy_(y)
    expected = denoise_tv_chambolle(y[0, 0].numpy(), 0.05, eps=1e-12, max_num_iter=3000)
    torch.testing.assert_close(solver.run(1000)[0, 0], torch.tensor(expected), rtol=0, atol=2e-3)


@pytest.mark.parametrize("kind", ["white", "Rician"])
def test_blind_beats_scikit_image_at_its_best(kind):
    y = noisy(VOLUME, 0.05)
    y = y.hypot(0.05 * torch.randn_like(y)) if kind == "Rician" else y
    weights = 0.02, 0.03, 0.04, 0.05
    best = max(psnr(torch.tensor(denoise_tv_chambolle(y[0, 0].numpy(), w))) for w in weights)
    assert psnr(denoise_tv(y)) > best + 0.3
    assert psnr(denoise_sparse(y, iterations=2)) > best + 1


def test_a_volume_beats_its_slices():
    denoise = partial(denoise_sparse, noise_std=0.1, iterations=1)
    clean = VOLUME[:, :, :10]
    y = noisy(clean)
    assert psnr(denoise(y), clean) > psnr(by_slices(denoise, y), clean) + 1


@both
@pytest.mark.parametrize("axis", [2, 3, 4])
def test_unlike_slices_along_any_axis_are_not_smeared(denoise, axis):
    photo = reference.photograph("camera")
    y = noisy(torch.stack([photo[..., 70 * i :, 200:][..., :24, :24] for i in range(5)], 2))
    got = denoise(y.movedim(2, axis), noise_std=0.1, data_range=1).movedim(axis, 2)
    assert (got - by_slices(denoise, y, noise_std=0.1, data_range=1)).abs().mean() < 1e-3


def test_noise_estimates():
    y = noisy(VOLUME, 0.05)
    assert estimate_noise(torch.cat([y, 2 * y])).tolist() == pytest.approx([0.05, 0.1], rel=0.1)
    assert estimate_noise_model(y).std.mean().item() == pytest.approx(0.05, rel=0.15)


@both
@pytest.mark.parametrize(
    "shape", [(1, 1, 1, 1, 1), (1, 1, 1, 20, 9), (2, 2, 3, 5, 7), (1, 3, 9, 8, 10), (0, 1, 8, 8, 8)]
)
def test_odd_shapes_and_integers(denoise, shape):
    volume = torch.randint(100, 140, shape, dtype=torch.uint8)
    for noise_std in (None, 12):
        result = denoise(volume, noise_std=noise_std)
        assert (result.shape, result.dtype) == (shape, torch.uint8)
        assert ((result >= 90) & (result < 150)).all()


@both
def test_tiles_cost_no_quality_and_progress_ends(denoise, monkeypatch):
    y, calls = noisy(VOLUME), []
    whole = psnr(denoise(y, noise_std=0.1))
    monkeypatch.setitem(TILES, 3, 16)
    monkeypatch.setitem(MARGINS, 3, 8)
    monkeypatch.setitem(LAYOUTS, 3, LAYOUTS[3]._replace(tile=16, margin=4))
    tiled = denoise(y, noise_std=0.1, progress=lambda done, total: calls.append(done / total))
    assert psnr(tiled) > whole - 0.2
    assert calls == sorted(calls)
    assert calls[-1] == 1


@pytest.mark.parametrize("options", [{"criterion": "mse"}, {"refine": False}])
def test_the_papers_methods(options):
    clean = VOLUME[..., :16, :16, :16]
    y = noisy(clean)
    assert psnr(denoise_sparse(y, noise_std=0.1, iterations=1, **options), clean) > 25


def test_the_other_restorers_refuse_volumes():
    for call in (partial(restore_tv, alpha=1), partial(upscale_sparse, scale=2)):
        with pytest.raises(ValueError, match=r"has shape .* needs"):
            call(VOLUME)
