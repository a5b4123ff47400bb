"""A SIMD vector type for Numba, so that kernels say exactly what runs in registers.

Vectors support `+ - * /`. Memory is a flat array and an index; with `NUMBA_BOUNDSCHECK=1` every
access here is checked, as Numba checks its own.
"""

import operator
from collections.abc import Callable, Iterable
from typing import Any

from llvmlite import binding, ir
from numba import config, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from mssim_torch.runtime.cpu.compiler import helper

FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
_IS_X86 = binding.get_process_triple().startswith("x86_64")
VECTOR_BYTES = 64 if "+avx512f" in FEATURES else 32 if "+avx" in FEATURES.split(",") else 16
REGISTERS = 16 if _IS_X86 and VECTOR_BYTES < 64 else 32
ABREAST = REGISTERS // 16
# How inline assembly asks for a vector register.
_REGISTER = "v" if VECTOR_BYTES == 64 else "x" if _IS_X86 else "w"
_KNOWS_REGISTERS = _IS_X86 or binding.get_process_triple().startswith(("aarch64", "arm64"))
I32, I64 = ir.IntType(32), ir.IntType(64)


class Vector(types.Type):
    """One register's worth, or several that every operation takes in turn."""

    def __init__(self, dtype: Any, registers: int = 1) -> None:
        self.dtype, self.registers = dtype, registers
        self.lanes = registers * VECTOR_BYTES * 8 // dtype.bitwidth
        super().__init__(f"Vector({dtype} x {self.lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _define_operator(function: Callable[..., Any], instruction: str) -> None:
    @type_callable(function)
    def _typer(context: Any) -> Any:
        return lambda a, b: a if isinstance(a, Vector) and a == b else None

    @lower_builtin(function, Vector, Vector)
    def _lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return getattr(builder, instruction)(*args)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define_operator(getattr(operator, _name), _instruction)
    _define_operator(getattr(operator, "i" + _name), _instruction)


def emit_call(builder: Any, name: str, returns: Any, *args: Any) -> Any:
    signature = ir.FunctionType(returns, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), args)


def emit_math(builder: Any, name: str, *args: Any) -> Any:
    """Call the LLVM intrinsic `name` on vectors."""
    return emit_call(builder, f"llvm.{name}.{_suffix(args[0].type)}", args[0].type, *args)


def _suffix(vector: Any) -> str:
    return f"v{vector.count}{vector.element.intrinsic_name}"


def emit_splat(builder: Any, scalar: Any, lanes: int) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, lanes), ir.Undefined)
    first = builder.insert_element(empty, scalar, I32(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(I32, lanes), None))


def emit_pointer(
    context: Any,
    builder: Any,
    array_type: Any,
    array: Any,
    index: Any,
    lanes: int,
    count: Any = None,
) -> Any:
    """A pointer to the vector at `array[index]`, of which `count` lanes will be touched."""
    fields = context.make_array(array_type)(context, builder, array)
    if context.enable_boundscheck:
        end = builder.add(index, I64(lanes) if count is None else count)
        below = builder.icmp_signed("<", index, I64(0))
        with builder.if_then(builder.or_(below, builder.icmp_signed(">", end, fields.nitems))):
            context.call_conv.return_user_exc(builder, IndexError, ("vector is out of bounds",))
    vector = ir.VectorType(context.get_data_type(array_type.dtype), lanes)
    return builder.bitcast(builder.gep(fields.data, [index]), vector.as_pointer())


def emit_in_step(builder: Any, values: list[Any]) -> list[Any]:
    """The same vectors, past a barrier that stops LLVM from finishing one chain before the next."""
    if not _KNOWS_REGISTERS or len(values) <= 1:
        return values
    kinds = [value.type for value in values]
    constraints = ",".join([f"={_REGISTER}"] * len(values) + [str(i) for i in range(len(values))])
    signature = ir.FunctionType(ir.LiteralStructType(kinds), kinds)
    passed = builder.asm(signature, "", constraints, values, side_effect=True)
    return [builder.extract_value(passed, i) for i in range(len(values))]


