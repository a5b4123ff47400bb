"""Parse the PTX of one kernel."""

import re
from typing import NamedTuple


class Instruction(NamedTuple):
    guard: str | None  # a predicate register, perhaps after "!"
    opcode: str
    modifiers: list[str]  # the last is the operands' type
    operands: list[str]


class Kernel(NamedTuple):
    name: str
    parameters: list[tuple[str, int]]  # names and sizes in bytes
    code: list[Instruction]
    labels: dict[str, int]


_OPERAND = re.compile(r"\{[^}]*\}|\[[^\]]*\]|[^,\s]+")
_LABEL = re.compile(r"[{}\s]*([\w$]+):(?!:)")
_STATEMENT = re.compile(r"(?:@(\S+)\s+)?(\S+)\s*(.*)", re.DOTALL)


def parse(text):
    text = re.sub(r"//.*|^\s*\.(loc|pragma)\b.*", "", text, flags=re.MULTILINE)
    head, body = text[text.index(".entry") :].split("{", 1)
    declared = re.findall(r"\.param \.[a-z](\d+)[^,)]*?(\w+_param_\d+)", head)
    code, labels = [], {}
    for statement in re.split(r"\.file|\.section", body)[0].split(";"):
        while label := _LABEL.match(statement):
            labels[label[1]], statement = len(code), statement[label.end() :]
        statement = statement.lstrip("{} \t\n")
        if statement and not statement.startswith("."):
            guard, operation, operands = _STATEMENT.match(statement).groups()
            opcode, *modifiers = operation.split(".")
            code.append(Instruction(guard, opcode, modifiers, _OPERAND.findall(operands)))
    parameters = [(name, int(bits) // 8) for bits, name in declared]
    return Kernel(head.split()[1].partition("(")[0], parameters, code, labels)


def elements(operand):
    """The registers of `{a, b}`, or the one that is given."""
    return re.findall(r"[^{},\s]+", operand)
