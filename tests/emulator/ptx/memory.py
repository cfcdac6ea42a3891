"""Loads, stores and atomics."""

from emulator.ptx.operands import read, write
from emulator.ptx.syntax import Instruction, split_list

# Only shared addresses differ from the host's pointers.
_SPACES = ("global", "shared", "local", "const", "param")
# One thread runs at a time, so hints to caches and the scope of an atomic change nothing.
_HINTS = ("nc", "ca", "cg", "cs", "lu", "cv", "wb", "wt", "volatile", "relaxed", "cta", "gpu", "sys")
_ATOMICS = {
    "add": "old + {0}",
    "and": "old & {0}",
    "or": "old | {0}",
    "xor": "old ^ {0}",
    "min": "old < {0} ? old : {0}",
    "max": "old > {0} ? old : {0}",
    "inc": "old >= {0} ? 0 : old + 1",
    "dec": "old == 0 || old > {0} ? {0} : old - 1",
    "exch": "{0}",
    "cas": "old == {0} ? {1} : old",
}


def _pointer(instruction: Instruction, operand: str, access: str, elements: int = 1) -> str:
    """Return a statement that points `cell` at `[base+offset]`, after the checker has seen the access."""
    base, _, offset = operand.strip("[]").partition("+")
    address = f"{read(base.strip(), 'u64')} + {offset or 0}ll"
    if "shared" in instruction.modifiers:
        address = f"u64(running.shared_base) + u32({address})"
    if "param" not in instruction.modifiers:
        size = elements * instruction.bits // 8
        address = f"checked({address}, {size}, Access::{access}, {instruction.line})"
    return f"auto cell = ({instruction.type}*)({address});"


def load(instruction: Instruction) -> str:
    instruction.allow("v2", "v4", *_SPACES, *_HINTS)
    targets, address = split_list(instruction.operands[0]), instruction.operands[1]
    moves = [write(target, instruction.type, f"cell[{index}]") for index, target in enumerate(targets)]
    return " ".join([_pointer(instruction, address, "read", len(targets)), *moves])


def store(instruction: Instruction) -> str:
    instruction.allow("v2", "v4", *_SPACES, *_HINTS)
    address, sources = instruction.operands[0], split_list(instruction.operands[1])
    moves = [f"cell[{index}] = {read(source, instruction.type)};" for index, source in enumerate(sources)]
    return " ".join([_pointer(instruction, address, "write", len(sources)), *moves])


def atomic(instruction: Instruction) -> str:
    """`atom` gives the old value, and `red` does not."""
    instruction.allow(*_ATOMICS, *_SPACES, *_HINTS)
    target, address, *sources = (
        instruction.operands if instruction.opcode == "atom" else ["_", *instruction.operands]
    )
    new = _ATOMICS[instruction.choice(_ATOMICS)].format(
        *(read(source, instruction.type) for source in sources)
    )
    pointer = _pointer(instruction, address, "atomic")
    return f"{pointer} auto old = *cell; *cell = {new}; {write(target, instruction.type, 'old')}"


def convert_address(instruction: Instruction) -> str:
    instruction.allow("to", *_SPACES)
    target, source = instruction.operands
    address = read(source, instruction.type)
    if "shared" in instruction.modifiers:
        sign = "-" if "to" in instruction.modifiers else "+"
        address += f" {sign} u64(running.shared_base)"
    return write(target, instruction.type, address)


def fence(instruction: Instruction) -> str:
    """Every write is visible at once here."""
    instruction.allow("cta", "gl", "gpu", "sys", "sc", "acq_rel")
    return ""


TRANSLATORS = {
    "ld": load,
    "ldu": load,
    "st": store,
    "atom": atomic,
    "red": atomic,
    "cvta": convert_address,
    "membar": fence,
    "fence": fence,
}
