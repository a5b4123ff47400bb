"""What MPS and CUDA refuse or get wrong. Each rule is from torch's source, docs or bug reports."""

import re
from functools import cache
from importlib import resources

import torch

# The first torch with an MPS kernel, for operators that came after the oldest supported one.
_ON_MPS_SINCE = {
    "_linalg_solve_ex": "2.7",
    "col2im": "2.8",
    "index_copy_": "2.8",
    "_upsample_bicubic2d_aa": "2.8",
    "upsample_trilinear3d": "2.8",
    "avg_pool3d": "2.9",
    "_embedding_bag": "2.10",
    "_embedding_bag_forward_only": "2.10",
}
# `use_deterministic_algorithms` lists these: some raise in that mode, and the rest need it.
_RACING = re.compile(
    r"(reflection|replication)_pad\dd_backward|_?upsample_(?!nearest).*_backward|put_?|histc"
    r"|(adaptive_)?avg_pool3d_backward|_adaptive_avg_pool2d_backward|grid_sampler.*_backward"
    r"|index_add_?|scatter_reduce_?|kthvalue"
)


class Mps:
    has_float64 = False

    def __init__(self, release=torch.__version__):
        """`release` is the torch whose operators it has, if older than the installed one."""
        self.release = torch.torch_version.TorchVersion(release)

    def check(self, function, arguments, made):
        name = function.overloadpacket.__name__
        if any(tensor.dtype == torch.float64 for tensor in made):
            raise TypeError(f"{name} makes a float64 tensor, which this device does not have")
        if self.release < _ON_MPS_SINCE.get(name, "0") or function.__name__ in _not_on_mps():
            raise NotImplementedError(f"aten::{function.__name__} is not implemented for MPS")
        if "convolution" in name and max(made[0].shape) > 2**16:
            raise NotImplementedError("Output channels > 65536 not supported at the MPS device.")
        if "_pad" in name and made[0].dim() > 4:  # pytorch#194922
            raise AssertionError(f"{name} of {made[0].dim()} axes is corrupt for large slices")


@cache
def _not_on_mps():
    """The installed torch's operators that have kernels for single devices, and none for MPS."""
    import yaml

    table = resources.files("torchgen") / "packaged/ATen/native/native_functions.yaml"
    entries = yaml.load(table.read_bytes(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    by_name = {entry["func"].partition("(")[0]: entry for entry in entries}

    def is_missing(entry):
        delegate = by_name.get(entry.get("structured_delegate"), {})
        keys = re.findall(
            r"\w+", " ".join([*entry.get("dispatch", ()), *delegate.get("dispatch", ())])
        )
        return "CPU" in keys and not any(key == "MPS" or "Composite" in key for key in keys)

    return {n if "." in n else f"{n}.default" for n, entry in by_name.items() if is_missing(entry)}


class Cuda:
    """It refuses what would raise in deterministic mode, and what only repeats in that mode."""

    has_float64 = True

    def check(self, function, arguments, made):
        name = function.overloadpacket.__name__
        is_racing = (
            _RACING.fullmatch(name)
            or (name in ("median", "nanmedian") and len(made) == 2)
            or (name == "bincount" and len(arguments) > 1 and arguments[1] is not None)
            or (name.startswith("cumsum") and made[0].is_floating_point())
            or (name.startswith("scatter_add") and _adds_several(*arguments))
        )
        if is_racing:
            raise RuntimeError(f"{name} does not have a deterministic implementation")


def _adds_several(target, axis, index, values):
    """Whether any place gets more than one term that is not 0, so that their order matters."""
    terms = torch.zeros_like(target).scatter_add_(axis, index, (values != 0).to(target.dtype))
    return bool(terms.numel() and terms.max() > 1)
