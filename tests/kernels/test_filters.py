"""The eager blur keeps float32's precision, whichever way it runs."""

from functools import partial

import pytest
import torch
from torch._subclasses import FakeTensorMode

from mssim_torch.kernels import filters
from mssim_torch.window import Window, gaussian_taps


@pytest.mark.parametrize("adjoint", [False, True])
@pytest.mark.parametrize("sizes", [(11,), (11, 3), (1, 5), (3, 17, 5)])
def test_convolution_under_autocast_equals_shifts_in_float64(sizes, adjoint):
    window = Window(tuple(gaussian_taps(size, 1.5) for size in sizes), "valid")
    maps = list(torch.rand(3, 2, 2, *[size + 4 for size in sizes]))
    with torch.autocast("cpu", torch.bfloat16):
        got = filters.blur_each(maps, window, adjoint)
    exact = filters.blur_each([each.double() for each in maps], window, adjoint)
    torch.testing.assert_close(list(got), exact, rtol=0, atol=1e-6, check_dtype=False)


@pytest.mark.skipif(not hasattr(torch.backends.mkldnn, "conv"), reason="torch has no such switch")
def test_a_lowered_precision_of_convolutions_is_avoided(request):
    conv = torch.backends.mkldnn.conv
    request.addfinalizer(partial(setattr, conv, "fp32_precision", conv.fp32_precision))
    conv.fp32_precision = "bf16"
    assert not filters._can_convolve(list(torch.rand(4, 1, 1, 16, 16)))


@pytest.mark.skipif(not torch.backends.cuda.is_built(), reason="this torch has no CUDA code")
@pytest.mark.skipif(torch.__version__ < "2.14", reason="an older torch may want a driver for it")
def test_cuda_would_run_its_own_depthwise_kernel(monkeypatch):
    """Torch's own choice, for the arguments that are passed. The others may use TF32."""
    chosen = []

    def choose(images, kernel, *, benchmark, deterministic, cudnn_enabled, allow_tf32, **options):
        with FakeTensorMode(), torch.backends.cudnn.flags(enabled=cudnn_enabled):
            on_gpu = [torch.empty(t.shape, device="cuda") for t in (images, kernel)]
            chosen.append(torch._C._select_conv_backend(*on_gpu, *options.values()).name)
        options.pop("transposed"), options.pop("output_padding")
        return torch.conv2d(images, kernel, **options)

    monkeypatch.setattr(torch, "_convolution", choose)
    monkeypatch.setattr(filters, "_can_convolve", lambda *_: True)
    filters.blur_each(
        list(torch.rand(4, 2, 3, 9, 9, 9, device="meta")), Window(((1 / 3,) * 3,) * 3, "valid")
    )
    assert chosen == ["CudaDepthwise2d"] * 3
