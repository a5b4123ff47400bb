"""Circular padding and a padding for each axis. The oracle is `F.pad`, through `reference`."""

from functools import partial

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import mssim_torch as m
from mssim_torch.kernels.cpu.ssim import tiling
from mssim_torch.padding import PADDINGS, border_of
from mssim_torch.window import Window, pad
from tests import reference
from tests.conftest import Backend
from tests.reference import assert_agrees, least_size, noisy_pair

GLOBE = ("replicate", "circular")


def check(backend, kind, shape, **options):
    """Value and both gradients, against the naive formula."""
    if kind in ("mask", "holes"):
        options["mask"] = torch.rand(shape) > (0.3 if kind == "holes" else 0.01)
        options["mask"].view(-1)[0] = False  # seen from the other side too
        options["mask_mode"] = "renormalize" if kind == "holes" else "windows"
    given = {"spatial_dims": len(shape) - 2, **options}
    ours = backend.bind(m.ssim, reduction="none", **given)
    theirs = partial(reference.ssim, **options)
    if kind == "map":
        ours = backend.bind(m.ssim_map, **given)

        def theirs(x, y):
            return torch.stack(reference.maps(x, y, **options)).prod(0)
    elif kind == "l1":
        ours = m.L1SSIMLoss(0.6, backend=backend.name, **given)

        def theirs(x, y):
            return 0.4 * (x - y).abs().mean() + 0.6 * (1 - reference.ssim(x, y, **options).mean())

    tolerance = 1e-9 if backend.dtype == torch.float64 else 3e-4
    assert_agrees(ours, theirs, *backend.put(*noisy_pair(*shape)), tolerance=tolerance)


KINDS = ["plain", "mask", "holes", "map", "l1"]
pytestmark = pytest.mark.filterwarnings("ignore:mask keeps")


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "padding", ["circular", GLOBE, ("circular", "zeros"), ("valid", "reflect")]
)
def test_widths_of_several_tiles_and_strips(backend, kind, padding):
    width = 130 if backend.name == "triton" else 2 * tiling.IMAGE_TILE[2] + 9
    check(backend, kind, (1, 1, 7, width), window_size=(3, 5), padding=padding)


@pytest.mark.parametrize("kind", ["plain", "mask"])
@pytest.mark.parametrize("padding", ["circular", ("circular", "zeros", "reflect")])
def test_volumes(backend, kind, padding):
    check(backend, kind, (1, 1, 4, 5, 9), window_size=3, padding=padding)


@pytest.mark.parametrize("padding", PADDINGS)
@pytest.mark.parametrize("lines", [(9,), (8, 1)], ids=["columns", "rows"])
def test_a_mask_that_broadcasts_beside_a_weight_that_does_not(backend, padding, lines):
    mask = torch.ones(lines, dtype=torch.bool)
    mask[0] = False
    options = {"mask": mask, "weight": torch.rand(8, 9), "padding": padding}
    check(backend, "plain", (1, 1, 8, 9), window_size=3, **options)


@pytest.mark.parametrize("shape", [(1, 2, 21, 70), (1, 1, 6, 7, 10)])
def test_scales(backend, shape):
    options = {"window_size": 3, "padding": ("zeros", *GLOBE)[5 - len(shape) :]}
    ours = backend.bind(m.ms_ssim, scale_weights=(0.4, 0.6), reduction="none", **options)
    theirs = partial(reference.ms_ssim, weights=(0.4, 0.6), **options)
    assert_agrees(ours, theirs, *backend.put(*noisy_pair(*shape)))


def test_scales_of_a_wide_globe(double_backend):
    ours = partial(m.ms_ssim, padding=GLOBE, reduction="none", backend=double_backend)
    assert_agrees(ours, partial(reference.ms_ssim, padding=GLOBE), *noisy_pair(1, 2, 33, 1100))


@pytest.fixture
def small_tiles(monkeypatch):
    monkeypatch.setattr(tiling, "IMAGE_TILE", (1, 8, 16))
    monkeypatch.setattr(tiling, "VOLUME_TILE", (4, 8, 16))


@settings(max_examples=100)
@given(
    st.data(), st.sampled_from([(3, 11), (11, 11), (4, 6), (5,), (3, 3, 3)]), st.sampled_from(KINDS)
)
def test_edges_of_any_paddings_on_many_tiles(small_tiles, data, window, kind):
    padding = tuple(data.draw(st.sampled_from(PADDINGS)) for _ in window)
    least = map(least_size, window, padding)
    shape = (2, 1, *[data.draw(st.integers(n, n + 80 // len(window))) for n in least])
    check(Backend("numba", torch.float64), kind, shape, window_size=window, padding=padding)


def test_rolling_a_torus_rolls_its_gradient(double_backend):
    x, y = noisy_pair(1, 1, 20, 600)
    score = partial(m.ssim_value_and_grad, padding="circular", backend=double_backend)
    value, gradient = score(x, y)
    rolled = score(*(t.roll((7, 333), (2, 3)) for t in (x, y)))
    torch.testing.assert_close(rolled, (value, gradient.roll((7, 333), (2, 3))))


def test_tracers_and_second_derivatives_keep_each_axis_its_padding():
    x, y = noisy_pair(2, 1, 6, 9)
    ours = partial(m.ssim, window_size=3, padding=list(GLOBE), reduction="none")
    theirs = partial(reference.ssim, window_size=3, padding=GLOBE)
    assert_agrees(torch.compile(ours, fullgraph=True, backend="aot_eager"), theirs, x, y)
    assert_agrees(lambda x, y: torch.vmap(ours)(x, y)[:, 0], theirs, x, y)
    assert torch.autograd.gradgradcheck(ours, (x.requires_grad_(), y), fast_mode=True)


@pytest.mark.parametrize("padding", PADDINGS[2:])
def test_the_table_is_torchs(padding):
    pixels = torch.arange(7.0).view(1, 1, 7)
    expected = reference.padded(pixels, [(3, 3)], padding).flatten().tolist()
    assert border_of(padding, 3).sources(7) == {i: expected[i] for i in (0, 1, 2, 10, 11, 12)}


def test_what_is_refused():
    x, y = noisy_pair(1, 1, 12, 4)
    with pytest.raises(ValueError, match=r"padding must be one of .*'circular', got 'wrap'"):
        m.SSIMLoss(padding=("reflect", "wrap"))
    with pytest.raises(
        ValueError, match=r"padding must be one value or one per spatial axis \(2\)"
    ):
        m.ssim(x, y, padding=("zeros",) * 3)
    with pytest.raises(ValueError, match=r"needs at least \(1, 5\)"):
        m.ssim(x, y, padding=GLOBE, spatial_dims=2)
    with pytest.raises(ValueError, match="padding must be one of"):
        pad(x, Window(((1.0,),), "wrap"))
