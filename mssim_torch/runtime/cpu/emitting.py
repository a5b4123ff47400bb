"""What it takes to write an *intrinsic*: a function whose LLVM code we write ourselves.

Numba calls an intrinsic with the types of its arguments, while it compiles the caller. The
intrinsic answers with its signature and a function that emits its code:

    @intrinsic
    def absolute(_: Typing, a: VectorType) -> Typed:
        def emit(builder: Builder, a: Value) -> Value:
            return emit_math(builder, "fabs", a)

        return typed(a(a), emit)  # Numba writes a signature as result(arguments)
"""

from collections.abc import Callable, Iterable, Sequence
from typing import TypeAlias

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.typing import Context as TypingContext
from numba.core.typing import Signature
from numba.extending import models, register_model

from mssim_torch.runtime.cpu.processor import IS_ARM, IS_X86, VECTOR_BYTES

Builder: TypeAlias = ir.IRBuilder  # appends instructions to the function that is being compiled
Value: TypeAlias = ir.Value  # the result of one
Typing: TypeAlias = TypingContext  # every intrinsic's first argument, which none here needs
Typed: TypeAlias = tuple[Signature, Callable[..., Value | None]]

I1 = ir.IntType(1)
I32 = ir.IntType(32)
I64 = ir.IntType(64)
# How inline assembly asks for a vector register.
_REGISTER = "v" if VECTOR_BYTES == 64 else "x" if IS_X86 else "w"


class VectorType(types.Type):
    """Numba's type of a `Vector`: one register, or several that every operation takes in turn."""

    def __init__(self, dtype: types.Float, registers: int = 1) -> None:
        self.dtype = dtype
        self.registers = registers
        self.lanes = registers * VECTOR_BYTES * 8 // dtype.bitwidth
        super().__init__(f"Vector({dtype} x {self.lanes})")


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, vector: VectorType) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


class Memory:
    """Emits the accesses to a flat array. With `NUMBA_BOUNDSCHECK=1`, each is checked."""

    def __init__(
        self, context: BaseContext, builder: Builder, kind: types.Array, array: Value
    ) -> None:
        self._context = context
        self._builder = builder
        self._fields = context.make_array(kind)(context, builder, array)
        self.element = context.get_data_type(kind.dtype)
        self.lanes = VectorType(kind.dtype).lanes

    def pointer(self, index: Value, lanes: int, touched: Value | None = None) -> Value:
        """To a vector at `index`. If only its first lanes will be touched, say how many."""
        if self._context.enable_boundscheck:
            self._check(index, I64(lanes) if touched is None else touched)
        first = self._builder.gep(self._fields.data, [index])
        return self._builder.bitcast(first, ir.VectorType(self.element, lanes).as_pointer())

    def load(self, index: Value, lanes: int) -> Value:
        return self._builder.load(self.pointer(index, lanes), align=1)

    def store(self, index: Value, vector: Value) -> None:
        self._builder.store(vector, self.pointer(index, vector.type.count), align=1)

    def _check(self, index: Value, count: Value) -> None:
        builder = self._builder
        is_before = builder.icmp_signed("<", index, I64(0))
        is_beyond = builder.icmp_signed(">", builder.add(index, count), self._fields.nitems)
        with builder.if_then(builder.or_(is_before, is_beyond)):
            message = ("vector is out of bounds",)
            self._context.call_conv.return_user_exc(builder, IndexError, message)


def typed(signature: Signature, emit: Callable[..., Value | None]) -> Typed:
    """An intrinsic's answer. `emit` gets a builder, and then the intrinsic's own arguments.

    An array arrives as a `Memory`, a named tuple as that class with a `Value` in each field, and
    anything else as a `Value`.
    """

    def generate(
        context: BaseContext, builder: Builder, _: Signature, values: Sequence[Value]
    ) -> Value | None:
        arguments = []
        for kind, value in zip(signature.args, values, strict=True):
            if isinstance(kind, types.Array):
                value = Memory(context, builder, kind, value)
            elif isinstance(kind, types.BaseNamedTuple):
                value = kind.instance_class(*cgutils.unpack_tuple(builder, value))
            arguments.append(value)
        return emit(builder, *arguments)

    return signature, generate


def emit_call(builder: Builder, name: str, returns: ir.Type, *arguments: Value) -> Value:
    signature = ir.FunctionType(returns, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def emit_math(builder: Builder, name: str, *vectors: Value) -> Value:
    """Call LLVM's own function of that name."""
    kind = vectors[0].type
    return emit_call(builder, f"llvm.{name}.{_suffix(kind)}", kind, *vectors)


def emit_masked_load(builder: Builder, kind: ir.VectorType, pointer: Value, keep: Value) -> Value:
    """The lanes that `keep` marks, and zeros. The others' memory is not touched."""
    name = f"llvm.masked.load.{_suffix(kind)}.p0"
    return emit_call(builder, name, kind, pointer, I32(1), keep, kind(None))


def emit_masked_store(builder: Builder, vector: Value, pointer: Value, keep: Value) -> None:
    name = f"llvm.masked.store.{_suffix(vector.type)}.p0"
    emit_call(builder, name, ir.VoidType(), vector, pointer, I32(1), keep)


def _suffix(kind: ir.VectorType) -> str:
    return f"v{kind.count}{kind.element.intrinsic_name}"


def emit_splat(builder: Builder, scalar: Value, lanes: int) -> Value:
    """The scalar in every lane."""
    empty = ir.Constant(ir.VectorType(scalar.type, lanes), ir.Undefined)
    first = builder.insert_element(empty, scalar, I32(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(I32, lanes), None))


def emit_shuffle(builder: Builder, a: Value, b: Value, lanes: Iterable[int]) -> Value:
    """The chosen lanes of `a` followed by `b`."""
    chosen = list(lanes)
    return builder.shuffle_vector(a, b, ir.VectorType(I32, len(chosen))(chosen))


def emit_joined(builder: Builder, pieces: list[Value]) -> Value:
    """One vector from short ones, whose number is a power of two."""
    while len(pieces) > 1:
        both = range(2 * pieces[0].type.count)
        pairs = zip(pieces[::2], pieces[1::2], strict=True)
        pieces = [emit_shuffle(builder, first, second, both) for first, second in pairs]
    return pieces[0]


def emit_in_step(builder: Builder, vectors: list[Value]) -> list[Value]:
    """The same vectors, past a barrier that stops LLVM from finishing one chain before the next.

    The barrier is empty assembly that claims to change them all.
    """
    if not (IS_X86 or IS_ARM) or len(vectors) <= 1:
        return vectors
    kinds = [vector.type for vector in vectors]
    outputs = [f"={_REGISTER}"] * len(vectors)
    inputs = [str(i) for i in range(len(vectors))]  # each in its output's register
    signature = ir.FunctionType(ir.LiteralStructType(kinds), kinds)
    passed = builder.asm(signature, "", ",".join(outputs + inputs), vectors, side_effect=True)
    return [builder.extract_value(passed, i) for i in range(len(vectors))]


def emit_prefetch(builder: Builder, address: Value) -> None:
    """Ask for a line in the second-level cache. Any address is allowed."""
    pointer = builder.inttoptr(address, cgutils.voidptr_t)
    for_reading = I32(0)
    locality = I32(2)
    is_data = I32(1)
    emit_call(builder, "llvm.prefetch.p0", ir.VoidType(), pointer, for_reading, locality, is_data)
