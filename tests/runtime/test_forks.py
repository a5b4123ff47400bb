"""Forked children finish, whatever their parent had done or was doing."""

import os

import pytest

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not hasattr(os, "fork"), reason="no fork")]

START = """
import multiprocessing, torch
torch.set_num_threads(2)
x, y = torch.rand(2, 3, 80, 80)
def score(backend="numba"):
    import mssim_torch
    return mssim_torch.ssim(x, y, backend=backend).item()
def in_a_child():
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.apply_async(score).get(timeout=120)
"""


@pytest.mark.parametrize("imported", ["import mssim_torch", ""])
def test_after_the_parent_used_only_torchs_threads(python, imported):
    script = f"""
{imported}
torch.rand(2**20).sin()
assert in_a_child() == score()
"""
    python("-c", START + script, OMP_NUM_THREADS="2")


@pytest.mark.parametrize("awaited", ["numba", "mssim_torch.kernels.cpu.ssim.sweep"])
def test_while_another_thread_is_in_its_first_call(python, tmp_path, awaited):
    script = f"""
import sys, threading, time, mssim_torch
threading.Thread(target=score).start()
while {awaited!r} not in sys.modules:
    time.sleep(0.001)
time.sleep({0 if awaited == "numba" else 1})  # importing, or compiling
assert in_a_child() == score()
"""
    python("-c", START + script, **{} if awaited == "numba" else {"NUMBA_CACHE_DIR": str(tmp_path)})


def test_data_loader_workers_after_the_parent_used_it(python):
    script = """
expected = score()
def collate(threads):
    torch.set_num_threads(threads[0])
    return score()
loader = torch.utils.data.DataLoader(
    [1, 1, 2, 2], num_workers=2, collate_fn=collate, multiprocessing_context="fork", timeout=60)
assert list(loader) == [expected] * 4
"""
    python("-c", START + script)
