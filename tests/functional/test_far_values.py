"""With an offset, a fill value or a ratio, float32 keeps its digits, or a warning says so."""

import math
from functools import partial

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import mssim_torch as m
from mssim_torch import metrics
from mssim_torch.check.scenes import SCENES, normal
from mssim_torch.compat import pytorch_msssim, torchmetrics
from mssim_torch.functional import looks
from mssim_torch.kernels.cpu import ssim as cpu
from mssim_torch.padding import PADDINGS
from mssim_torch.restore import denoise_tv
from tests import reference
from tests.functional.test_accuracy import GRADIENT, VALUE, errors, whole_map
from tests.reference import value_and_grads
from tests.stand_in.device import DEVICE, stand_in

LOSES_DIGITS = "the images differ where one is about"
# The base and the range of temperatures, heights, pressures, CT and photographs.
UNITS = [(290, 30), (1200, 2000), (980, 60), (101325, 5000), (-1000, 400), (0, 1), (0, 255)]


def temperatures(size=128):
    i, j = torch.arange(size)[:, None], torch.arange(size)
    y = (290 + 4 * torch.sin(i / 6) * torch.cos(j / 7))[None, None]
    x = y + 0.9 * normal(y.shape, seed=0)
    y[..., size // 2 :] = -999
    return x, y


@st.composite
def fields(draw, shape=(1, 1, 48, 56)):
    base, unit = draw(st.sampled_from(UNITS))
    y = base + unit * SCENES["ordinary"](shape).y
    x = y + draw(st.sampled_from([0.001, 0.03, 0.1])) * unit * normal(shape, seed=2)
    x = x * draw(st.sampled_from([1, 1, 1, 2, 10, 255, 1 / 255]))
    fill = draw(st.sampled_from([None, 0.0, -999.0, -9999.0, -32768.0, 65535.0]))
    if fill is not None and abs(fill) < 2500 * unit:  # beyond, the naive formula fails in float64
        part = ..., slice(draw(st.sampled_from([0, 20])), None), slice(draw(st.integers(5, 40)))
        for image in draw(st.sampled_from([[x], [y], [x, y]])):
            image[part] = fill
    return (*draw(st.permutations([x, y])), unit)


def assert_exact(ours, formula, x, y):
    results = value_and_grads(ours, x, y)
    exact = value_and_grads(formula, x.double(), y.double())
    value, *gradients = errors(results, exact)
    assert results[0].dtype == torch.float32
    assert max(value, *errors([ours(x, y)], exact[:1])) <= VALUE
    assert max(gradients) <= GRADIENT


def test_a_fill_in_the_target_alone():
    x, y = temperatures()
    assert m.ssim(x, y, data_range=30).item() == pytest.approx(0.206, abs=0.005)
    ours = partial(m.ssim, data_range=30, reduction="none")
    assert_exact(ours, partial(reference.ssim, data_range=30), x, y)


@settings(max_examples=250)
@given(fields(), st.sampled_from(PADDINGS), st.sampled_from(["plain", "mask", "holes", "weight"]))
def test_the_family_on_numba(field, padding, kind):
    x, y, unit = field
    options = {"data_range": unit, "padding": padding}
    if kind == "mask":  # it leaves one band of windows
        options["mask"] = (torch.arange(48) < 13)[:, None]
    if kind == "holes":
        options |= {"mask": normal(x.shape, seed=3) > -1, "mask_mode": "renormalize"}
    if kind == "weight":
        options["weight"] = normal(x.shape, seed=3) ** 4
    ours = partial(m.ssim, reduction="none", **options)
    assert_exact(ours, partial(reference.ssim, **options), x, y)


@settings(max_examples=60)
@given(fields())
def test_the_family_in_maps_and_pyramids(field):
    x, y, unit = field
    two = (0.4, 0.6)
    assert_exact(partial(m.ssim_map, data_range=unit), partial(whole_map, data_range=unit), x, y)
    # The formulas of these differ from the reference's at a negative term.
    for score in (
        partial(m.ms_ssim, scale_weights=two, data_range=unit),
        partial(pytorch_msssim.ms_ssim, weights=two, data_range=unit),
        partial(
            torchmetrics.multiscale_structural_similarity_index_measure, betas=two, data_range=unit
        ),
    ):
        if score(x, y) > 0.05:
            assert_exact(score, score, x, y)


@pytest.mark.parametrize(("offset", "noise"), [(0, 3e-4), (100, 0.03), (3000, 0.1)])
def test_the_means_of_blocks_keep_their_digits(offset, noise):
    y = reference.photograph("camera")[..., :400, :400] + offset
    x = y + noise * normal(y.shape, seed=0)
    options = {"data_range": 1, "reduction": "none"}
    assert_exact(partial(m.ms_ssim, **options), reference.ms_ssim, x, y)

    def halved(x, y):
        return reference.ssim(*[torch.nn.functional.avg_pool2d(t, 2) for t in (x, y)])

    assert_exact(partial(m.ssim, downsample=True, **options), halved, x, y)
    assert m.ssim_map(x, y, data_range=1, downsample=True).dtype == torch.float32


@settings(max_examples=25)
@given(fields((1, 1, 9, 30, 44)))
def test_the_family_in_volumes(field):
    x, y, unit = field
    options = {"data_range": unit, "window_size": 5}
    assert_exact(
        partial(m.ssim, reduction="none", **options), partial(reference.ssim, **options), x, y
    )


@pytest.mark.filterwarnings(f"ignore:{LOSES_DIGITS}")
@settings(max_examples=60)
@given(fields(), st.booleans())
def test_the_family_in_plain_torch_on_a_cpu(field, is_map):
    x, y, unit = field
    formula = partial(whole_map if is_map else reference.ssim, data_range=unit)
    ours = partial(m.ssim_map, data_range=unit) if is_map else partial(m.ssim, data_range=unit)
    exact = value_and_grads(formula, x.double(), y.double())
    plain = errors(value_and_grads(partial(formula, dtype=torch.float32), x, y), exact)
    own = errors(value_and_grads(partial(ours, backend="eager"), x, y), exact)
    for own_error, plain_error, limit in zip(own, plain, [VALUE, GRADIENT, GRADIENT], strict=True):
        assert own_error <= max(limit, 3 * plain_error)


@pytest.mark.parametrize("level", [-1e12, 1e20, 9.97e36, -3.4e38])
def test_fills_whose_squares_overflow(level):
    """No formula in float64 has digits left here, but the windows that see the fill score 0."""
    x, y = temperatures(64)
    y[..., 32:] = level
    value, gradient = m.ssim_value_and_grad(x, y, data_range=30)
    share = 22 / 54  # of the windows lie clear of it
    clear = value_and_grads(partial(reference.ssim, data_range=30), x[..., :32], y[..., :32])
    assert value.item() == pytest.approx(share * clear[0].item(), abs=VALUE)
    expected = share * clear[1] / 1.5  # the reference's upstream gradient
    assert (gradient[..., :32] - expected).norm() < GRADIENT * expected.norm()


@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last])
@pytest.mark.parametrize("padding", ["valid", "reflect"])
def test_a_plane_that_is_done_again_leaves_its_neighbours_alone(layout, padding):
    x, y = (30 * t + 270 for t in reference.noisy_pair(7, 3, 32, 32, dtype=torch.float32))
    x, y = (t.contiguous(memory_format=layout) for t in (x, y))
    options = {"data_range": 30, "padding": padding, "reduction": "none"}
    before = m.ssim_value_and_grad(x, y, **options)
    y[3, 1, :, 16:] = -999
    after = m.ssim_value_and_grad(x, y, **options)
    alone = m.ssim_value_and_grad(x[3:4], y[3:4], **options)
    for old, new, own in zip(before, after, alone, strict=True):
        assert torch.equal(new, torch.cat([old[:3], own, old[4:]]))


