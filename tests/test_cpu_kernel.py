"""What is particular to the Numba backend: tiles, threads, bounds and the cache."""

import os
from functools import partial

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from mssim_torch import L1SSIMLoss, ssim, ssim_map
from mssim_torch.kernels.cpu import launch, layout, threads
from mssim_torch.window import PADDINGS
from tests.reference import assert_agrees, noisy_pair, value_and_grads

WINDOWS = [(11, 11), (3, 11), (5, 1), (3, 3, 3), (5, 3, 11)]


@pytest.fixture
def small_tiles(monkeypatch):
    for name, size in {"IMAGE_TILE": (1, 8, 16), "VOLUME_TILE": (4, 8, 16), "BAND_ROWS": 6}.items():
        monkeypatch.setattr(layout, name, size)
    launch._geometry.cache_clear()
    yield
    launch._geometry.cache_clear()


def compare_with_eager(shape, window, padding, kind, dtype):
    options = {"window_size": window, "padding": padding, "spatial_dims": len(window)}
    if kind in ("masked", "map"):
        options |= {"mask": torch.rand(shape) > 0.002, "weight": torch.rand(shape[2:])}

    def function(x, y, backend):
        if kind == "l1":
            return L1SSIMLoss(backend=backend, **options)(x, y)
        return (ssim_map if kind == "map" else ssim)(x, y, backend=backend, **options)

    x, y = noisy_pair(*shape, dtype=dtype)
    fused, eager = partial(function, backend="numba"), partial(function, backend="eager")
    tolerance = 1e-10 if dtype == torch.float64 else 3e-4  # three-pixel windows are ill-conditioned
    assert_agrees(fused, eager, x, y, tolerance=tolerance)
    torch.testing.assert_close(fused(x, y), value_and_grads(fused, x, y)[0])


cases = (
    st.sampled_from(PADDINGS),
    st.sampled_from(["plain", "masked", "map", "l1"]),
    st.sampled_from([torch.float32, torch.float64]),
)


@settings(max_examples=200)
@given(st.data(), st.sampled_from(WINDOWS), *cases)
def test_edges_of_many_small_tiles(small_tiles, data, window, padding, kind, dtype):
    least = [{"valid": n, "reflect": n // 2 + 1}.get(padding, 1) for n in window]
    spatial = [data.draw(st.integers(n, n + (90 if len(window) == 2 else 35))) for n in least]
    compare_with_eager((2, 1, *spatial), window, padding, kind, dtype)


@settings(max_examples=20)
@given(st.integers(-2, 12), st.integers(-2, 12), *cases)
def test_edges_of_real_tiles(taller, wider, padding, kind, dtype):
    shape = (1, 1, layout.IMAGE_TILE[1] + taller, layout.IMAGE_TILE[2] + wider)
    compare_with_eager(shape, (11, 11), padding, kind, dtype)


def test_edges_again_with_bounds_checks(python):
    # A failed check inside a C function is an unraisable exception, which fails the inner run.
    python("-m", "pytest", "-q", "tests", "-k", "test_edges_of and not gpu", NUMBA_BOUNDSCHECK="1")


def test_bounds_checks_do_fire(python):
    script = """
import torch
from mssim_torch.kernels.cpu import launch
from mssim_torch import ssim
real = launch.view_of
launch.view_of = lambda *a: (*real(*a)[:3], 100, *real(*a)[4:])  # understate the extent
ssim(torch.rand(16, 16), torch.rand(16, 16))
"""
    assert "out of bounds" in python("-c", script, NUMBA_BOUNDSCHECK="1").stderr


@pytest.mark.parametrize("torch_pool", [True, False])
def test_bit_identical_for_any_thread_count(monkeypatch, torch_pool):
    if not torch_pool:
        monkeypatch.setattr(threads, "_torch_parallel_for", lambda: None)
    pair, results = noisy_pair(1, 1, 700, 1100, dtype=torch.float32), []
    original = torch.get_num_threads()
    try:
        for count in (1, 2, 5):
            torch.set_num_threads(count)
            results.append(value_and_grads(partial(ssim, backend="numba"), *pair))
    finally:
        torch.set_num_threads(original)
    torch.testing.assert_close(results[1:], results[:1] * 2, rtol=0, atol=0)


def test_the_floating_point_mode_is_restored():
    ssim(*noisy_pair(16, 16))
    assert torch.tensor(1e-40).mul(2).item() > 0


SCORE = """
import mssim_torch
from tests.reference import pattern
assert abs(mssim_torch.ssim(*[t.float() for t in pattern()], backend="numba") - 0.89599285) < 1e-6
"""


def test_later_processes_load_the_cache(python, tmp_path):
    python("-c", SCORE, NUMBA_CACHE_DIR=str(tmp_path))
    refuse = "from numba.core.ccallback import CFunc; CFunc._compile_uncached = None\n"
    python("-c", refuse + SCORE, NUMBA_CACHE_DIR=str(tmp_path))
    for entry in tmp_path.rglob("*.nb?"):
        entry.write_bytes(b"damaged")
    python("-c", SCORE, NUMBA_CACHE_DIR=str(tmp_path))


def test_nowhere_to_cache_and_an_older_processor(python):
    read_only = """
from numba.core import caching
def refuse(self): raise PermissionError
caching._CacheLocator.ensure_cache_path = refuse
"""
    python("-c", read_only + SCORE, NUMBA_CPU_NAME="generic")


@pytest.mark.parametrize("how", ["missing", "disabled"])
def test_auto_warns_once_without_numba(python, how):
    script = f"""
import sys, warnings, torch, mssim_torch
if {how == "missing"}: sys.modules["numba"] = None
warnings.simplefilter("always")
x = torch.rand(16, 16)
assert mssim_torch.ssim(x, x) == mssim_torch.ssim(x, x) == 1
"""
    variables = {"NUMBA_DISABLE_JIT": "1"} if how == "disabled" else {}
    assert python("-c", script, **variables).stderr.count("slower eager backend") == 1


def test_import_is_light(python):
    heavy = {"numba", "triton", "PIL", "scipy", "torch._dynamo"}
    python("-c", f"import sys, mssim_torch; assert not {heavy} & set(sys.modules)")
    assert os.path.exists(os.path.join(os.path.dirname(launch.__file__), "../../py.typed"))
