"""Messages are written with flags. During a call from Python, this module turns the flags into keywords.

Only the flags of the function that was called are turned. Text in quotes is left alone, and so is any text
that came from the user: the call's arguments, the working folder and the column names of its tables.
"""

import dataclasses
import inspect
import logging
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import Any

from rarescan.errors import InputError
from rarescan.keywords.docstrings import documented_parameters

OTHER_NAMES = {
    "anno_file": "annotations",
    "class": "classes",
    "column": "columns",
    "maf_cutoffs": "max_maf",
    "mask_def": "masks",
    "pseudoautosomal_regions": "build",
    "set_list": "groups",
}
"""The keyword for each flag, or setting of a checkpoint, that has none of its own name."""

_FLAG = r"(?<![^\s(])--([a-z][a-z0-9]*(?:-[a-z0-9]+)*)(?![\w/-]|\.\w)"
_QUOTED = r"""(?<!\w)(?:'(?:\\.|[^\\])*?'|"(?:\\.|[^\\])*?")(?!\w)"""
_ATTACHED_VALUE = r"""=([^\s'"]+?)(?=$|,? or | if | is | would |: )"""
_NEXT_WORD = r" (\w+(?:-\w+)*)"


@dataclasses.dataclass(eq=False)
class Call:
    """A call of a public function that is under way."""

    parameters: Mapping[str, inspect.Parameter]
    docstring: str | None
    arguments: Sequence[Any]
    any_flag: bool
    """Its messages also name the flags of other commands."""
    noted_text: set[str] = dataclasses.field(default_factory=set)

    @cached_property
    def given_text(self) -> set[str]:
        texts = set(_texts_in(self.arguments))
        with suppress(OSError):
            texts.add(os.getcwd())
        # A path may be printed in another form than it was given in, but its parts stay the same.
        return texts | {part for text in texts if "--" in text for part in text.split(os.sep)}


# These are global, and not context variables, because a call's worker threads log too.
_calls: list[Call] = []
_commands: list[object] = []


@contextmanager
def naming_flags() -> Iterator[None]:
    """Leave messages as they are written, for the command line."""
    _commands.append(object())
    try:
        yield
    finally:
        _commands.pop()


@contextmanager
def naming_keywords(call: Call) -> Iterator[None]:
    """Name keywords in the errors that leave this block, and in what is logged during it."""
    if _commands:
        yield
        return
    logging.getLogger("rarescan").addFilter(_reword_record)
    _calls.append(call)
    try:
        yield
    except InputError as error:
        _reword_error(error)
        raise
    finally:
        _calls.remove(call)


def note_user_text(texts: Iterable[str]) -> None:
    """Keep text that was read from a user's file as it is, should a message hold it without quotes."""
    noted = set(texts)
    for call in _calls.copy():
        call.noted_text = call.noted_text | noted


def reword(message: str) -> str:
    """Return a message with keywords for the flags of the calls that are under way."""
    calls = _calls.copy()
    if "--" not in message or not calls:
        return message
    user_text = [text for call in calls for text in call.given_text | call.noted_text if text in message]
    kept = [quoted.span() for quoted in re.finditer(_QUOTED, message)]
    for text in user_text:
        if re.search(_FLAG, text):
            kept += [found.span() for found in re.finditer(re.escape(text), message)]

    pieces, done = [], 0
    for flag in re.finditer(_FLAG, message):
        if any(start <= flag.start() < end for start, end in kept):
            continue
        name, rest = flag[1].replace("-", "_"), message[flag.end() :]
        for call in reversed(calls):
            if spelling := _as_keyword(call, name, rest, user_text):
                keyword, used = spelling
                pieces += [message[done : flag.start()], keyword]
                done = flag.end() + used
                break
    return "".join([*pieces, message[done:]])


def _as_keyword(call: Call, name: str, rest: str, user_text: Sequence[str]) -> tuple[str, int] | None:
    """Return a flag as Python, and how many characters of `rest`, the text after it, that includes."""
    if name not in call.parameters:
        if name.startswith("no_") and name.removeprefix("no_") in call.parameters:
            return f"`{name.removeprefix('no_')}=False`", 0
        name = OTHER_NAMES.get(name, name)
        if name not in call.parameters:
            return (f"`{name}`", 0) if call.any_flag else None
    if rest.startswith("="):
        value = re.match(_ATTACHED_VALUE, rest)
        # A column's name may go on past a space, and then the value's end is not known.
        if value and not any(rest.startswith(text, 1) and len(text) > len(value[1]) for text in user_text):
            return f"`{name}={value[1]!r}`", value.end()
        return name, 0
    word = re.match(_NEXT_WORD, rest)
    if word and word[1] in documented_parameters(call.docstring).get(name, ()):
        return f"`{name}={word[1]!r}`", word.end()
    # Where two runs differ, a setting's two values follow it in brackets.
    parameter = call.parameters[name]
    is_switch = (parameter.default is False or parameter.annotation == (bool | None)) and not rest.startswith(
        " ("
    )
    return f"`{name}=True`" if is_switch else f"`{name}`", 0


def _reword_error(error: InputError) -> None:
    error.args = tuple(reword(each) if isinstance(each, str) else each for each in error.args)
    for causes in error.args:
        # An error for several traits holds a cause for each.
        if isinstance(causes, dict):
            causes.update({name: reword(cause) for name, cause in causes.items() if isinstance(cause, str)})


def _reword_record(record: logging.LogRecord) -> bool:
    message = record.getMessage()
    if (reworded := reword(message)) != message:
        record.msg, record.args = reworded, ()
    return True


def _texts_in(value: Any, depth: int = 5) -> Iterator[str]:
    """Yield the strings and paths in an argument, and the column names of a DataFrame."""
    parts: Iterable[Any] = ()
    if isinstance(value, str | os.PathLike):
        yield os.fsdecode(value)
    elif dataclasses.is_dataclass(value):
        # A result is also a mapping, whose values would be read from its file.
        parts = [getattr(value, field.name, None) for field in dataclasses.fields(value)]
    elif isinstance(value, Mapping):
        parts = [*value, *value.values()]
    elif isinstance(value, list | tuple | set | frozenset):
        parts = value
    elif hasattr(value, "iloc"):
        parts = getattr(value, "columns", ())
    if depth:
        for part in parts:
            yield from _texts_in(part, depth - 1)
