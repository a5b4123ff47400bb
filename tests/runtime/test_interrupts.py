"""Ctrl-C frees nothing that is in use, and spoils no backend."""

import os
import signal
import threading
import time

import pytest
import torch

from mssim_torch import ssim
from mssim_torch.runtime.cpu import launch

on_posix = pytest.mark.skipif(os.name != "posix", reason="Windows lacks these signals")


@on_posix
def test_an_interrupt_is_raised_only_after_every_worker_has_ended(request):
    started, ended = threading.Event(), []

    def slow():
        started.set()
        for _ in range(3):
            time.sleep(0.05)
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        time.sleep(0.05)
        ended.append(True)

    if threading.current_thread() is not threading.main_thread():
        pytest.skip("signals reach the main thread alone")
    # A shell's background jobs start with the signal ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    with pytest.raises(KeyboardInterrupt):
        launch.run_all([started.wait, slow])
    assert ended


def test_pythons_threads_are_kept_and_give_the_same_bits(monkeypatch):
    x, y = torch.rand(2, 4, 1, 100, 100)
    expected = ssim(x, y)
    monkeypatch.setattr(launch, "is_forked", lambda: True)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 4)
    assert ssim(x, y) == expected
    monkeypatch.delattr(threading.Thread, "start")
    assert ssim(x, y) == expected


def test_work_is_done_where_no_thread_can_start(monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(launch, "_pool", launch._Pool())
    monkeypatch.setattr(threading.Thread, "start", refuse)
    done = []
    launch.run_all([lambda: done.append(1), lambda: done.append(2)])
    assert done == [1, 2]


@pytest.mark.skipif(not launch.uses_torchs_threads(), reason="this torch offers no threads")
def test_torchs_library_is_found_outside_its_folder(monkeypatch):
    monkeypatch.setattr(torch, "__file__", "/nowhere/torch/__init__.py")
    assert launch._torch_parallel_for.__wrapped__() is not None


@pytest.mark.slow
@pytest.mark.parametrize("module", ["numba.core.types.scalars", "numba.cpython.slicing"])
def test_ctrl_c_while_numba_is_imported_or_first_compiles(python, tmp_path, module):
    script = f"""
import signal, sys, warnings, pytest, torch, mssim_torch
class Interrupter:
    def find_spec(self, name, *_):
        if name == {module!r}:
            sys.meta_path.remove(self)
            signal.raise_signal(signal.SIGINT)
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.meta_path.insert(0, Interrupter())
x = torch.rand(16, 16)
with pytest.raises(KeyboardInterrupt):
    mssim_torch.weber_distance(x, x)
assert mssim_torch.weber_distance(x, x, backend="numba") == 0
"""
    python("-c", script, NUMBA_CACHE_DIR=str(tmp_path))


@pytest.mark.slow
@on_posix
def test_handlers_installed_from_c_survive_compiling_and_saving(python, tmp_path):
    script = """
import faulthandler, signal, sys, torch, mssim_torch
from mssim_torch.restore import Dictionaries
signal.signal(signal.SIGALRM, lambda *_: sys.exit("the handler beneath was called"))
numbers = signal.SIGTERM, signal.SIGHUP, signal.SIGINT, signal.SIGALRM
for number in numbers:
    faulthandler.register(number, all_threads=False)
mssim_torch.weber_distance(torch.rand(4, 4), torch.rand(4, 4))
Dictionaries.load("tests/released/0.2.0/dictionaries.npz").save(sys.argv[1])
for number in numbers:
    signal.raise_signal(number)
"""
    done = python("-c", script, tmp_path / "saved.npz", NUMBA_CACHE_DIR=str(tmp_path))
    assert done.stderr.count("most recent call first") == 4
    assert list(tmp_path.glob("mssim_torch/*.nbc"))
