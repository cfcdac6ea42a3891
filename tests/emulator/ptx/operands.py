"""Operands as C++. A register holds 64 untyped bits, and so does a variable's name, which gives its address."""

import re

from emulator.ptx.syntax import UnsupportedPtx

_SPECIAL = re.compile(r"%(n?tid\.[xyz]|n?ctaid\.[xyz]|laneid|dynamic_smem_size)")
_CONSTANTS = {
    "WARP_SZ": "32",
    "%lanemask_eq": "(1u << running.laneid)",
    "%lanemask_lt": "((1u << running.laneid) - 1)",
    "%lanemask_le": "((2u << running.laneid) - 1)",
    "%lanemask_gt": "(~1u << running.laneid)",
    "%lanemask_ge": "(~0u << running.laneid)",
}


def identifier(name: str) -> str:
    """Return a C++ name that no other PTX name, keyword or helper has."""
    if not re.fullmatch(r"[%\w$]+", name):
        raise UnsupportedPtx(f"operand {name}")
    return "r_" + name[1:] if name.startswith("%") else "v_" + name


def read(operand: str, ptx_type: str) -> str:
    """Return an expression for an operand's value. arithmetic.h defines PTX's types under their own names."""
    if operand.startswith("!"):
        return f"!{read(operand[1:], ptx_type)}"
    if special := _SPECIAL.fullmatch(operand):
        bits = f"running.{special[1]}"
    elif re.fullmatch(r"0[fFdD][0-9a-fA-F]{8,16}", operand):
        bits = f"0x{operand[2:]}ull"
    elif re.fullmatch(r"-?(\d+|0[xX][0-9a-fA-F]+)U?", operand):
        bits = f"{operand.removesuffix('U')}ull"
    else:
        bits = _CONSTANTS.get(operand) or identifier(operand)
    return f"{ptx_type}_of({bits})" if ptx_type.startswith("f") else f"{ptx_type}({bits})"


def write(operand: str, ptx_type: str, value: str) -> str:
    """Return a statement that sets a register. `_` discards the value."""
    if operand == "_":
        return f"{value};"
    converted = f"bits_of_{ptx_type}({value})" if ptx_type.startswith("f") else f"{ptx_type}({value})"
    return f"{identifier(operand)} = {converted};"
