"""Instructions that compute a register from other registers."""

from emulator.ptx.operands import read, write
from emulator.ptx.syntax import Instruction, UnsupportedPtx, split_list

# {0}, {1}, ... are the source operands. The functions are in arithmetic.h.
_INTEGER = {
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "mul.lo": "{0} * {1}",
    "mul.hi": "high_product({0}, {1})",
    "mad.lo": "{0} * {1} + {2}",
    "mad.hi": "high_product({0}, {1}) + {2}",
    "div": "quotient({0}, {1})",
    "rem": "remainder_of({0}, {1})",
    "neg": "-{0}",
    "abs": "{0} < 0 ? -{0} : {0}",
    "min": "{0} < {1} ? {0} : {1}",
    "max": "{0} > {1} ? {0} : {1}",
    "and": "{0} & {1}",
    "or": "{0} | {1}",
    "xor": "{0} ^ {1}",
    "not": "~{0}",
    "shl": "shift_left({0}, {1})",
    "shr": "shift_right({0}, {1})",
    "shf.l.wrap": "concatenated({1}, {0}) << ({2} & 31) >> 32",
    "shf.r.wrap": "concatenated({1}, {0}) >> ({2} & 31)",
    "shf.l.clamp": "concatenated({1}, {0}) << ({2} < 32 ? {2} : 32) >> 32",
    "shf.r.clamp": "concatenated({1}, {0}) >> ({2} < 32 ? {2} : 32)",
    "popc": "__builtin_popcountll({0})",
    "clz": "leading_zeros({0})",
    "bfind": "highest_bit({0})",
    "bfind.shiftamt": "highest_bit({0}) < 0 ? -1 : 8 * sizeof({0}) - 1 - highest_bit({0})",
    "brev": "reversed_bits({0})",
    "bfe": "extract_field({0}, {1}, {2})",
    "bfi": "insert_field({0}, {1}, {2}, {3})",
    "prmt": "permuted_bytes({0}, {1}, {2})",
}
_COUNTS_FROM = {"shl": 1, "shr": 1, "bfe": 1, "bfi": 2}
"""The first source that is a count of bits, which is a u32 whatever the instruction's type."""

# An `.approx` instruction gets the correctly rounded result, or nearly. A GPU's is a little worse.
_FLOAT = {
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "mul": "{0} * {1}",
    "div": "{0} / {1}",
    "fma": "fused({0}, {1}, {2})",
    "mad": "fused({0}, {1}, {2})",
    "neg": "-{0}",
    "abs": "__builtin_fabs({0})",
    "min": "__builtin_fmin({0}, {1})",
    "max": "__builtin_fmax({0}, {1})",
    "copysign": "__builtin_copysign({1}, {0})",
    "rcp": "1 / {0}",
    "sqrt": "square_root({0})",
    "rsqrt": "1 / __builtin_sqrt({0})",
    "ex2": "__builtin_exp2({0})",
    "lg2": "__builtin_log2({0})",
    "sin": "__builtin_sin({0})",
    "cos": "__builtin_cos({0})",
    "tanh": "__builtin_tanh({0})",
}
_DIRECTED_ROUNDING = {"rz": "TOWARD_ZERO", "rm": "DOWNWARD", "rp": "UPWARD"}
_TO_WHOLE = {"rni": "nearbyint", "rzi": "trunc", "rmi": "floor", "rpi": "ceil"}

_COMPARISONS = {
    **dict.fromkeys(["lt", "lo"], "{0} < {1}"),
    **dict.fromkeys(["le", "ls"], "{0} <= {1}"),
    **dict.fromkeys(["gt", "hi"], "{0} > {1}"),
    **dict.fromkeys(["ge", "hs"], "{0} >= {1}"),
    "eq": "{0} == {1}",
    "ne": "{0} < {1} || {0} > {1}",  # False for a NaN, unlike those that end in u.
    "equ": "!({0} < {1} || {0} > {1})",
    "neu": "{0} != {1}",
    "ltu": "!({0} >= {1})",
    "leu": "!({0} > {1})",
    "gtu": "!({0} <= {1})",
    "geu": "!({0} < {1})",
    "num": "!__builtin_isunordered({0}, {1})",
    "nan": "__builtin_isunordered({0}, {1})",
}
_LOGIC = {"and": "&", "or": "|", "xor": "^"}


def calculate(instruction: Instruction) -> str:
    if instruction.type.startswith("f"):
        return _calculate_float(instruction)
    if "cc" in instruction.modifiers:
        return add_with_carry(instruction)
    if "wide" in instruction.modifiers:
        return _multiply_wide(instruction)
    target, *sources = instruction.operands
    name = ".".join([instruction.opcode, *instruction.modifiers])
    formula = "!{0}" if (name, instruction.type) == ("not", "pred") else _INTEGER.get(name)
    if formula is None:
        raise UnsupportedPtx("instruction")
    first_count = _COUNTS_FROM.get(name, len(sources))
    values = [read(source, instruction.type) for source in sources[:first_count]]
    values += [read(source, "u32") for source in sources[first_count:]]
    return write(target, instruction.type, formula.format(*values))


def _multiply_wide(instruction: Instruction) -> str:
    instruction.allow("wide")
    if instruction.opcode not in ("mul", "mad"):
        raise UnsupportedPtx("instruction")
    target, left, right, *addend = instruction.operands
    wide = f"{instruction.type[0]}{2 * instruction.bits}"
    product = f"{wide}({read(left, instruction.type)}) * {wide}({read(right, instruction.type)})"
    return write(target, wide, " + ".join([product, *(read(operand, wide) for operand in addend)]))