def emit_prefetch(builder: Any, address: Any) -> None:
    """Ask for a line in the second-level cache. Any address is allowed."""
    pointer = builder.inttoptr(address, cgutils.voidptr_t)
    emit_call(builder, "llvm.prefetch.p0", ir.VoidType(), pointer, I32(0), I32(2), I32(1))


@intrinsic
def prefetch(typing: Any, address: Any) -> Any:
    return types.void(types.int64), lambda context, builder, _, args: emit_prefetch(builder, *args)


@intrinsic
def lanes_of(typing: Any, array: Any) -> Any:
    return types.int64(array), lambda *_: I64(Vector(array.dtype).lanes)


@intrinsic
def array_at(typing: Any, address: Any, size: Any, dtype: Any) -> Any:
    """The flat array of `size` elements at `address`. Unlike `carray`, it needs no runtime."""
    array_type = types.Array(dtype.dtype, 1, "C")

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        array = context.make_array(array_type)(context, builder)
        element = context.get_data_type(array_type.dtype)
        itemsize = I64(context.get_abi_sizeof(element))
        data = builder.inttoptr(args[0], element.as_pointer())
        shape, strides = [args[1]], [itemsize]
        context.populate_array(
            array, data=data, shape=shape, strides=strides, itemsize=itemsize, meminfo=None
        )
        return array._getvalue()

    return array_type(types.int64, types.int64, dtype), emit


@intrinsic
def splat(typing: Any, like: Any, value: Any) -> Any:
    """`value` in every lane of a vector like `like`, which is a vector or an array."""
    vector = like if isinstance(like, Vector) else Vector(like.dtype)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return emit_splat(builder, args[1], vector.lanes)

    return vector(like, like.dtype), emit


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    vector = Vector(array.dtype)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = emit_pointer(context, builder, array, args[0], args[1], vector.lanes)
        return builder.load(pointer, align=1)

    return vector(array, types.int64), emit


@intrinsic
def load_abreast(typing: Any, array: Any, index: Any) -> Any:
    """ABREAST vectors as one, whose long chains of arithmetic then hide each other's latency."""
    vector = Vector(array.dtype, ABREAST)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(
            emit_pointer(context, builder, array, args[0], args[1], vector.lanes), align=1
        )

    return vector(array, types.int64), emit


@intrinsic
def abreast(typing: Any, a: Any) -> Any:
    """ABREAST copies of a vector as one."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return emit_shuffle(builder, args[0], args[0], [*range(a.lanes)] * ABREAST)

    return Vector(a.dtype, ABREAST)(a), emit


@intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        pointer = emit_pointer(context, builder, array, args[0], args[1], value.lanes)
        builder.store(args[2], pointer, align=1)

    return types.void(array, types.int64, Vector(array.dtype, value.registers)), emit


@intrinsic
def fill(typing: Any, array: Any, start: Any, stop: Any, value: Any) -> Any:
    """Store whole vectors, from `start` until `stop` is passed."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        with cgutils.for_range_slice(builder, args[1], args[2], I64(value.lanes)) as (index, _):
            pointer = emit_pointer(context, builder, array, args[0], index, value.lanes)
            builder.store(args[3], pointer, align=1)
            # An empty barrier, or LLVM calls memset for what is mostly a single vector.
            builder.asm(ir.FunctionType(ir.VoidType(), []), "", "", [], side_effect=True)

    return types.void(array, types.int64, types.int64, Vector(array.dtype)), emit


def emit_masked_store(builder: Any, value: Any, pointer: Any, keep: Any) -> None:
    name = f"llvm.masked.store.{_suffix(value.type)}.p0"
    emit_call(builder, name, ir.VoidType(), value, pointer, I32(1), keep)


def _emit_first(context: Any, builder: Any, array: Any, args: Any, whole: Any, part: Any) -> None:
    """Branch to `whole(pointer)` or `part(pointer, mask)`. `args` are (array, index, count)."""
    (memory, start, room), lanes = args, Vector(array.dtype).lanes
    with builder.if_else(builder.icmp_signed(">=", room, I64(lanes)), True) as (fits, overhangs):
        with fits:
            whole(emit_pointer(context, builder, array, memory, start, lanes))
        with overhangs:
            limit = emit_splat(builder, builder.trunc(room, I32), lanes)
            keep = builder.icmp_signed("<", limit.type(list(range(lanes))), limit)
            part(emit_pointer(context, builder, array, memory, start, lanes, room), keep)


