"""The check of each GPU kernel on its first use, and what users are told if it fails."""

import shutil
import sys
import sysconfig
import warnings
from functools import partial

import pytest
import torch

import mssim_torch as m
from mssim_torch import ssim, ssim_value_and_grad
from mssim_torch.runtime import operations
from mssim_torch.runtime.gpu import launch, sums, verify
from tests.conftest import TRITON_DEVICE as DEVICE
from tests.conftest import hurry_the_interpreter
from tests.reference import noisy_pair


@pytest.fixture
def first_use(monkeypatch):
    """A process in which "auto" picks Triton and no variant has been checked."""
    hurry_the_interpreter(monkeypatch)
    monkeypatch.setattr(verify, "verdicts", {})
    monkeypatch.setattr(operations, "_warned", set())
    monkeypatch.setattr(operations, "usual_backend", lambda _: "triton")
    return [t.to(DEVICE) for t in noisy_pair(1, 1, 4, 8, dtype=torch.float32)]


def test_each_variant_is_checked_once(first_use):
    state = torch.get_rng_state()
    for width in (8, 7):
        x, y = (t[..., :width] for t in first_use)
        ssim_value_and_grad(x, y, window_size=3)
    assert list(verify.verdicts.values()) == [None]
    ssim(x.half(), y, window_size=3, mask=x > 0, data_range=[1])
    assert list(verify.verdicts.values()) == [None] * 4  # with the erosion and the reduction
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("fault", ["differs", "did not launch", "No module"])
def test_auto_warns_once_and_uses_eager(first_use, monkeypatch, fault):
    def refuse(*_, **__):
        raise OSError("no C compiler")

    if fault == "differs":
        monkeypatch.setattr(sums, "tally", lambda *_: None)
        monkeypatch.setattr(sums, "total", lambda parts, *_: parts.sum() / 2)
    elif fault == "did not launch":
        monkeypatch.setattr(launch, "start", refuse)
    else:
        monkeypatch.setattr(operations, "_forms", {"mssim_torch.kernels.gpu.ssim": "No module"})
    call = partial(ssim_value_and_grad, *first_use, window_size=3, padding="reflect")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = [call(), call()]
    assert [fault in str(w.message) for w in caught if "eager" in str(w.message)] == [True]
    torch.testing.assert_close(results, [call(backend="eager")] * 2)
    with pytest.raises(RuntimeError, match=fault):
        call(backend="triton")


@pytest.mark.parametrize("make", [m.WeberLoss, partial(m.pooling_weights, kind="cos")])
def test_other_operations_are_checked_too(first_use, monkeypatch, make):
    monkeypatch.setattr(launch, "start", lambda *_, **__: None)
    monkeypatch.setattr(
        launch, "empty", lambda shape, dtype, like: like.new_zeros(shape, dtype=dtype)
    )
    call = (
        (lambda **o: make(**o)(*first_use)) if make is m.WeberLoss else partial(make, first_use[0])
    )
    with pytest.warns(RuntimeWarning, match="differs from eager"):
        torch.testing.assert_close(call(), call(backend="eager"))


@pytest.mark.parametrize(
    ("lack", "remedy"),
    [
        (lambda patch: patch.setitem(sys.modules, "triton", None), "pip install triton"),
        (lambda patch: patch.setattr("triton.__version__", "3.2.0"), "upgrade to torch 2.8"),
        pytest.param(
            lambda patch: patch.setattr(shutil, "which", lambda _: None),
            "install gcc or clang",
            marks=pytest.mark.skipif(sys.platform == "win32", reason="Triton brings its own there"),
        ),
        (lambda patch: patch.setattr(sysconfig, "get_path", lambda _: "nowhere"), "python3-dev"),
    ],
)
def test_the_warning_and_info_name_the_remedy(first_use, monkeypatch, mssim, lack, remedy):
    lack(monkeypatch)
    monkeypatch.setattr(verify, "advice", verify.advice.__wrapped__)
    monkeypatch.setattr(operations, "_forms", {"mssim_torch.kernels.gpu.ssim": "broken"})
    with pytest.warns(RuntimeWarning, match=f"broken.*{remedy}"):
        ssim(*first_use, window_size=3)
    assert remedy in mssim("info").output


def test_windows_is_told_of_its_own_package(monkeypatch):
    monkeypatch.setitem(sys.modules, "triton", None)
    monkeypatch.setattr(sys, "platform", "win32")
    assert "pip install triton-windows" in verify.missing()
