"""What PyInstaller cannot see by reading the package's imports."""

import contextlib
from importlib.metadata import PackageNotFoundError
from pathlib import Path

from PyInstaller.utils.hooks import collect_data_files, copy_metadata

_PACKAGE = Path(__file__).parent.parent


def _module_name(path: Path) -> str:
    parts = path.relative_to(_PACKAGE.parent).with_suffix("").parts
    return ".".join(parts).removesuffix(".__init__")


# Kernels are imported by name. They are listed from their files, since Triton may be missing.
hiddenimports = [_module_name(path) for path in (_PACKAGE / "kernels").rglob("*.py")]
hiddenimports.append("mssim_torch.compat._torchmetrics_classes")
# The upscaler's dictionaries, the weights of the denoisers' networks, and the Metal source.
datas = collect_data_files("mssim_torch", includes=["**/*.npz", "**/*.metal"])
# Triton finds its backends by the entry points in its own metadata, under any of its names.
for _name in ("triton", "triton-windows", "triton-rocm", "pytorch-triton-rocm"):
    with contextlib.suppress(PackageNotFoundError):
        datas += copy_metadata(_name)
# Triton compiles from the source text, and the CPU kernels' cache is named after it.
module_collection_mode = "pyz+py"