@intrinsic
def store_first(typing: Any, array: Any, index: Any, value: Any, count: Any) -> Any:
    """Store the first `count` lanes, or all of them if there are no more."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        _emit_first(
            context,
            builder,
            array,
            (args[0], args[1], args[3]),
            whole=lambda pointer: builder.store(args[2], pointer, align=1),
            part=lambda pointer, keep: emit_masked_store(builder, args[2], pointer, keep),
        )

    return types.void(array, types.int64, Vector(array.dtype), types.int64), emit


@intrinsic
def load_first(typing: Any, array: Any, index: Any, count: Any) -> Any:
    """Load the first `count` lanes, and fill any others with zeros."""
    vector = Vector(array.dtype)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = context.get_value_type(vector)
        slot, name = cgutils.alloca_once(builder, kind), f"llvm.masked.load.{_suffix(kind)}.p0"
        _emit_first(
            context,
            builder,
            array,
            args,
            whole=lambda pointer: builder.store(builder.load(pointer, align=1), slot),
            part=lambda pointer, keep: builder.store(
                emit_call(builder, name, kind, pointer, I32(1), keep, kind(None)), slot
            ),
        )
        return builder.load(slot)

    return vector(array, types.int64, types.int64), emit


def _bits_of(vector: Vector) -> tuple[Any, int, int]:
    """The integer vector type of the same width, the mantissa's bits and the exponent's bias."""
    mantissa, bias = (52, 1023) if vector.dtype.bitwidth == 64 else (23, 127)
    return ir.VectorType(ir.IntType(vector.dtype.bitwidth), vector.lanes), mantissa, bias


@intrinsic
def nearest_exponent(typing: Any, a: Any) -> Any:
    """log2 of positive values, rounded."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits, mantissa, bias = _bits_of(a)
        root_half = ((bias - 1) << mantissa) + round((2**0.5 - 1) * 2**mantissa)
        above = builder.sub(builder.bitcast(args[0], bits), bits([root_half] * a.lanes))
        return builder.sitofp(builder.ashr(above, bits([mantissa] * a.lanes)), args[0].type)

    return a(a), emit


@intrinsic
def power_of_two(typing: Any, a: Any) -> Any:
    """2 to a whole power within the range of normal numbers."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits, mantissa, bias = _bits_of(a)
        biased = builder.add(builder.fptosi(args[0], bits), bits([bias] * a.lanes))
        return builder.bitcast(builder.shl(biased, bits([mantissa] * a.lanes)), args[0].type)

    return a(a), emit


def emit_shuffle(builder: Any, a: Any, b: Any, lanes: Iterable[int]) -> Any:
    """The chosen lanes of `a` followed by `b`."""
    chosen = list(lanes)
    return builder.shuffle_vector(a, b, ir.VectorType(I32, len(chosen))(chosen))


def emit_joined(builder: Any, pieces: list[Any]) -> Any:
    while len(pieces) > 1:
        both = range(2 * pieces[0].type.count)
        pieces = [
            emit_shuffle(builder, pieces[i], pieces[i + 1], both) for i in range(0, len(pieces), 2)
        ]
    return pieces[0]


@intrinsic
def pair_sums(typing: Any, a: Any, b: Any) -> Any:
    """The sums of adjacent lanes: those of `a`, then those of `b`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        even, odd = (
            emit_shuffle(builder, args[0], args[1], range(k, 2 * a.lanes, 2)) for k in (0, 1)
        )
        return builder.fadd(even, odd)

    return a(a, a), emit


@intrinsic
def doubled(typing: Any, a: Any) -> Any:
    """Each lane twice, which makes two vectors."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        halves = (range(a.lanes), range(a.lanes, 2 * a.lanes))
        both = [emit_shuffle(builder, args[0], args[0], (i // 2 for i in half)) for half in halves]
        return context.make_tuple(builder, signature.return_type, both)

    return types.UniTuple(a, 2)(a), emit


@intrinsic
def fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """a · b + c."""
    return a(a, a, a), lambda context, builder, _, args: emit_math(builder, "fmuladd", *args)


@intrinsic
def fnma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """c - a · b."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return emit_math(builder, "fmuladd", builder.fneg(args[0]), args[1], args[2])

    return a(a, a, a), emit


