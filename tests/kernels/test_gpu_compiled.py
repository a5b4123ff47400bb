"""What the Triton kernels compile to, and what that code computes. No GPU is needed."""

import pytest

from tests.conftest import NO_GPU, needs_driver

pytestmark = pytest.mark.slow


@needs_driver
def test_compiled_code_matches_eager(python):
    python("-m", "tests.stand_in.compiled", **NO_GPU)


@needs_driver
def test_new_sizes_do_not_recompile_and_stray_accesses_are_caught(python):
    script = """
import pytest, torch
from tests.stand_in.driver import Driver
Driver()
from mssim_torch import WeberLoss, ssim
from mssim_torch.runtime.gpu import launch
for shape in [(1, 1, 16, 16), (3, 2, 33, 71)]:
    x = torch.rand(shape)
    for images in (x, x[..., 1:], x.mT):
        assert ssim(images, images, window_size=3, backend="triton") == 1
assert [key[0].__name__ for key in launch._compiled] == ["sweep", "_add_up"]
WeberLoss()(x[1:], x[1:])
view_of = launch.view_of
launch.view_of = lambda t: t if t is None else view_of(t)._replace(row=view_of(t).row + 1)
with pytest.raises(AssertionError, match="out of bounds"):
    WeberLoss()(x, x)
"""
    python("-c", script, **NO_GPU)


@needs_driver
def test_two_threads_that_make_the_first_call(python):
    script = """
import gc, threading, time, torch
from concurrent.futures import ThreadPoolExecutor
from tests.stand_in.driver import Driver
Driver(emulate=False)
from mssim_torch import ssim
from mssim_torch.runtime.gpu import launch
compile_for, compiled, together = launch.compile_for, [], threading.Barrier(2)
def slowly(*arguments):
    compiled.append(arguments[1])
    time.sleep(0.5)
    return compile_for(*arguments)
launch.compile_for = slowly
images = [torch.rand(side, side) for side in (16, 20)]
def first_call(x):
    together.wait()
    ssim(x, x, data_range=1, window_size=3)
with ThreadPoolExecutor(2) as pool:
    list(pool.map(first_call, images))
gc.collect()
for x in images:
    ssim(x, x, data_range=1, window_size=3)
assert len(compiled) == 1
"""
    python("-W", "error::RuntimeWarning", "-c", script, **NO_GPU)


@needs_driver
@pytest.mark.parametrize("capability", [(8, 6), (6, 1)])
def test_one_step_prepares_a_capture(python, capability):
    script = f"""
import pytest, torch
from tests.stand_in.driver import Driver
driver = Driver(capability={capability})
from mssim_torch import SSIMLoss, WeberLoss
x, y = torch.rand(2, 1, 1, 9, 20)
loss = SSIMLoss(window_size=3, backend="triton")
exact = SSIMLoss(window_size=3, backend="eager")(x, y)
torch.testing.assert_close(loss(x.requires_grad_(), y), exact)
with driver.capturing():
    torch.testing.assert_close(loss(x, y), exact)
    assert driver.launched[-1] == "_add_up"
    with pytest.raises(RuntimeError, match="unavailable"):
        WeberLoss(backend="triton")(x, y)
assert WeberLoss(backend="triton")(x, x) == 0  # that refusal was not for good
"""
    python("-c", script, **NO_GPU)


@needs_driver
def test_a_plane_of_more_than_2_to_the_31_pixels(python):
    """Only the last programs run. Each row of the image is one value, so it takes no memory."""
    script = """
import pytest, torch
from tests.stand_in.driver import Driver
driver = Driver()
from mssim_torch import WeberLoss
from mssim_torch.kernels.gpu import weber as gpu
from mssim_torch.kernels.weber import Norm
side = 46341
x = torch.arange(side).float().view(1, 1, side, 1).expand(-1, -1, -1, side)
norm = Norm((0.0,), (1.0,), scale=1.0, p=1.0, floor=1.0)
driver.programs = slice(-2, None)
operands = x, torch.zeros(()).expand_as(x), None, None, None
term = gpu.prepare(*operands, norm=norm, want_x=False, want_y=False)(*operands).term
expected = torch.tensor([1024, side * side % 1024]) * (side - 1.0)
torch.testing.assert_close(term.flatten()[-2:], expected)
driver.programs = None
signal = torch.ones(()).expand(2**31)
with pytest.raises(RuntimeError, match="more than its kernels count"):
    WeberLoss(data_range=1, backend="triton")(signal, signal)
"""
    python("-c", script, **NO_GPU)


@pytest.mark.parametrize("targets", ["sm_61 sm_75 sm_80 sm_86", "sm_90 sm_120 gfx942 gfx1100"])
def test_compiles_ahead_of_time_without_spills(python, targets):
    script = """
import sys
from benchmarks.ahead_of_time import OTHERS, SWEEPS, TARGETS, compile_launches
from benchmarks.gpu_code import resources
calls = {**SWEEPS, **OTHERS}
for target in sys.argv[1:]:  # each gets the plain step and its share of the others
    share = list(calls)[1:][list(TARGETS).index(target) :: len(TARGETS)]
    for name in ["step", *share, *["volume step"] * (target == "gfx1100")]:
        for kernel_name, kernel in compile_launches(target, calls[name]).items():
            # The reduction is one program, and may save a register around a float64 division.
            most = 16 * (kernel_name == "_reduce")
            # Five moments in float64 do not quite fit: see docs/gpu.md.
            most += 150 * ("float64" in name)
            assert resources(kernel)[1] <= most, (target, name)
            assert kernel.metadata.shared <= 48 * 1024, (target, name)
"""
    python("-c", script, *targets.split(), **NO_GPU)