def add_with_carry(instruction: Instruction) -> str:
    """`addc`, `subc` and `madc` take in the carry flag, and the modifier `cc` sets it."""
    instruction.allow("cc", "lo", "hi")
    target, *sources = instruction.operands
    *firsts, last = (read(source, instruction.type) for source in sources)
    half = instruction.choice(["lo", "hi"])
    first = _INTEGER[f"mul.{half}"].format(*firsts) if half else firsts[0]
    sign, unsigned = "-" if instruction.opcode.startswith("sub") else "+", f"u{instruction.bits}"
    code = f"auto exact = __int128({unsigned}({first})) {sign} {unsigned}({last});"
    if instruction.opcode.endswith("c"):
        code += f" exact {sign}= carry;"
    if "cc" in instruction.modifiers:
        code += f" carry = exact >> {instruction.bits};"
    return f"{code} {write(target, instruction.type, 'exact')}"


def _calculate_float(instruction: Instruction) -> str:
    instruction.allow("rn", "approx", "full", "ftz", "sat", *_DIRECTED_ROUNDING)
    if instruction.opcode not in _FLOAT:
        raise UnsupportedPtx("instruction")
    target, *sources = instruction.operands
    values = [_read_flushed(instruction, source, instruction.type) for source in sources]
    result = _rounded(instruction, _FLOAT[instruction.opcode], values, instruction.type)
    if instruction.type == "f64" and {"approx", "ftz"} <= set(instruction.modifiers):
        result = f"upper_half({result})"
    return _write_float(instruction, target, instruction.type, result)


def _read_flushed(instruction: Instruction, operand: str, ptx_type: str) -> str:
    value = read(operand, ptx_type)
    return f"flushed({value})" if "ftz" in instruction.modifiers and ptx_type == "f32" else value


def _rounded(instruction: Instruction, formula: str, values: list[str], ptx_type: str) -> str:
    direction = instruction.choice(_DIRECTED_ROUNDING)
    if direction is None:
        return formula.format(*values)
    result = formula.format(*(f"opaque({value})" for value in values))
    return f"rounded({_DIRECTED_ROUNDING[direction]}, [&] {{ return {ptx_type}({result}); }})"


def _write_float(instruction: Instruction, target: str, ptx_type: str, value: str) -> str:
    if "ftz" in instruction.modifiers and ptx_type == "f32":
        value = f"flushed({value})"
    if "sat" in instruction.modifiers:
        value = f"within_unit_interval({value})"
    return write(target, ptx_type, value)


def convert(instruction: Instruction) -> str:
    (target, source), (to_type, from_type) = instruction.operands, instruction.types
    value = _read_flushed(instruction, source, from_type)
    if to_whole := instruction.choice(_TO_WHOLE):
        value = f"__builtin_{_TO_WHOLE[to_whole]}({value})"
    if to_type.startswith("f"):
        instruction.allow("rn", "ftz", "sat", *_DIRECTED_ROUNDING, *_TO_WHOLE)
        return _write_float(instruction, target, to_type, _rounded(instruction, "{0}", [value], to_type))
    instruction.allow("ftz", "sat", *_TO_WHOLE)
    if from_type.startswith("f") or "sat" in instruction.modifiers:
        value = f"saturated<{to_type}>({value})"
    return write(target, to_type, value)


def compare(instruction: Instruction) -> str:
    """`setp` may combine its result with a predicate, and may set a second register from the opposite result."""
    instruction.allow("ftz", *_COMPARISONS, *_LOGIC)
    targets, left, right, *other = instruction.operands
    values = [_read_flushed(instruction, operand, instruction.type) for operand in (left, right)]
    code = f"bool holds = {_COMPARISONS[instruction.modifiers[0]].format(*values)};"
    combine = ""
    if other:
        code += f" bool other = {read(other[0], 'pred')};"
        combine = f" {_LOGIC[instruction.choice(_LOGIC)]} other"
    for target, outcome in zip(targets.split("|"), ["holds", "!holds"], strict=False):
        code += " " + write(target.strip(), "pred", outcome + combine)
    return code


def classify(instruction: Instruction) -> str:
    tests = {"finite": "isfinite", "infinite": "isinf", "notanumber": "isnan"}
    instruction.allow(*tests)
    target, source = instruction.operands
    return write(
        target, "pred", f"__builtin_{tests[instruction.modifiers[0]]}({read(source, instruction.type)})"
    )


def select(instruction: Instruction) -> str:
    instruction.allow()
    target, if_true, if_false, condition = instruction.operands
    bits = f"b{instruction.bits}"
    return write(target, bits, f"{read(condition, 'pred')} ? {read(if_true, bits)} : {read(if_false, bits)}")


def move(instruction: Instruction) -> str:
    """`mov` also packs `{low, high}` into one register, and unpacks it."""
    instruction.allow()
    targets, sources = map(split_list, instruction.operands)
    if len(targets) == len(sources) == 1:
        return write(targets[0], instruction.type, read(sources[0], instruction.type))
    width = instruction.bits // max(len(targets), len(sources))
    if len(sources) > 1:
        parts = [
            f"u64({read(source, f'b{width}')}) << {index * width}" for index, source in enumerate(sources)
        ]
        return write(targets[0], instruction.type, " | ".join(parts))
    whole = read(sources[0], instruction.type)
    return " ".join(
        write(part, f"b{width}", f"{whole} >> {index * width}") for index, part in enumerate(targets)
    )


TRANSLATORS = {
    **{name.partition(".")[0]: calculate for name in [*_INTEGER, *_FLOAT]},
    **dict.fromkeys(["addc", "subc", "madc"], add_with_carry),
    "cvt": convert,
    "setp": compare,
    "testp": classify,
    "selp": select,
    "mov": move,
}
