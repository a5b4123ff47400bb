"""What the Triton kernels compile to.

Compiled ahead of time and read from the binaries; nothing here ran on a GPU. Instructions are those
in the loop over rows, for each pixel that a strip owns: the halo of columns is included, that of
rows is not, and a volume's inner loop over 11 slices counts once. The other
kernels are those of an MS-SSIM, a pooled, a Weber and a masked step, and of the restorers.

For each pixel, a float32 step with one gradient moves 20 bytes: 8 are read, 4 are written, and 8
scale the gradient. Each pixel is read again ten rows later; if that never hits the cache, it is 28.
The halo adds 20 rows to each chunk. Storing three fields for backward would move 44 bytes and take
four times the memory, and computing everything twice would take 660 instructions. The stall counts
in the sm_86 code, without the prefetch, suggest 29 to 36 picoseconds on an RTX 4090 and 52 to 76 on
an A100. Nothing has checked that estimate.
"""

import re
import subprocess
import tempfile
from pathlib import Path
from typing import Any

from triton import knobs

from benchmarks.ahead_of_time import OTHERS, SWEEPS, TARGETS, compile_launches
from benchmarks.harness import Report
from mssim_torch.check.report import Table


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
            text = ""  # Triton's disassembler no longer knows the cards before Turing
            if kernel.metadata.target.arch >= 75:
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
    # Code that lies beyond the kernel's end jumps back too, and is no loop.
    longest = max(
        (loop for loop in loops if not re.search(r"^[^@\n]*(EXIT|s_endpgm)", loop, re.MULTILINE)),
        key=len,
        default="",
    )
    return registers, spilled, re.findall(opcode, longest, re.MULTILINE)


def usage(kernel: Any) -> dict[str, int]:
    registers, spilled, _ = resources(kernel)
    return {"registers": registers, "spilled, B": spilled, "shared, B": kernel.metadata.shared}


def sweep_row(name: str, target: str, kernel: Any) -> dict[str, Any]:
    lanes, opcodes = TARGETS[target].warp_size, resources(kernel)[2]
    (variant,) = kernel.constants
    owned = variant.span - variant.halo
    kinds = {
        "instructions": "",
        "float": r"[FD](FMA|MUL|ADD)|v_(pk_)?(fma|mul|add|sub)\w*_f(32|64)",
        "shuffles": "SHFL|ds_bpermute",
    }
    counts = {
        kind: round(sum(bool(re.match(pattern, each)) for each in opcodes) * lanes / owned)
        for kind, pattern in kinds.items()
    }
    return {"variant": name, "target": target, **usage(kernel), **(counts if opcodes else {})}


def run() -> Report:
    sweeps, worst = [], {}
    for name, call in {**SWEEPS, **OTHERS}.items():
        for target in TARGETS:
            kernels = compile_launches(target, call)
            sweep = kernels.pop("sweep", None)
            sweeps += [sweep_row(name, target, sweep)] if name in SWEEPS else []
            for kernel_name, kernel in kernels.items():
                most = worst.setdefault(kernel_name, {})
                most |= {key: max(value, most.get(key, 0)) for key, value in usage(kernel).items()}
    others = [{"kernel": f"`{name}`", **most} for name, most in worst.items()]
    return Report(
        [
            Table("The sweep, for each thread and pixel", sweeps),
            Table("Other kernels, at most on any target", others),
        ]
    )
