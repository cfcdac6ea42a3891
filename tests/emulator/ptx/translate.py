"""Turn a PTX module with one kernel into C++ that exports a `Program` (device/kernel.h)."""

import re
from collections.abc import Iterator

from emulator.ptx import arithmetic, control, memory
from emulator.ptx.operands import identifier, read
from emulator.ptx.syntax import (
    Brace,
    Function,
    Instruction,
    Label,
    Registers,
    UnsupportedPtx,
    Variable,
    parse,
)

_TRANSLATORS = arithmetic.TRANSLATORS | memory.TRANSLATORS | control.TRANSLATORS
_JUMPS = ("bra", "ret", "exit")
_SHARED_GAP = 256
"""Bytes left around each shared array, so that an overrun does not land in the next."""


def translate(ptx: str) -> str:
    module = parse(ptx)
    (kernel,) = [function for function in module.functions if function.is_kernel]
    if any(parameter.size > 8 for parameter in kernel.parameters):
        raise UnsupportedPtx(f"the GPU emulator cannot pass a structure to {kernel.name}")
    in_functions = [
        item for function in module.functions for item in function.body if isinstance(item, Variable)
    ]
    shared = [variable for variable in module.variables + in_functions if variable.space == "shared"]
    constants = [variable for variable in module.variables if variable.space != "shared"]
    offsets, dynamic_offset = _lay_out(shared)

    lines = ['#include "ptx/arithmetic.h"']
    lines += [f"constexpr u64 {identifier(name)} = {offset};" for name, offset in offsets.items()]
    lines += map(_constant, constants)
    lines += [f"{_signature(function)};" for function in module.functions]
    for function in module.functions:
        lines += _function(function)

    sizes = [str(parameter.size) for parameter in kernel.parameters]
    lines += [
        f"static const u32 parameter_sizes[] = {{{', '.join([*sizes, '0'])}}};",
        _extents("shared_arrays", shared),
        _extents("constants", constants),
        f'extern "C" const Program program = {{{identifier(kernel.name)}, parameter_sizes, {kernel.max_threads},',
        f"    shared_arrays, {dynamic_offset}, constants}};",
    ]
    return "\n".join(lines) + "\n"


def _lay_out(shared: list[Variable]) -> tuple[dict[str, int], int]:
    """Return each shared array's offset, and that of dynamic shared memory, where all unsized arrays lie."""
    offsets, end = {}, _SHARED_GAP
    for variable in shared:
        if variable.size:
            offsets[variable.name] = end
            end += (variable.size // _SHARED_GAP + 2) * _SHARED_GAP
    return {variable.name: offsets.get(variable.name, end) for variable in shared}, end


def _extents(name: str, variables: list[Variable]) -> str:
    extents = [f"{{{identifier(variable.name)}, {variable.size}}}" for variable in variables if variable.size]
    return f"static const Extent {name}[] = {{{', '.join([*extents, '{0, 0}'])}}};"


def _constant(variable: Variable) -> str:
    name, bits = identifier(variable.name), f"b{variable.element_type[1:]}"
    values = ", ".join(read(value, bits) for value in re.findall(r"[^,\s]+", variable.initial))
    return (
        f"alignas(16) static {bits} {name}_data[{variable.length}] = {{{values}}};\n"
        f"static const u64 {name} = u64({name}_data);"
    )


def _signature(function: Function) -> str:
    return f"static void {identifier(function.name)}(char** parameters)"


def _function(function: Function) -> Iterator[str]:
    yield f"{_signature(function)} {{"
    yield "bool carry;"
    for index, parameter in enumerate(function.parameters):
        yield f"u64 {identifier(parameter.name)} = u64(parameters[{index}]);"
    uncounted = 0  # Instructions are counted once for each straight run of them.
    for statement in function.body:
        match statement:
            case Brace(text):
                yield text
            case Registers(names):
                yield f"u64 {', '.join(map(identifier, names))};"
            case Variable(space="local" | "param"):
                yield _stack_variable(statement)
            case Variable(space="global" | "const"):
                raise UnsupportedPtx(
                    f"the GPU emulator knows no constant inside a function: {statement.name}"
                )
            case Label(name):
                yield f"running.instructions += {uncounted}; {identifier(name)}:;"
                uncounted = 0
            case Instruction():
                uncounted += 1
                if statement.opcode in _JUMPS:
                    yield f"running.instructions += {uncounted};"
                    uncounted = 0
                yield _instruction(statement)
    yield "}"


def _stack_variable(variable: Variable) -> str:
    name, size = identifier(variable.name), variable.size
    code = f"alignas(16) char {name}_data[{size}]; u64 {name}; {name} = u64({name}_data);"
    if variable.space == "local":
        code += f" bool {name}_written[{size}]; LocalFrame {name}_frame({name}_data, {name}_written, {size});"
    return code


def _instruction(instruction: Instruction) -> str:
    try:
        if instruction.opcode not in _TRANSLATORS:
            raise UnsupportedPtx("instruction")
        code = _TRANSLATORS[instruction.opcode](instruction)
    except UnsupportedPtx as error:
        raise UnsupportedPtx(
            f"the GPU emulator does not know the {error} at line {instruction.line} of the PTX: {instruction}"
        ) from None
    guard = f"if ({read(instruction.guard, 'pred')}) " if instruction.guard else ""
    return f"{guard}{{ {code} }}  // {instruction.line}"
