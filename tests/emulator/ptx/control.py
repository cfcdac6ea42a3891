"""Branches and calls, and the instructions at which threads wait for each other."""

from emulator.ptx.operands import identifier, read, write
from emulator.ptx.syntax import Instruction, UnsupportedPtx, split_list

_BLOCK_VOTES = {"popc": "{0}", "and": "{0} == running.ntid.count()", "or": "{0} > 0"}
_WARP_VOTES = {
    "ballot": "lanes_with(group, 1)",
    "any": "lanes_with(group, 1) != 0",
    "all": "lanes_with(group, 0) == 0",
    "uni": "lanes_with(group, 0) == 0 || lanes_with(group, 1) == 0",
}


def branch(instruction: Instruction) -> str:
    instruction.allow("uni")
    return f"goto {identifier(instruction.operands[0])};"


def call(instruction: Instruction) -> str:
    """A function takes the addresses of its results and its arguments, as one list."""
    instruction.allow("uni")
    lists = [operand for operand in instruction.operands if operand.startswith("(")]
    (function,) = [operand for operand in instruction.operands if operand not in lists]
    addresses = [f"(char*){identifier(name)}" for names in lists for name in split_list(names)]
    return f"char* passed[] = {{{', '.join(addresses)}}}; {identifier(function)}(passed);"


def barrier(instruction: Instruction) -> str:
    operands, line = instruction.operands, instruction.line
    if "warp" in instruction.modifiers:
        instruction.allow("warp", "sync")
        return f"sync_warp({read(operands[0], 'u32')}, {line});"
    instruction.allow("cta", "sync", "aligned", "red", *_BLOCK_VOTES)
    vote = instruction.choice(_BLOCK_VOTES)
    if len(operands) != (3 if vote else 1):
        raise UnsupportedPtx("barrier for part of a block")
    if vote is None:
        return f"sync_block(false, {line});"
    count = f"sync_block({read(operands[2], 'pred')}, {line})"
    return write(operands[0], instruction.type, _BLOCK_VOTES[vote].format(count))


def shuffle(instruction: Instruction) -> str:
    modes = ("up", "down", "bfly", "idx")
    instruction.allow("sync", *modes)
    targets, *sources = instruction.operands
    values = ", ".join(read(source, "u32") for source in sources)
    code = f"Shuffled got = shuffle(Shuffle::{instruction.choice(modes)}, {values}, {instruction.line});"
    for target, field in zip(targets.split("|"), ["value", "in_range"], strict=False):
        code += " " + write(target.strip(), "u32", f"got.{field}")
    return code


def _exchange(instruction: Instruction, value: str) -> str:
    name, mask = ".".join([instruction.opcode, *instruction.modifiers]), read(instruction.operands[-1], "u32")
    return f'Group group = exchange("{name}", {value}, {mask}, {instruction.line});'


def vote(instruction: Instruction) -> str:
    instruction.allow("sync", *_WARP_VOTES)
    target, predicate, _ = instruction.operands
    outcome = write(target, instruction.type, _WARP_VOTES[instruction.choice(_WARP_VOTES)])
    return f"{_exchange(instruction, read(predicate, 'pred'))} {outcome}"


def match(instruction: Instruction) -> str:
    instruction.allow("sync", "any", "all")
    targets, source, _ = instruction.operands
    value = read(source, instruction.type)
    code = f"{_exchange(instruction, value)} u32 equal = lanes_with(group, {value});"
    outcomes = (
        ["equal"]
        if "any" in instruction.modifiers
        else ["equal == group.lanes ? equal : 0", "equal == group.lanes"]
    )
    for target, outcome in zip(targets.split("|"), outcomes, strict=False):
        code += " " + write(target.strip(), "u32", outcome)
    return code


TRANSLATORS = {
    "bra": branch,
    "call": call,
    "ret": lambda instruction: "return;",
    "exit": lambda instruction: "exit_thread();",
    "trap": lambda instruction: f"trap({instruction.line});",
    "bar": barrier,
    "barrier": barrier,
    "shfl": shuffle,
    "vote": vote,
    "match": match,
}
