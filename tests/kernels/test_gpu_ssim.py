"""What is particular to the Triton backend. Without a GPU its kernels run in the interpreter."""

from functools import partial

import pytest
import torch

from mssim_torch import L1SSIMLoss, ssim
from mssim_torch.kernels.gpu.ssim import strips
from mssim_torch.kernels.ssim.spec import Kept
from mssim_torch.runtime.gpu import launch, sums
from mssim_torch.window import Window, gaussian_taps
from tests import reference
from tests.conftest import TRITON, TRITON_DEVICE
from tests.reference import assert_agrees, noisy_pair

only_triton = pytest.mark.parametrize("backend", TRITON, indirect=True)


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
    monkeypatch.setattr(launch, "INTERPRETER", launch.Hardware(lanes, 16, interpreted=True))
    options = {"window_size": window, "padding": padding}
    x, y = backend.put(*noisy_pair(2, 1, *size))
    ours = L1SSIMLoss(0.7, backend="triton", **options)

    def theirs(x, y=y.double().cpu()):  # noqa: B008
        return 0.3 * (x - y).abs().mean() + 0.7 * (1 - reference.ssim(x, y, **options).mean())

    assert_agrees(partial(ours, target=y), theirs, x, tolerance=1e-4)
    assert ours(x, y).item() == pytest.approx(theirs(x.double().cpu()).item(), abs=1e-6)


@pytest.mark.parametrize("shape", [(1, 3, 256, 256), (8, 3, 64, 64), (4, 3, 1080, 1920)])
def test_chunks_fill_the_device_and_no_more(shape):
    window = Window((gaussian_taps(11, 1.5),) * 2, "valid")
    for multiprocessors in (46, 128):
        hardware, resident = launch.Hardware(32, multiprocessors), 8 * multiprocessors
        cut = strips.layout_of(
            torch.Size(shape), window, (Kept(),) * 3, strips.Needs("gradient"), hardware
        ).cut
        assert cut.tasks / (-(-cut.tasks // resident) * resident) > 0.7


@only_triton
def test_a_total_of_more_tasks_than_a_tally_holds(backend, monkeypatch):
    monkeypatch.setattr(sums, "TALLY_PARTS", 2)
    x, y = noisy_pair(3, 1, 4, 9)
    value = ssim(*backend.put(x, y), window_size=3, backend="triton")
    assert value.item() == pytest.approx(
        float(reference.ssim(x, y, window_size=3).mean()), abs=1e-6
    )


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
    x = torch.rand(20, 20, device=TRITON_DEVICE)
    with pytest.raises(ValueError, match="float64"):
        ssim(x.double(), x, backend="triton")
    with pytest.raises(ValueError, match="up to 15 taps"):
        ssim(x, x, window_size=17, backend="triton")