@pytest.mark.parametrize("name", ["astronaut", "camera", "coffee"])
def test_photographs_stay_in_float32(monkeypatch, name):
    used = set()
    kernel = cpu.kernel
    monkeypatch.setattr(cpu, "kernel", lambda dtype: used.add(dtype) or kernel(dtype))
    y = reference.photograph(name)
    noise = normal(y.shape, seed=0)
    for x in (y + 0.01 * noise, y + 0.1 * noise, 0.5 + 0.01 * noise, 0.02 * noise, 0.7 * y, y):
        m.ssim_value_and_grad(x, y)
        value_and_grads(m.ms_ssim, y + 0.02 * noise, y)
    assert used == {torch.float32}


@pytest.fixture
def first_look(monkeypatch):
    monkeypatch.setattr(looks.process, "has_seen_digits", False)


@pytest.mark.usefixtures("first_look")
@pytest.mark.parametrize("make", [m.SSIMLoss, metrics.SSIM, partial(partial, m.ssim_map)])
def test_a_float32_backend_warns_once(backend, make):
    x, y = backend.put(*temperatures(32))
    score = make(data_range=30, backend=backend.name)
    if backend.name == "numba" or backend.dtype == torch.float64:
        score(x.to(backend.dtype), y.to(backend.dtype))
        return
    with pytest.warns(UserWarning, match=f"{LOSES_DIGITS} -999.*mask="):
        score(x, y)
    score(x, y)


@pytest.mark.usefixtures("first_look")
def test_the_mask_that_the_warning_names_restores_the_digits_on_a_device():
    x, y = temperatures()
    mask = y != -999
    exact = value_and_grads(partial(reference.ssim, data_range=30, mask=mask), x.double(), y)
    with stand_in(triton=False):
        x, y, mask = (t.to(DEVICE) for t in (x, y, mask))
        with pytest.warns(UserWarning, match=LOSES_DIGITS):
            m.SSIMLoss(data_range=30)(x, y)
        loss = m.SSIMLoss(data_range=30, mask=mask, reduction="none")
        got = [t.cpu() for t in value_and_grads(lambda x, y: 1 - loss(x, y), x, y)]
    assert max(errors(got, exact)) < VALUE


@pytest.mark.usefixtures("first_look")
@pytest.mark.parametrize("name", ["ordinary", "stars", "fill values", "common offset"])
def test_harmless_scenes_get_no_warning(name):
    x, y, data_range = SCENES[name]((1, 1, 66, 72))
    y[..., 0, 0] = math.nan
    m.SSIMLoss(data_range=data_range, backend="eager")(x, y)
    assert looks.process.has_seen_digits


@pytest.mark.usefixtures("first_look")
def test_a_restorer_does_not_use_up_the_first_look():
    denoise_tv(temperatures(32)[1], noise_std=0.01, iterations=1, backend="eager")
    assert not looks.process.has_seen_digits
