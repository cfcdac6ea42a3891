"""Parse PTX, as NVIDIA's compiler writes it."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field


class UnsupportedPtx(NotImplementedError):
    """The emulator never guesses at what it does not know."""


@dataclass(frozen=True)
class Variable:
    """A declaration in the space `param`, `local`, `shared`, `global` or `const`."""

    space: str
    name: str
    element_type: str
    length: int
    """Zero for dynamic shared memory."""
    initial: str

    @property
    def size(self) -> int:
        return self.length * int(self.element_type[1:]) // 8


@dataclass(frozen=True)
class Registers:
    names: list[str]


@dataclass(frozen=True)
class Label:
    name: str


@dataclass(frozen=True)
class Brace:
    """The start or end of a scope."""

    text: str


@dataclass(frozen=True)
class Instruction:
    """`@%p1 ld.global.f64 %fd1, [%rd2+8]` has a guard, an opcode, a modifier, a type and two operands."""

    line: int
    guard: str | None
    opcode: str
    modifiers: tuple[str, ...]
    types: tuple[str, ...]
    operands: list[str]

    @property
    def type(self) -> str:
        return self.types[-1]

    @property
    def bits(self) -> int:
        return int(self.type[1:])

    def allow(self, *known: str) -> None:
        """Refuse any other modifier, since ignoring it could change the result."""
        if unknown := set(self.modifiers) - set(known):
            raise UnsupportedPtx(f"modifier .{min(unknown)}")

    def choice(self, names) -> str | None:
        """Return the modifier that is among `names`, if there is one."""
        return next((modifier for modifier in self.modifiers if modifier in names), None)

    def __str__(self) -> str:
        return f"{'.'.join([self.opcode, *self.modifiers, *self.types])} {', '.join(self.operands)}"


Statement = Variable | Registers | Label | Brace | Instruction


@dataclass
class Function:
    name: str
    is_kernel: bool
    parameters: list[Variable]
    """Results first."""
    max_threads: int
    body: list[Statement] = field(default_factory=list)


@dataclass
class Module:
    variables: list[Variable] = field(default_factory=list)
    functions: list[Function] = field(default_factory=list)


_TYPE = r"(?:[bsuf](?:8|16|32|64)|pred)"
_IGNORED = re.compile(r"//.*|^[ \t]*\.(?:version|target|address_size|file|loc|pragma)\b.*", re.MULTILINE)
_HEADER = re.compile(
    r"(?:\.\w+\s+)*?\.(?P<kind>entry|func)\s*(?:\((?P<results>[^)]*)\))?\s*(?P<name>[\w$]+)"
    r"\s*(?:\((?P<parameters>[^)]*)\))?(?P<directives>[^{;]*)(?P<end>[{;])"
)
_VARIABLE = re.compile(
    r"(?:\.(?:visible|extern|weak|common)\s+)*\.(?P<space>param|local|shared|global|const)\s+(?:\.align\s+\d+\s+)?"
    rf"\.(?P<type>{_TYPE})\s+(?:\.(?:ptr|global|align\s+\d+)\s+)*(?P<name>[\w$]+)(?:\[(?P<length>\d*)\])?"
    r"(?:\s*=\s*\{?(?P<initial>[^}]*)\}?)?"
)
_STATEMENT = re.compile(r"[{}]|[\w$]+:(?!:)|[^;]+;")
_SPACE = re.compile(r"\s*")


def parse(ptx: str) -> Module:
    module, function, depth = Module(), None, 0
    for line, piece in _pieces(_IGNORED.sub("", ptx)):
        if isinstance(piece, re.Match):
            if piece["end"] == "{":  # Otherwise it only announces a function.
                function, depth = _function(piece), 1
                module.functions.append(function)
        elif depth == 0:
            module.variables.append(_variable(piece))
        else:
            depth += {"{": 1, "}": -1}.get(piece, 0)
            if depth:
                function.body.append(_statement(piece, line))
    return module


def split_list(operand: str) -> list[str]:
    """Return the items of `{a, b}` or `(a, b)`, or a lone operand."""
    return [item.strip() for item in operand.strip("{}()").split(",") if item.strip()]


def _pieces(ptx: str) -> Iterator[tuple[int, re.Match | str]]:
    """Give each function's header, and each statement's text, with its line."""
    position, line = 0, 1
    while (start := _SPACE.match(ptx, position).end()) < len(ptx):
        line += ptx.count("\n", position, start)
        header = _HEADER.match(ptx, start)
        found = header or _STATEMENT.match(ptx, start)
        if not found:
            raise UnsupportedPtx(f"text at line {line}")
        yield line, header or " ".join(found[0].rstrip(";").split())
        position, line = found.end(), line + found[0].count("\n")


def _function(header: re.Match) -> Function:
    parameters = split_list(header["results"] or "") + split_list(header["parameters"] or "")
    max_threads = 1024
    if bounds := re.search(r"\.maxntid\s+(\d+)(?:,\s*(\d+))?(?:,\s*(\d+))?", header["directives"]):
        x, y, z = map(int, bounds.groups("1"))
        max_threads = x * y * z
    return Function(header["name"], header["kind"] == "entry", list(map(_variable, parameters)), max_threads)


def _variable(text: str) -> Variable:
    found = _VARIABLE.fullmatch(text)
    if not found:
        raise UnsupportedPtx(f"declaration {text[:200]}")
    length = 1 if found["length"] is None else int(found["length"] or 0)
    return Variable(found["space"], found["name"], found["type"], length, found["initial"] or "")


def _statement(text: str, line: int) -> Statement:
    if text in ("{", "}"):
        return Brace(text)
    if text.endswith(":"):
        return Label(text[:-1])
    if registers := re.fullmatch(rf"\.reg ?\.{_TYPE} (.*)", text):
        return Registers([name for item in split_list(registers[1]) for name in _register_names(item)])
    if text.startswith("."):
        return _variable(text)
    guard, name, operands = re.fullmatch(r"(?:@(\S+) )?([\w.:]+) ?(.*)", text).groups()
    opcode, *suffixes = name.split(".")
    types = tuple(suffix for suffix in suffixes if re.fullmatch(_TYPE, suffix))
    modifiers = tuple(suffix for suffix in suffixes if suffix not in types)
    operands = [operand.strip() for operand in re.findall(r"\s*(\{[^}]*\}|\([^)]*\)|[^,]+)", operands)]
    return Instruction(line, guard, opcode, modifiers, types, operands)


def _register_names(item: str) -> list[str]:
    """`%r<3>` declares %r0, %r1 and %r2."""
    numbered = re.fullmatch(r"(.*)<(\d+)>", item)
    return [f"{numbered[1]}{index}" for index in range(int(numbered[2]))] if numbered else [item]
