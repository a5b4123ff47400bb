"""`torch.mps.compile_shader` for CPU tensors: g++ compiles the source, and a launch is a process.

Arguments bind as in torch's `csrc/mps/Module.cpp`. It cannot show whether Apple's compiler takes
the source, or how fast that runs.
"""

import atexit
import contextlib
import ctypes
import re
import shutil
import struct
import subprocess
import tempfile
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import torch

from mssim_torch.kernels.metal import ssim as form
from mssim_torch.runtime import steps
from mssim_torch.runtime.gpu import verify

INCLUDE = Path(__file__).with_name("include")
_KERNEL = re.compile(r"kernel void (\w+)\((.*?)\) \{", re.DOTALL)
_BUILT_IN = {
    "threadgroup_position_in_grid": "current_group",
    "threadgroups_per_grid": "groups",
    "thread_position_in_threadgroup": "current_thread",
    "threads_per_threadgroup": "threads",
}


@dataclass
class Metal:
    is_backwards: bool = False  # the order of the groups, and of the threads between two barriers
    most_threads: int = 1024
    flags: tuple[str, ...] = ()
    edit: object = str  # of the source
    sources: list[str] = field(default_factory=list)
    launched: list[str] = field(default_factory=list)
    operations: int = 0  # with the flag -DCOUNTING

    @contextlib.contextmanager
    def in_place_of_mps(self):
        """CPU tensors count as MPS's, so "auto" picks Metal for them."""
        with (
            mock.patch.object(torch.mps, "compile_shader", self.compile_shader, create=True),
            mock.patch.multiple(verify, is_on_metal=lambda _: True, verdicts={}),
            mock.patch.object(form, "_compiled", cache(form._compiled.__wrapped__)),
        ):
            steps.forget()
            yield self
        steps.forget()

    def compile_shader(self, source):
        self.sources.append(source)
        source = self.edit(source)
        program = _program(source, self.flags)
        names = [name for name, _ in _KERNEL.findall(source)]
        return SimpleNamespace(**{n: _Kernel(self, program, n, names.index(n)) for n in names})


class _Kernel:
    def __init__(self, metal, program, name, number):
        self.metal, self.program, self.name, self.number = metal, program, name, number
        self.max_threads_per_threadgroup = metal.most_threads

    def __call__(self, *arguments, threads, group_size):
        assert group_size <= self.max_threads_per_threadgroup
        assert threads % group_size == 0
        self.metal.launched.append(self.name)
        buffers = list(map(_as_bytes, arguments))
        head = self.number, threads // group_size, group_size, self.metal.is_backwards, len(buffers)
        given = b"".join(struct.pack("q", len(each)) + each for each in buffers)
        done = subprocess.run(
            [self.program], input=struct.pack("5q", *head) + given, capture_output=True
        )
        assert done.returncode == 0, done.stderr.decode()
        start = 0
        for argument, before in zip(arguments, buffers, strict=True):
            after = done.stdout[start : start + len(before)]
            start += len(before)
            if after != before:
                ctypes.memmove(argument.data_ptr(), after, len(after))
        self.metal.operations += struct.unpack("q", done.stdout[start:])[0]


def _as_bytes(argument):
    """A tensor from its first element to its last, without its strides; ints as 64 bits."""
    if isinstance(argument, torch.Tensor):
        assert argument.dtype != torch.float64
        last = sum(
            (n - 1) * step for n, step in zip(argument.shape, argument.stride(), strict=True)
        )
        return ctypes.string_at(argument.data_ptr(), (last + 1) * argument.itemsize)
    values = argument if isinstance(argument, list | tuple) else [argument]
    return struct.pack(f"{len(values)}{'q' if isinstance(values[0], int) else 'f'}", *values)


def as_cpp(source):
    """Threadgroup arrays become static ones, which the threads share."""
    return re.sub(r"threadgroup (\w+ \w+\[)", r"static threadgroup \1", source)


def _call(name, parameters):
    """Buffers bind by position, and built-in values by their attribute."""
    arguments = []
    for place, parameter in enumerate(parameters.split(",")):
        if attribute := re.search(r"\[\[(\w+)\]\]", parameter):
            arguments.append(_BUILT_IN[attribute[1]])
        else:
            kind, is_reference = re.match(r"\s*(.*?)(?:\*|(&))", parameter).groups()
            arguments.append(f"{'*' if is_reference else ''}({kind}*)buffers[{place}]")
    return f"{name}({', '.join(arguments)})"


@cache
def _program(source, flags):
    calls = [
        f"if (number == {k}) {_call(*each)};" for k, each in enumerate(_KERNEL.findall(source))
    ]
    whole = f'#include "launch.h"\n{as_cpp(source)}\nvoid run_kernel() {{ {" ".join(calls)} }}'
    folder = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    program = Path(folder, "launch")
    command = ["g++", "-xc++", "-std=c++14", "-w", *flags, f"-I{INCLUDE}", "-o", program, "-"]
    done = subprocess.run(command, input=whole, capture_output=True, text=True)
    if done.returncode:
        raise SyntaxError(done.stderr)
    return program
