import os
from importlib.util import find_spec
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

if not torch.cuda.is_available():
    os.environ.setdefault("TRITON_INTERPRET", "1")
collect_ignore_glob = (
    [] if find_spec("triton") else ["mssim_torch/kernels/gpu/*", "tests/test_gpu*"]
)


@pytest.fixture(autouse=True)
def _seed(doctest_namespace):
    doctest_namespace["torch"] = torch
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def data():
    """The folder of public test images; see docs/architecture.md."""
    folder = os.environ.get("MSSIM_TEST_DATA")
    if not folder:
        pytest.skip("MSSIM_TEST_DATA is not set")
    return Path(folder).resolve()
