import os
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, Phase, settings

from mssim_torch.runtime import steps
from tests.triton_version import HAS_TRITON

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    phases=[Phase.generate],  # the cases are small already, and shrinking may recompile
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

if "PYTEST_XDIST_WORKER" in os.environ:  # the workers share the cores
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)
if not torch.cuda.is_available():
    os.environ.setdefault("TRITON_INTERPRET", "1")
collect_ignore_glob = [] if HAS_TRITON else ["*/gpu/*", "*/test_gpu*"]


@pytest.fixture(autouse=True)
def _seed(doctest_namespace):
    doctest_namespace["torch"] = torch
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def _no_planned_steps():
    """Some tests change the hardware or the usual backend, on which those depend."""
    steps.forget()


@pytest.fixture(scope="session")
def data():
    """The folder of public test images; see "Test data" in CONTRIBUTING.md."""
    folder = os.environ.get("MSSIM_TEST_DATA")
    if not folder:
        pytest.skip("MSSIM_TEST_DATA is not set")
    return Path(folder).resolve()
