"""Triton's real compiler and launcher over a stand-in libcuda, with CPU tensors as GPU memory.

It changes the process for good, and so needs one of its own, without `TRITON_INTERPRET`.
"""

import atexit
import contextlib
import ctypes
import os
import shutil
import subprocess
import tempfile
import threading
from pathlib import Path
from unittest import mock

import torch
from torch.utils._pytree import tree_leaves

from tests.stand_in import emulator, ptx

_Callback = ctypes.CFUNCTYPE(None, ctypes.c_uint, ctypes.c_uint, ctypes.POINTER(ctypes.c_void_p))


class Driver:
    """Makes Triton launch on CPU tensors. Without `emulate`, launches do nothing."""

    def __init__(self, emulate=True, multiprocessors=2, capability=(8, 6)):
        self.programs = None  # a slice of each grid, to run only those
        self.launched = []  # the kernels' names
        self._running = self._failure = None
        self._one_at_a_time = threading.Lock()
        self._callback = _Callback(self._on_launch) if emulate else None
        self._library = _load_library()
        self._library.stand_in_configure(self._callback, multiprocessors)

        import triton
        from triton.backends.nvidia.driver import CudaDriver

        from mssim_torch.runtime import operations, steps
        from mssim_torch.runtime.gpu import verify

        driver = CudaDriver()
        driver.get_current_device, driver.get_current_stream = lambda: 0, lambda device: 0
        driver.get_device_capability = lambda device=0: capability
        if emulate:
            driver.launcher_cls = self._watched(driver.launcher_cls)
        else:  # nothing is computed, so nothing can be checked
            verify._fault = lambda *_: None
        triton.runtime.driver.set_active(driver)
        operations.usual_backend, verify.can_run_on = lambda _: "triton", lambda _: True
        steps.forget()

    @contextlib.contextmanager
    def capturing(self):
        """As during a graph's capture, except that launches run."""
        self._library.stand_in_capture(1)
        try:
            with mock.patch("mssim_torch.runtime.modes.is_capturing", return_value=True):
                yield
        finally:
            self._library.stand_in_capture(0)

    def _watched(self, launcher_class):
        from triton.runtime.cache import get_cache_manager

        def make_launcher(source, metadata):
            launcher = launcher_class(source, metadata)
            text = Path(get_cache_manager(metadata.hash).get_file(f"{metadata.name}.ptx"))
            kernel = ptx.parse(text.read_text())

            def launch(*arguments):
                tensors = [leaf for leaf in tree_leaves(arguments) if torch.is_tensor(leaf)]
                with self._one_at_a_time:  # as on one stream
                    self._running = kernel, metadata.shared, [_span(tensor) for tensor in tensors]
                    launcher(*arguments)
                    failure, self._failure = self._failure, None
                if failure:
                    raise failure

            return launch

        return make_launcher

    def _on_launch(self, programs, threads, pointers):
        kernel, shared_bytes, spans = self._running
        self.launched.append(kernel.name)
        values = {
            name: int.from_bytes(ctypes.string_at(pointers[i], size), "little")
            for i, (name, size) in enumerate(kernel.parameters)
        }
        try:
            emulator.Grid(programs, threads, values, shared_bytes, spans, self.programs).run(kernel)
        except Exception as error:  # it cannot cross the C launcher
            self._failure = error


def _span(tensor):
    """The addresses from a tensor's first element to beyond its last."""
    last = sum(
        (size - 1) * stride for size, stride in zip(tensor.shape, tensor.stride(), strict=True)
    )
    return tensor.data_ptr(), tensor.data_ptr() + (last + 1) * tensor.itemsize


def _load_library():
    folder = Path(tempfile.mkdtemp())
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    source, library = Path(__file__).with_name("libcuda.c"), folder / "libcuda.so.1"
    subprocess.run(
        ["gcc", "-shared", "-fPIC", "-Wl,-soname,libcuda.so.1", "-o", library, source], check=True
    )
    (folder / "libcuda.so").symlink_to(library)
    os.environ["TRITON_LIBCUDA_PATH"] = str(folder)
    return ctypes.CDLL(str(library), ctypes.RTLD_GLOBAL)  # later loads of that name find this one