@intrinsic
def absolute(typing: Any, a: Any) -> Any:
    return a(a), lambda context, builder, _, args: emit_math(builder, "fabs", *args)


@intrinsic
def square_root(typing: Any, a: Any) -> Any:
    return a(a), lambda context, builder, _, args: emit_math(builder, "sqrt", *args)


@intrinsic
def add_widened(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """Add a vector's lanes to as many elements of a float64 array."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        pointer = emit_pointer(context, builder, array, args[0], args[1], value.lanes)
        before = builder.load(pointer, align=1)
        wide = args[2] if value.dtype == types.float64 else builder.fpext(args[2], before.type)
        builder.store(builder.fadd(before, wide), pointer, align=1)

    return types.void(array, types.int64, value), emit


@intrinsic
def _rough_inverse_root(typing: Any, a: Any) -> Any:
    """1 / sqrt(a) of float64 to 14 bits at least, several times as fast as to all."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if VECTOR_BYTES == 64:
            parts = [
                emit_shuffle(builder, args[0], args[0], range(k, k + 8))
                for k in range(0, a.lanes, 8)
            ]
            name, every = "llvm.x86.avx512.rsqrt14.pd.512", ir.IntType(8)(-1)
            return emit_joined(
                builder, [emit_call(builder, name, p.type, p, p, every) for p in parts]
            )
        narrow = ir.VectorType(ir.FloatType(), a.lanes)
        root = emit_math(builder, "sqrt", builder.fptrunc(args[0], narrow))
        return builder.fpext(builder.fdiv(narrow([1.0] * a.lanes), root), args[0].type)

    return a(a), emit


@intrinsic
def if_less(typing: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """For each lane, `then` if a < b. A NaN in either gives `otherwise`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", args[0], args[1]), args[2], args[3])

    return a(a, a, a, a), emit


def _emit_across_lanes(builder: Any, values: Any, combine: Callable[[Any, Any], Any]) -> Any:
    """Combine a vector's halves until one lane is left, and return that."""
    lanes = values.type.count
    while lanes > 1:
        lanes //= 2
        low = emit_shuffle(builder, values, values, range(lanes))
        high = emit_shuffle(builder, values, values, range(lanes, 2 * lanes))
        values = combine(low, high)
    return builder.extract_element(values, I32(0))


@intrinsic
def lane_sum(typing: Any, a: Any) -> Any:
    """The sum of the lanes, in float64 and in a fixed order."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = args[0]
        if a.dtype != types.float64:
            values = builder.fpext(values, ir.VectorType(ir.DoubleType(), a.lanes))
        return _emit_across_lanes(builder, values, builder.fadd)

    return types.float64(a), emit


def _lane_extreme(comparison: str) -> Any:
    """An intrinsic for the lane that wins `comparison`, as float64. No lane may be NaN."""

    def extreme(typing: Any, a: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            def winners(first: Any, second: Any) -> Any:
                wins = builder.fcmp_ordered(comparison, first, second)
                return builder.select(wins, first, second)

            winner = _emit_across_lanes(builder, args[0], winners)
            return context.cast(builder, winner, a.dtype, types.float64)

        return types.float64(a), emit

    return intrinsic(extreme)


lane_min = _lane_extreme("<")
lane_max = _lane_extreme(">")


@helper
def at_least(values: Any, least: Any) -> Any:
    """The larger in each lane. A NaN in `values` stays, and one in `least` is passed over."""
    return if_less(values, least, least, values)


@helper
def at_most(values: Any, most: Any) -> Any:
    """The smaller in each lane, with NaN treated as by `at_least`."""
    return if_less(most, values, most, values)


@helper
def refined_inverse_root(values: Any, rough: Any) -> Any:
    """A Newton step, which doubles the digits of 1 / sqrt(values)."""
    return rough * fnma(values * splat(values, 0.5), rough * rough, splat(values, 1.5))


@helper
def inverse_root(values: Any) -> Any:
    """1 / sqrt(values) of float64, to 1e-8."""
    return refined_inverse_root(values, _rough_inverse_root(values))
