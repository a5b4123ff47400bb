"""What is particular to the Numba backend: tiles, threads and bounds."""

from contextlib import contextmanager
from functools import partial

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st

from mssim_torch import L1SSIMLoss, ssim, ssim_map, ssim_value_and_grad
from mssim_torch.kernels.cpu import ssim as cpu
from mssim_torch.kernels.cpu.ssim import tiling
from mssim_torch.kernels.ssim.formula import one_pass
from mssim_torch.kernels.ssim.spec import Operands, Plan
from mssim_torch.padding import PADDINGS
from mssim_torch.runtime import steps
from mssim_torch.runtime.cpu import launch
from mssim_torch.runtime.cpu.launch import Launcher
from mssim_torch.window import Window
from tests import reference
from tests.conftest import HASWELL, on_x86_linux
from tests.reference import assert_agrees, least_size, noisy_pair, value_and_grads

WINDOWS = [(11, 11), (3, 11), (5, 1), (3, 3, 3), (5, 3, 11)]


@pytest.fixture
def small_tiles(monkeypatch):
    for name, size in {"IMAGE_TILE": (1, 8, 16), "VOLUME_TILE": (4, 8, 16)}.items():
        monkeypatch.setattr(tiling, name, size)


@pytest.fixture
def short_sums(monkeypatch):
    """Tiles of 90 rows or 40 slices, which can be cut after any band."""
    changes = {"IMAGE_TILE": (1, 90, 24), "VOLUME_TILE": (40, 16, 16), "BANDS_PER_SUM": 1}
    for name, value in changes.items():
        monkeypatch.setattr(tiling, name, value)


def compare_with_eager(shape, window, padding, kind, dtype, channels_last=False):
    options = {"window_size": window, "padding": padding, "spatial_dims": len(window)}
    if kind in ("masked", "map"):
        options |= {"mask": torch.rand(shape) > 0.002, "weight": torch.rand(shape[2:])}
    if kind == "holes":
        options |= {"mask": torch.rand(shape) > 0.3, "mask_mode": "renormalize"}

    def function(x, y, backend):
        if kind == "l1":
            return L1SSIMLoss(backend=backend, **options)(x, y)
        return (ssim_map if kind == "map" else ssim)(x, y, backend=backend, **options)

    x, y = noisy_pair(*shape, dtype=dtype)
    if channels_last:
        x, y = (t.movedim(1, -1).contiguous().movedim(-1, 1) for t in (x, y))
    fused, eager = partial(function, backend="numba"), partial(function, backend="eager")
    tolerance = 1e-10 if dtype == torch.float64 else 3e-4  # three-pixel windows are ill-conditioned
    assert_agrees(fused, eager, x, y, tolerance=tolerance)
    torch.testing.assert_close(fused(x, y), value_and_grads(fused, x, y)[0])


cases = (
    st.sampled_from(PADDINGS),
    st.sampled_from(["plain", "masked", "map", "l1", "holes"]),
    st.sampled_from([torch.float32, torch.float64]),
)


@settings(max_examples=200)
@given(st.data(), st.sampled_from(WINDOWS), *cases)
def test_edges_of_many_small_tiles(small_tiles, data, window, padding, kind, dtype):
    least = [least_size(n, padding) for n in window]
    spatial = [data.draw(st.integers(n, n + (90 if len(window) == 2 else 35))) for n in least]
    planes = data.draw(st.sampled_from([(1, 1), (2, 1), (1, 3), (3, 2), (1, 5)]))
    compare_with_eager((*planes, *spatial), window, padding, kind, dtype, data.draw(st.booleans()))


@settings(max_examples=20)
@given(st.integers(-2, 12), st.integers(-2, 12), *cases)
def test_edges_of_real_tiles(taller, wider, padding, kind, dtype):
    shape = (1, 1, tiling.IMAGE_TILE[1] + taller, tiling.IMAGE_TILE[2] + wider)
    compare_with_eager(shape, (11, 11), padding, kind, dtype)


