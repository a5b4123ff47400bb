"""What the Triton sweep compiles to.

Compiled ahead of time and read from the binaries; nothing here ran on a GPU. Instructions are those
in the loop over rows, for each pixel that a strip owns: the halo of columns is included, that of
rows is not, and a volume's inner loop over 11 slices counts once.
"""

import re
import subprocess
import tempfile
from pathlib import Path
from typing import Any

from triton import knobs

from benchmarks.ahead_of_time import TARGETS, VARIANTS, compile_variant
from benchmarks.harness import Report, Table
from mssim_torch.kernels.gpu.launch import strip_columns


def resources(kernel: Any) -> tuple[int, int, list[str]]:
    """Registers, spilled bytes, and the opcodes of the longest loop."""
    if "amdgcn" in kernel.asm:
        text = kernel.asm["amdgcn"]
        registers, spilled = (
            int(re.findall(rf"\.{key}:\s+(\d+)", text)[0])
            for key in ("vgpr_count", "private_segment_fixed_size")
        )
        opcode = r"^\s+((?:[vs]|ds|global|buffer)_\w+)"
    else:
        with tempfile.TemporaryDirectory() as folder:
            binary = Path(folder) / "kernel.cubin"
            binary.write_bytes(kernel.asm["cubin"])
            usage = subprocess.check_output(
                [knobs.nvidia.cuobjdump.path, "-res-usage", binary], text=True
            )
            text = subprocess.check_output(
                [knobs.nvidia.nvdisasm.path, "-c", binary], text=True, stderr=subprocess.DEVNULL
            )
        registers, spilled = (
            int(re.findall(rf"{key}:(\d+)", usage)[0]) for key in ("REG", "STACK")
        )
        opcode = r"/\*[0-9a-f]{4,}\*/\s+(?:@\S+\s+)?([A-Z]\w*)"
    labels = re.finditer(r"^(\.L\w+):", text, re.MULTILINE)
    loops = [
        text[label.end() : label.end() + jump.end()]
        for label in labels
        for jump in re.finditer(rf"(BRA|branch).*{re.escape(label[1])}\b", text[label.end() :])
    ]
    return registers, spilled, re.findall(opcode, max(loops, key=len, default=""), re.MULTILINE)


def run() -> Report:
    rows = []
    for name, variant in VARIANTS.items():
        taps = variant.get("window_size", 11)
        halo = taps - 1 if variant.get("gradient", True) else 0
        for target, gpu in TARGETS.items():
            kernel = compile_variant(target, **variant)["sweep"]
            registers, spilled, opcodes = resources(kernel)
            owned = strip_columns(gpu.warp_size, taps) - halo
            kinds = {
                "instructions": "",
                "float": r"F(FMA|MUL|ADD)|v_(pk_)?(fma|mul|add|sub)\w*_f32",
                "shuffles": "SHFL|ds_bpermute",
            }
            counts = {
                kind: round(sum(bool(re.match(p, o)) for o in opcodes) * gpu.warp_size / owned)
                for kind, p in kinds.items()
            }
            usage = {
                "registers": registers,
                "spilled, B": spilled,
                "shared, B": kernel.metadata.shared,
            }
            rows.append({"variant": name, "target": target, **usage, **counts})
    return Report([Table("For each thread and pixel", rows)])
