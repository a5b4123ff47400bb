"""PTX's types, and those of its instructions that work on registers alone.

An instruction or modifier that is not written here is an error. Approximate ones are exact.
"""

import operator

import numpy as np

_SIZES = {"pred": 1, "bf16": 2}
_ROUNDINGS = {"rni": np.rint, "rzi": np.trunc, "rmi": np.floor, "rpi": np.ceil}
_HARMLESS = {"rn", "ftz", "approx", "full", "lo", "to", "global"}


def size_of(kind):
    return _SIZES.get(kind) or int(kind[1:]) // 8


def _dtype(kind):
    return np.dtype({"s": "i", "f": "f"}.get(kind[0], "u") + str(size_of(kind)))


def from_bits(bits, kind):
    if kind == "pred":
        return (bits & np.uint64(1)).astype(bool)
    if kind == "bf16":
        return (bits.astype(np.uint32) << np.uint32(16)).view(np.float32)
    return bits.astype(f"u{size_of(kind)}").view(_dtype(kind))


def to_bits(values, kind):
    """Signed values are extended, as a load into a wider register does."""
    if kind == "bf16":
        bits = values.astype(np.float32).view(np.uint32).astype(np.uint64)
        return (bits + np.uint64(0x7FFF) + (bits >> np.uint64(16) & np.uint64(1))) >> np.uint64(16)
    values = values.astype(_dtype(kind))
    return (values.view(f"u{size_of(kind)}") if kind[0] == "f" else values).astype(np.uint64)


def _quotient(a, b):
    return a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b


def _fused(a, b, c):
    wide = np.float64 if a.dtype == np.float32 else np.longdouble
    return a.astype(wide) * b + c


_PLAIN = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "mad": lambda a, b, c: a * b + c,
    "fma": _fused,
    "div": _quotient,
    "rem": np.fmod,
    "rcp": np.reciprocal,
    "sqrt": np.sqrt,
    "rsqrt": lambda a: 1 / np.sqrt(a),
    "ex2": np.exp2,
    "lg2": np.log2,
    "abs": np.abs,
    "neg": operator.neg,
    "min": np.fmin,
    "max": np.fmax,
    "and": operator.and_,
    "or": operator.or_,
    "xor": operator.xor,
    "not": operator.invert,
    "cvta": lambda a: a,
}


def compute(opcode, modifiers, sources, read):
    """An instruction's result and its type. `read(operand, kind)` gives each thread's value."""
    *options, kind = modifiers
    options = [option for option in options if option not in _HARMLESS or opcode == "setp"]
    if opcode in _SPECIAL:
        return _SPECIAL[opcode](options, kind, sources, read)
    if options in (["wide"], ["hi"]):
        return _long_product(options, kind, sources, read)
    if options or opcode not in _PLAIN:
        raise NotImplementedError(".".join([opcode, *modifiers]))
    return _PLAIN[opcode](*[read(source, kind) for source in sources]), kind


def _long_product(options, kind, sources, read):
    """`mul` and `mad` with all the product's bits, or the upper half of them."""
    (part,), bits = options, 8 * size_of(kind)
    wide = np.int64 if kind[0] == "s" else np.uint64
    a, b = (read(source, kind).astype(object if bits == 64 else wide) for source in sources[:2])
    values, kind = {"wide": (a * b, f"{kind[0]}{2 * bits}"), "hi": (a * b >> bits, kind)}[part]
    return sum((read(source, kind) for source in sources[2:]), values.astype(_dtype(kind))), kind


def _convert(options, kind, sources, read):
    *options, target = options
    if target.endswith("x2"):  # two halves in one register
        high, low = (to_bits(read(source, kind), target[:-2]) for source in sources)
        return high << np.uint64(16) | low, "b32"
    values = read(sources[0], kind)
    for option in options:
        values = _ROUNDINGS[option](values)
    return values, target


def _compare(options, kind, sources, read):
    name = {"lo": "lt", "ls": "le", "hi": "gt", "hs": "ge"}.get(options[0], options[0])
    a, b = (read(source, kind) for source in sources)
    unordered = (a != a) | (b != b)
    if name in ("nan", "num"):
        return unordered == (name == "nan"), "pred"
    return np.where(unordered, name.endswith("u"), getattr(operator, name[:2])(a, b)), "pred"


def _select(options, kind, sources, read):
    return np.where(read(sources[2], "pred"), read(sources[0], kind), read(sources[1], kind)), kind


def _shift(direction):
    def shift(options, kind, sources, read):
        values = read(sources[0], kind)
        return direction(values, read(sources[1], "u32").astype(values.dtype)), kind

    return shift


def _extract_field(options, kind, sources, read):
    start, length, bits = int(sources[1]), int(sources[2]), 8 * size_of(kind)
    return read(sources[0], kind) << bits - start - length >> bits - length, kind


def _permute_bytes(options, kind, sources, read):
    low, high, choices = (read(source, "u32").astype(np.int64) for source in sources)
    result = 0
    for place in range(4):
        choice = choices >> 4 * place & 15
        byte = (low | high << 32) >> 8 * (choice & 7) & 255
        result |= np.where(choice < 8, byte, (byte >> 7) * 255) << 8 * place
    return result, kind


_SPECIAL = {
    "cvt": _convert,
    "setp": _compare,
    "selp": _select,
    "shl": _shift(operator.lshift),
    "shr": _shift(operator.rshift),
    "bfe": _extract_field,
    "prmt": _permute_bytes,
}