@settings(max_examples=40)
@given(
    st.sampled_from([32, 64, 128, 255, 256, 300]), st.sampled_from([1, 3, 7]), st.booleans(), *cases
)
def test_edges_of_segments(width, images, channels_last, padding, kind, dtype):
    compare_with_eager((images, 3, 21, width), (11, 11), padding, kind, dtype, channels_last)


@pytest.mark.parametrize("size", [(13, 32), (70, 100), (30, 256)])
@pytest.mark.parametrize("padding", ["valid", "reflect"])
def test_bit_identical_in_any_batch(size, padding):
    x, y = noisy_pair(37, 1, *size, dtype=torch.float32)
    x[4] = torch.nan
    score = partial(ssim_value_and_grad, reduction="none", padding=padding, backend="numba")
    together = score(x, y)
    for part in (slice(5, 6), slice(0, 3), slice(30, 37)):
        torch.testing.assert_close(
            score(x[part], y[part]), tuple(t[part] for t in together), rtol=0, atol=0
        )


@pytest.mark.parametrize("padding", ["valid", "reflect"])
def test_the_gradient_has_the_layout_of_its_image(padding):
    for layout_of_x in (torch.contiguous_format, torch.channels_last):
        x, y = (t.contiguous(memory_format=layout_of_x) for t in noisy_pair(2, 3, 20, 30))
        assert ssim_value_and_grad(x, y, padding=padding)[1].stride() == x.stride()


@pytest.mark.slow
def test_edges_again_with_bounds_checks(python):
    # A failed check inside a C function is an unraisable exception, which fails the inner run.
    folders = "tests/functional", "tests/kernels", "tests/restore"
    chosen = "-m", "", "-k", "test_edges_of and not (gpu or triton or metal)"
    python("-m", "pytest", "-q", *folders, *chosen, NUMBA_BOUNDSCHECK="1")


@pytest.mark.slow
def test_bounds_checks_do_fire(python):
    script = """
import torch
from mssim_torch.kernels.cpu import ssim as cpu
from mssim_torch import ssim
real = cpu.view_of
cpu.view_of = lambda *a: real(*a)._replace(extent=100)
ssim(torch.rand(16, 16), torch.rand(16, 16))
"""
    assert "out of bounds" in python("-c", script, NUMBA_BOUNDSCHECK="1").stderr


@contextmanager
def planned_for(count):
    """Work is cut as for that many threads, and done by at most three. Gives how many had tasks."""
    busy = []

    def launcher(*job, tasks, threads, **how):
        busy.append(min(tasks, threads))
        return Launcher(*job, tasks=tasks, threads=min(threads, 3), **how)

    steps.forget()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cpu, "threads_for", lambda _: count)
        patch.setattr(cpu, "Launcher", launcher)
        yield busy


@settings(max_examples=150)
@given(st.data(), st.sampled_from([*WINDOWS, (11, 3, 3), (21, 3)]), st.integers(2, 60), *cases)
def test_edges_of_parts_change_no_bit(short_sums, data, window, count, padding, kind, dtype):
    longest = [200, 40] if len(window) == 2 else [70, 30, 20]
    spare = [data.draw(st.integers(0, most - n)) for n, most in zip(window, longest, strict=True)]
    shape = 1, 2, *(most - less for most, less in zip(longest, spare, strict=True))
    x, y = noisy_pair(*shape, dtype=dtype)
    # Far from zero, and sloping, a part's own centres would differ from its tile's.
    slope = torch.linspace(50, 90, shape[2]).view(-1, *[1] * (len(window) - 1))
    x, y = (t + data.draw(st.sampled_from([0, 1])) * slope for t in (x, y))
    options = {"window_size": window, "padding": padding, "spatial_dims": len(window)}
    options |= {"data_range": 1, "backend": "numba"}
    if kind == "masked":
        options["weight"] = torch.rand(shape[2:])
    if kind == "holes":
        options |= {"mask": torch.rand(shape) > 0.3, "mask_mode": "renormalize"}
    function = partial(ssim_map if kind == "map" else ssim, **options)
    if kind == "l1":
        function = L1SSIMLoss(**options)
    results = []
    for planned in (1, count):
        with planned_for(planned):
            results.append((function(x, y), *value_and_grads(function, x, y)))
    torch.testing.assert_close(*results, rtol=0, atol=0)


