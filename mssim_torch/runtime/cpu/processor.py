"""The vector unit of the processor that Numba compiles for."""

from llvmlite import binding
from numba import config
from numba.core.codegen import get_host_cpu_features

FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
IS_X86 = binding.get_process_triple().startswith("x86_64")
IS_ARM = binding.get_process_triple().startswith(("aarch64", "arm64"))

VECTOR_BYTES = 64 if "+avx512f" in FEATURES else 32 if "+avx" in FEATURES.split(",") else 16
REGISTERS = 16 if IS_X86 and VECTOR_BYTES < 64 else 32
# How many vectors a long formula works on side by side, so that one's operations fill the time in
# which the other's wait for their inputs. With 16 registers a second one would spill.
ABREAST = REGISTERS // 16

_NAME = config.CPU_NAME or binding.get_host_cpu_name()
# Whether additions run on other units than multiply-adds. So it is on AMD's Zen, and on Intel's
# since Alder Lake, which also brought AVX-VNNI. With AVX-512, Intel's share their units again;
# AMD's do not, but on a Zen 5 the paired blur was no faster, with 4 outputs at once or with 8.
ADDS_APART = VECTOR_BYTES == 32 and (_NAME.startswith("znver") or "+avxvnni" in FEATURES.split(","))
