"""What is particular to the Triton backend. Without a GPU its kernels run in the interpreter."""

import warnings
from functools import partial

import pytest
import torch

from mssim_torch import L1SSIMLoss, SSIMLoss, ssim, ssim_value_and_grad
from mssim_torch.kernels import backends
from mssim_torch.kernels.gpu import launch, verify
from tests import reference
from tests.conftest import ON_GPU, TRITON
from tests.reference import assert_agrees, noisy_pair

only_triton = pytest.mark.parametrize("backend", TRITON, indirect=True)
DEVICE = "cpu" if launch.INTERPRETED else "cuda"


@only_triton
@pytest.mark.parametrize(
    ("lanes", "size", "window", "padding"),
    [
        (32, (7, 55), (3, 11), "valid"),
        (32, (6, 99), (1, 11), "reflect"),
        (32, (9, 123), (3, 3), "zeros"),
        (32, (15, 37), (15, 15), "valid"),
        (64, (13, 62), (3, 3), "replicate"),
        (64, (5, 65), (5, 1), "valid"),
        (32, (4, 7, 63), (3, 3, 3), "zeros"),
    ],
)
def test_edges_of_strips_and_chunks(backend, monkeypatch, lanes, size, window, padding):
    monkeypatch.setattr(launch, "INTERPRETED_LANES", lanes)
    monkeypatch.setattr(launch, "CHUNK_ROWS", 15 if 15 in window else 6)
    options = {"window_size": window, "padding": padding}
    x, y = backend.put(*noisy_pair(2, 1, *size))
    ours = L1SSIMLoss(0.7, backend="triton", **options)

    def theirs(x, y=y.double().cpu()):  # noqa: B008
        return 0.3 * (x - y).abs().mean() + 0.7 * (1 - reference.ssim(x, y, **options).mean())

    assert_agrees(partial(ours, target=y), theirs, x, tolerance=1e-4)
    assert ours(x, y).item() == pytest.approx(theirs(x.double().cpu()).item(), abs=1e-6)


@only_triton
def test_batches_beyond_the_grid_are_split(backend, monkeypatch):
    monkeypatch.setattr(launch, "MOST_PIXELS", 50)
    x, y = backend.put(*noisy_pair(3, 1, 4, 9))
    for reduction in ("mean", "none"):
        options = {"window_size": 3, "data_range": [1, 2, 3], "reduction": reduction}
        expected = ssim_value_and_grad(x, y, backend="eager", **options)
        torch.testing.assert_close(ssim_value_and_grad(x, y, backend="triton", **options), expected)


@only_triton
def test_offsets_beyond_32_bits(backend):
    storage = torch.empty(
        2**31 + 2**16, dtype=torch.uint8, device=backend.device
    )  # mostly untouched
    x = storage.as_strided((3, 8), (2**30 + 8, 1)).copy_(torch.randint(256, (3, 8)))
    y = x.flip(1)
    value = ssim(x, y, window_size=3, backend="triton")
    torch.testing.assert_close(value, ssim(x, y, window_size=3, backend="eager"))


def test_what_it_does_not_cover_raises():
    x = torch.rand(20, 20, device=DEVICE)
    with pytest.raises(ValueError, match="float64"):
        ssim(x.double(), x, backend="triton")
    with pytest.raises(ValueError, match="up to 15 taps"):
        ssim(x, x, window_size=17, backend="triton")


@pytest.fixture
def first_use(monkeypatch):
    """A process in which "auto" picks Triton and no variant has been checked."""
    monkeypatch.setattr(verify, "verdicts", {})
    monkeypatch.setattr(backends, "_warned", set())
    monkeypatch.setattr(backends, "_usual_backend", lambda _: "triton")
    return [t.to(DEVICE) for t in noisy_pair(1, 1, 4, 8, dtype=torch.float32)]