@settings(max_examples=60)
@given(st.data(), st.sampled_from([3, 4, 11]), st.integers(1, 20), cases[0], *[st.booleans()] * 2)
def test_edges_of_halving_in_the_pass(short_sums, data, taps, count, padding, want_x, want_y):
    size = data.draw(st.integers(taps, 200)), data.draw(st.integers(taps, 70))
    x, y = (t[..., 1:] for t in noisy_pair(2, 3, size[0], size[1] + 1, dtype=torch.float32))
    plan = Plan(
        Window(((1 / taps,) * taps,) * 2, padding), 1e-4, 9e-4, 1.0, "numba", "parts", halves=True
    )
    with planned_for(count):
        result = one_pass.run(
            *Operands(x, y), plan=plan, want_x=want_x, want_y=want_y, backend="numba"
        )
    for got, image in zip(result.halves, (x, y), strict=True):
        even = F.pad(image, (0, size[1] % 2, 0, size[0] % 2), "replicate")
        torch.testing.assert_close(got, F.avg_pool2d(even, 2))


@pytest.mark.parametrize(
    ("shape", "cores"),
    [((1, 1, 128, 128, 128), 16), ((1, 1, 64, 64, 64), 4), ((1, 3, 512, 512), 24)],
)
def test_one_input_has_a_task_for_every_core(shape, cores):
    pair = noisy_pair(*shape, dtype=torch.float32)
    results = []
    for planned in (1, cores):
        with planned_for(planned) as busy:
            results.append(ssim_value_and_grad(*pair, backend="numba"))
    assert busy == [cores]
    torch.testing.assert_close(*results, rtol=0, atol=0)


@pytest.mark.parametrize("torch_pool", [True, False])
def test_bit_identical_for_any_thread_count(monkeypatch, torch_pool):
    if not torch_pool:
        monkeypatch.setattr(launch, "_torch_parallel_for", lambda: None)
    pair, results = noisy_pair(1, 1, 700, 1100, dtype=torch.float32), []
    original = torch.get_num_threads()
    try:
        for count in (1, 2, 5):
            torch.set_num_threads(count)
            results.append(value_and_grads(partial(ssim, backend="numba"), *pair))
    finally:
        torch.set_num_threads(original)
    torch.testing.assert_close(results[1:], results[:1] * 2, rtol=0, atol=0)


@pytest.mark.slow
@on_x86_linux
@pytest.mark.parametrize("name", ["haswell", "znver2"])  # one for each form of the blur
def test_every_kernel_with_avx2_and_no_spills_in_the_blur(python, tmp_path, name):
    processor = HASWELL | {"NUMBA_CPU_NAME": name}
    python("-m", "tests.kernels.other_processor", NUMBA_CACHE_DIR=str(tmp_path), **processor)


def test_the_floating_point_mode_is_restored():
    ssim(*noisy_pair(16, 16))
    assert torch.tensor(1e-40).mul(2).item() > 0


@pytest.mark.parametrize("exponents", [(1, 1, 1), (0.5, 2, 1.5)])
@pytest.mark.parametrize("width", [13, 14, 75])
def test_nothing_depends_on_what_scratch_held(monkeypatch, exponents, width):
    """Scoring takes several vectors at a time, and so runs over the last that has a window."""
    monkeypatch.setattr(
        "mssim_torch.runtime.cpu.launch.host_buffer",
        lambda shape, dtype: torch.full(shape, torch.nan, dtype=dtype),
    )
    options = {"window_size": 3, "exponents": exponents, "mask_mode": "renormalize"}
    options["mask"] = torch.rand(9, width) > 0.1
    ours = partial(ssim, reduction="none", backend="numba", **options)
    assert_agrees(ours, partial(reference.ssim, **options), *noisy_pair(8, 2, 9, width))
