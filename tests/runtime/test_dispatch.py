"""`backend=` means the same everywhere, and "auto" falls back with one warning."""

import sys
import warnings
from functools import partial
from pathlib import Path

import pytest
import torch

import mssim_torch as m
from mssim_torch import metrics, restore
from mssim_torch.runtime import operations
from mssim_torch.runtime.cpu import compiler
from tests.reference import photograph

X = photograph("camera")[..., 100:132, 200:232]
Y = X + 0.05 * torch.randn(X.shape, generator=torch.Generator().manual_seed(0))
CALLS = {
    "ssim": partial(m.ssim, X, Y),
    "ms_ssim": partial(m.ms_ssim, X, Y, scale_weights=(0.5, 0.5)),
    "pooling_weights": partial(m.pooling_weights, Y, "rho"),
    "weber_distance": partial(m.weber_distance, X, Y),
    "WeberLoss": lambda **o: m.WeberLoss(0.5, **o)(X, Y),
    "WeberRatioLoss": lambda **o: m.WeberRatioLoss(**o)(X, Y),
    "WeberDistance": lambda **o: metrics.WeberDistance(**o)(X, Y),
    "denoise_tv": partial(restore.denoise_tv, Y, iterations=1),
    "TVDenoiser": lambda **o: restore.TVDenoiser(iterations=1, **o)(Y),
    "restore_tv": lambda **o: restore.restore_tv(Y, alpha=0.1, max_iterations=2, **o).image,
    "denoise_sparse": partial(restore.denoise_sparse, Y, iterations=0),
    "upscale_sparse": partial(restore.upscale_sparse, X[..., :8, :8], 2),
    "omp": partial(restore.omp, Y, X[0, 0, :9], max_atoms=2),
    "ksvd": partial(restore.ksvd, Y - X, 4, iterations=1),
    "train_dictionaries": lambda **o: (
        restore.train_dictionaries([Y], 2, atoms=4, patches=500, iterations=1, **o).low
    ),
}
calls = pytest.mark.parametrize("name", CALLS)


@calls
def test_eager_reaches_no_kernel_and_agrees(name, monkeypatch):
    expected = CALLS[name](backend="numba")
    monkeypatch.delattr(operations, "load")
    assert (CALLS[name](backend="eager") - expected).abs().mean() < 1e-4
    with pytest.raises(ValueError, match="backend must be one of"):
        CALLS[name](backend="cuda")


# An accumulator lives on the default device of the time when it is made, as any module does.
@pytest.mark.parametrize("name", [name for name in CALLS if name != "WeberDistance"])
@pytest.mark.parametrize("backend", ["eager", "numba"])
def test_torchs_default_device_changes_nothing(name, backend):
    expected = CALLS[name](backend=backend)
    with torch.device("meta"):
        got = CALLS[name](backend=backend)
    torch.testing.assert_close(got, expected)


@pytest.fixture
def broken_compiler(monkeypatch):
    """A new process, with a Numba whose insides have changed."""
    attempts = []

    def refuse(function, *_):
        attempts.append(function.__name__)
        raise AttributeError("no attribute '_cache'")

    with monkeypatch.context() as patch:
        patch.setattr(operations, "_warned", set())
        patch.setattr(compiler, "_compiled", {})
        patch.setattr(compiler, "_compile", refuse)
        for module in [
            each for name, each in sys.modules.items() if name.startswith("mssim_torch")
        ]:
            for function in vars(module).values():
                getattr(function, "cache_clear", lambda: None)()
        yield attempts


@calls
def test_a_failure_to_compile_warns_once_and_falls_back(name, broken_compiler):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = [CALLS[name](), CALLS[name]()]
    assert ["did not compile" in str(each.message) for each in caught] == [True]
    assert len(broken_compiler) == len(set(broken_compiler))
    torch.testing.assert_close(results, [CALLS[name](backend="eager")] * 2)
    with pytest.raises(RuntimeError, match="no attribute '_cache'"):
        CALLS[name](backend="numba")


def test_a_backend_without_a_kernel_says_so():
    @operations.operation(numba="cpu.gamma")
    def gamma(images, *, backend):
        return images

    with pytest.raises(ValueError, match='"triton" has no kernel for the operation "gamma"'):
        gamma(X, backend="triton")


@pytest.mark.slow
@pytest.mark.parametrize("how", ["missing", "disabled"])
def test_auto_warns_once_without_numba(python, how):
    script = f"""
import sys, warnings, torch, mssim_torch
if {how == "missing"}: sys.modules["numba"] = None
warnings.simplefilter("always")
x = torch.rand(16, 16)
assert mssim_torch.ssim(x, x) == mssim_torch.ssim_cos(x, x) == 1
assert mssim_torch.WeberLoss()(x, x) == 0
"""
    variables = {"NUMBA_DISABLE_JIT": "1"} if how == "disabled" else {}
    assert python("-c", script, **variables).stderr.count("slower eager backend") == 1


def test_import_is_light(python):
    heavy = {"numba", "triton", "PIL", "scipy", "torch._dynamo"}
    python("-c", f"import sys, mssim_torch; assert not {heavy} & set(sys.modules)")
    assert Path(m.__file__).with_name("py.typed").exists()