def test_each_variant_is_checked_once(first_use):
    state = torch.get_rng_state()
    for width in (8, 7):
        x, y = (t[..., :width] for t in first_use)
        ssim_value_and_grad(x, y, window_size=3)
    assert list(verify.verdicts.values()) == [None]
    ssim(x.half(), y, window_size=3, mask=x > 0, data_range=[1])
    assert list(verify.verdicts.values()) == [None, None]
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("fault", ["differs", "did not compile", "No module"])
def test_auto_warns_once_and_uses_eager(first_use, monkeypatch, fault):
    def refuse(*_, **__):
        raise OSError("no C compiler")

    if fault == "differs":
        monkeypatch.setattr(launch, "fold", lambda padded, _: padded[..., 1:-1, 1:-1])
    elif fault == "did not compile":
        monkeypatch.setattr(launch, "start", refuse)
    else:
        monkeypatch.setattr(backends, "_import", lambda _: "No module named 'triton'")
    call = partial(ssim_value_and_grad, *first_use, window_size=3, padding="reflect")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = [call(), call()]
    assert [fault in str(w.message) for w in caught if "eager" in str(w.message)] == [True]
    torch.testing.assert_close(results, [call(backend="eager")] * 2)
    with pytest.raises(RuntimeError, match=fault):
        call(backend="triton")


@pytest.mark.parametrize("target", ["sm_80", "sm_90", "sm_120", "gfx942"])
def test_compiles_ahead_of_time_without_spills(python, target):
    script = f"""
from benchmarks.ahead_of_time import TARGETS, VARIANTS, compile_variant
from benchmarks.gpu_code import resources
# Every target gets the two main variants and its share of the others.
others = list(VARIANTS)[1:-1][list(TARGETS).index("{target}")::len(TARGETS)]
for name in ["step", "volume step", *others]:
    for kernel in compile_variant("{target}", **VARIANTS[name]).values():
        assert resources(kernel)[1] == 0, name
        assert kernel.metadata.shared <= 48 * 1024, name
"""
    python("-c", script, TRITON_INTERPRET="0")


def test_a_new_size_does_not_recompile(python):
    script = """
import torch
from unittest import mock
from triton.compiler import make_backend
from triton.runtime.jit import create_function_from_signature
from benchmarks.ahead_of_time import TARGETS
from mssim_torch.functional.options import Options
from mssim_torch.functional.problem import prepare
from mssim_torch.kernels.gpu import launch
keys, target = set(), make_backend(TARGETS["sm_80"])
def bind(kernel, _, *values, **constants):
    binder = create_function_from_signature(kernel.signature, kernel.params, target)
    keys.add(str(binder(*values, **constants)[1]))
for shape in [(1, 1, 16, 16), (3, 2, 33, 71), (1, 3, 256, 512)]:
    x = torch.zeros(shape)
    for images in (x, x[..., 1:], x.mT):
        problem = prepare(images, images, Options())
        with mock.patch.object(launch, "start", bind):
            launch.run(problem.operands(), problem.plan, True, False)
assert len(keys) == 2, keys
"""
    python("-c", script, TRITON_INTERPRET="0")


class TestOnAGpu:
    pytestmark = ON_GPU

    def test_large_images_agree_and_repeat_exactly(self):
        x, y = (t.cuda() for t in noisy_pair(3, 3, 1080, 1920, dtype=torch.float32))
        first, second = (ssim_value_and_grad(x, y, backend="triton") for _ in range(2))
        torch.testing.assert_close(first, second, rtol=0, atol=0)
        value, gradient = ssim_value_and_grad(x.double(), y.double())
        assert abs(first[0] - value) < 1e-6
        assert (first[1] - gradient).norm() < 1e-4 * gradient.norm()

    def test_a_step_is_captured_in_a_graph(self):
        x, y = torch.rand(2, 4, 3, 64, 64, device="cuda")
        loss, stream, graph = (
            SSIMLoss(backend="triton"),
            torch.cuda.Stream(),
            torch.cuda.CUDAGraph(),
        )
        stream.wait_stream(torch.cuda.current_stream())
        with torch.cuda.stream(stream):
            torch.autograd.grad(loss(x.requires_grad_(), y), x)
        torch.cuda.current_stream().wait_stream(stream)
        with torch.cuda.graph(graph):
            (gradient,) = torch.autograd.grad(loss(x, y), x)
        y.uniform_()
        graph.replay()
        torch.testing.assert_close(gradient, -ssim_value_and_grad(x, y)[1])
