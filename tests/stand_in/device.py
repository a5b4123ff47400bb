"""A device whose memory is the CPU's, and which counts what would cost time on a GPU."""

import contextlib
from dataclasses import dataclass, field
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only

from mssim_torch.kernels.metal import ssim as form
from mssim_torch.runtime import modes, operations, steps, tensors
from mssim_torch.runtime.gpu import verify
from tests.stand_in.rules import Cuda, Mps

# Autograd accepts this device type in every build of torch.
DEVICE = torch.device("lazy", 0)

_FREE = {"empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided", "_unsafe_view"}
# The host needs these results, or their sizes, before it can go on.
_WAITING = {"_local_scalar_dense", "equal", "nonzero", "masked_select", "bincount", "_unique2"}


@dataclass
class Counts:
    launches: list[str] = field(default_factory=list)
    traffic: int = 0  # bytes, if each launch touches each of its tensors once
    waits: int = 0
    copies: int = 0  # from the host

    def launch(self, name, touched):
        self.launches.append(name)
        self.traffic += sum(min(t.nbytes, t.untyped_storage().nbytes()) for t in touched)


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        tensor = torch.Tensor._make_wrapper_subclass(
            cls, held.shape, held.stride(), held.storage_offset(), dtype=held.dtype, device=DEVICE
        )
        torch._C._set_conj(tensor, held.is_conj())  # or torch would not resolve it for the others
        tensor.held = held
        return tensor

    def tolist(self):
        return self.cpu().tolist()

    # Torch would make the tensors for these two on the device itself, unseen.
    def __getitem__(self, index):
        if isinstance(index, tuple):
            index = tuple(torch.tensor(i).to(DEVICE) if isinstance(i, list) else i for i in index)
        return super().__getitem__(index)

    def new_tensor(self, values):
        return torch.tensor(values, dtype=self.dtype).to(DEVICE)

    @classmethod
    def __torch_dispatch__(cls, function, types, arguments, keywords=None):
        raise RuntimeError("the stand-in device is only there within `stand_in`")


class _Device(TorchDispatchMode):
    def __init__(self, rules, zeroed):
        super().__init__()
        self.rules, self.zeroed, self.counts = rules, zeroed, Counts()

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        keywords, name = dict(keywords or {}), function.overloadpacket.__name__
        given = [leaf for leaf in tree_leaves((arguments, keywords)) if torch.is_tensor(leaf)]
        ours = [tensor.held for tensor in given if isinstance(tensor, OnDevice)]
        asked = keywords.get("device")
        to_device = asked.type == DEVICE.type if asked else bool(ours)
        if not (ours or to_device):
            return function(*arguments, **keywords)
        if name == "copy_":
            to_device = isinstance(arguments[0], OnDevice)
        held, options = tree_map_only(OnDevice, lambda tensor: tensor.held, (arguments, keywords))
        result = function(*held, **{**options, "device": torch.device("cpu")} if asked else options)
        made = [leaf for leaf in tree_leaves(result) if torch.is_tensor(leaf)]
        if to_device:
            self.rules.check(function, held, made)
        if self.zeroed and "empty" in name:
            result.zero_()

        from_host = any(t.dim() > 0 or "copy" in name for t in given if not isinstance(t, OnDevice))
        if from_host and to_device and "copy" not in name and "index" not in name:
            raise RuntimeError(f"{name} was given tensors on both {DEVICE} and the CPU")
        by_mask = name.startswith("index") and any(t.dtype == torch.bool for t in ours[1:])
        self.counts.copies += from_host and to_device
        self.counts.waits += name in _WAITING or by_mask or not to_device
        if to_device and made and not (function.is_view or name in _FREE):
            self.counts.launch(name, ours + made)
        if not to_device:
            return result
        wrapped = tree_map_only(torch.Tensor, OnDevice, result)
        return return_and_correct_aliasing(function, arguments, keywords, wrapped)


@contextlib.contextmanager
def stand_in(triton, zeroed=False, rules=None, metal=False):
    """A device like CUDA's, on which Triton's launches are counted and not run; or like MPS.

    It yields a function that gives the `Counts` of a call. With `zeroed`, the kernels' outputs
    hold zeros, so that torch can use them as indices. `rules` are another device's. With `metal`,
    Metal's launches are counted.
    """
    rules = rules or (Cuda() if triton else Mps())
    device = _Device(rules, zeroed)

    def count(call):
        device.counts = Counts()
        call()
        return device.counts

    def count_launch(kernel, programs, _, arguments, constants, warps=4):
        touched = [leaf.held for leaf in tree_leaves(arguments) if torch.is_tensor(leaf)]
        device.counts.launch(kernel.fn.__name__, touched)

    def count_metal_launch(kernel, groups, *arguments):
        touched = {id(each): each.held for each in arguments if torch.is_tensor(each)}
        device.counts.launch(kernel.function, touched.values())

    with contextlib.ExitStack() as stack:
        # The package must take the stand-in for a real device, and not for a tracer.
        changes = [
            (modes, "has_memory", lambda _: True),
            (modes, "is_watched", modes.is_transformed),
        ]
        changes += [(modes, "_REAL", (*modes._REAL, OnDevice))]
        if rules.has_float64:
            changes += [(tensors, "_WITH_FLOAT64", ("cpu", DEVICE.type))]
        if triton:
            from mssim_torch.runtime.gpu import launch

            changes += [
                (operations, "usual_backend", lambda _: "triton"),
                (verify, "can_run_on", lambda _: True),
                (verify, "on_first_use", lambda *_: None),
                (launch, "start", count_launch),
                (launch, "stream_of", lambda _: 0),
                (launch, "hardware_of", lambda _: launch.Hardware(lanes=32, multiprocessors=84)),
            ]
        if metal:
            kernels = form._Kernels(form._Kernel("sweep", 128), form._Kernel("add_up", 128))
            changes += [
                (operations, "usual_backend", lambda _: "metal"),
                (verify, "is_on_metal", lambda _: True),
                (verify, "on_first_use", lambda *_: None),
                (form, "_compiled", lambda _: kernels),
                (form._Kernel, "launch", count_metal_launch),
            ]
        for change in changes:
            stack.enter_context(mock.patch.object(*change))
        stack.enter_context(device)
        steps.forget()  # they depend on what kind of device this is
        stack.callback(steps.forget)
        yield count
