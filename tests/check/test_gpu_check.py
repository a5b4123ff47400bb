"""The check's cases and trials on a GPU, and as far as they can run, on the stand-in driver."""

import pytest
import torch

from mssim_torch.check import accuracy, trials
from mssim_torch.check.cases import all_cases
from tests.conftest import NO_GPU, ON_GPU, needs_driver

CASES = all_cases()


class TestOnAGpu:
    pytestmark = ON_GPU
    device = torch.device("cuda", 0)

    @pytest.mark.parametrize("name", CASES)
    @pytest.mark.parametrize("on", ["triton", "eager"])
    def test_case(self, name, on):
        case = CASES[name]
        if not accuracy.is_covered(case, on, self.device):
            pytest.skip(f"{on} does not take it")
        outcome = accuracy.outcome(case, on, self.device, accuracy.exact_results(case))
        assert outcome.is_right, outcome.error

    @pytest.mark.parametrize("name", trials.TRIALS)
    def test_trial(self, name):
        if obstacle := trials.obstacle(name, self.device):
            pytest.skip(obstacle)
        assert trials.in_own_process(name, self.device) is None


@pytest.mark.slow
@needs_driver
def test_the_trials_on_compiled_kernels(python):
    """The stand-in has one stream and one device, and replays a graph by running it again."""
    script = """
import torch
from tests.stand_in.driver import Driver
driver, cpu = Driver(), torch.device("cpu")
from mssim_torch.check import trials
def captured(step):
    with driver.capturing():
        results = step()
    return results, lambda: [old.copy_(new) for old, new in zip(results, step())]
trials.SHAPE, trials.STEPS = (1, 1, 23, 24), 2
trials._captured, trials._another_gpu = captured, lambda device: device
for name in ("two threads", "two streams", "second GPU", "graph capture"):
    driver.launched.clear()
    trials.TRIALS[name](cpu)
    assert "sweep" in driver.launched
"""
    python("-W", "error::RuntimeWarning", "-c", script, **NO_GPU)


@pytest.mark.slow
@needs_driver
def test_a_compiled_kernel_that_is_wrong_only_on_larger_images(python):
    """Its check on first use passes, since that takes a small image."""
    script = """
import torch
from tests.stand_in.driver import Driver
Driver()
from mssim_torch.check import accuracy, cases
from mssim_torch.kernels.gpu import ssim as gpu
from mssim_torch.runtime import steps
accuracy.all_cases = lambda: {"step": cases.kernel_cases()["step"]}
check = lambda: accuracy.check(torch.device("cpu"), ["triton", "eager"]).failures
assert check() == []
layout_of = gpu.layout_of
def without_the_last_program(shape, **rest):
    layout = layout_of(shape=shape, **rest)
    return layout._replace(programs=layout.programs - (shape[2] > 40))
gpu.layout_of = without_the_last_program
steps.forget()
(failure,) = check()
assert failure.startswith("step, on triton: wrong by"), failure
"""
    python("-c", script, **NO_GPU)
