"""Whether the installed Triton is one that the kernels support, told without importing it."""

from importlib.metadata import PackageNotFoundError, version

from packaging.version import Version

from mssim_torch.runtime.gpu.verify import OLDEST_TRITON


def _is_supported(package):
    try:
        return Version(version(package)).release >= OLDEST_TRITON
    except PackageNotFoundError:
        return False


HAS_TRITON = any(map(_is_supported, ("triton", "triton-windows", "triton-rocm")))
