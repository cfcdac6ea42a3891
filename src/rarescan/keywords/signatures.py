"""The decorator of public functions.

Keywords that several functions share are declared once, in a TypedDict whose fields are annotated with
`Shared`. A function takes them as `**shared: Unpack[TheDict]`, which is what a type checker reads. `public`
spells them out in the signature and the docstring, which is what `help()` reads.
"""

import functools
import inspect
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any, ForwardRef, NamedTuple, Required, TypeVar, cast, get_args, get_origin

from rarescan.keywords.docstrings import describe_parameter, with_parameters
from rarescan.keywords.messages import OTHER_NAMES, Call, naming_keywords

Public = TypeVar("Public", bound=Callable[..., Any])


class Shared(NamedTuple):
    """What `help()` shows of a shared keyword. One without a default is required."""

    description: str
    default: Any = inspect.Parameter.empty
    choices: Sequence[str] = ()


def public(*, any_flag: bool = False) -> Callable[[Public], Public]:
    """Mark a function, a method or a dataclass that users call.

    Its shared keywords show in `help()`, a misspelt keyword gets the nearest name, and its errors and log
    messages name keywords where they were written with flags. `any_flag` is for a function whose messages
    name the flags of other commands.
    """

    def decorate(target: Any) -> Any:
        if isinstance(target, type):
            cast(Any, target).__init__ = _wrap(vars(target)["__init__"], target.__name__, any_flag)
            return target
        return _wrap(target, target.__name__, any_flag)

    return decorate


def _wrap(function: Callable[..., Any], name: str, any_flag: bool) -> Callable[..., Any]:
    signature, docstring = _spell_out(function)

    @functools.wraps(function)
    def checked(*arguments: Any, **keywords: Any) -> Any:
        for keyword in keywords:
            if keyword not in signature.parameters:
                advice = _suggest(keyword, signature.parameters)
                raise TypeError(f"{name}() got an unexpected keyword argument {keyword!r}{advice}")
        try:
            signature.bind(*arguments, **keywords)
        except TypeError as error:
            raise TypeError(f"{name}(): {error}") from None
        call = Call(signature.parameters, docstring, [*arguments, *keywords.values()], any_flag)
        with naming_keywords(call):
            return function(*arguments, **keywords)

    checked.__doc__ = docstring
    cast(Any, checked).__signature__ = signature
    return checked


def _spell_out(function: Callable[..., Any]) -> tuple[inspect.Signature, str | None]:
    """Return the signature and the docstring, with each shared keyword in the place of `**shared`."""
    signature, docstring = inspect.signature(function), function.__doc__
    parameters = list(signature.parameters.values())
    if not parameters or parameters[-1].kind is not inspect.Parameter.VAR_KEYWORD:
        return signature, docstring
    (typed_dict,) = get_args(parameters.pop().annotation)
    entries = []
    for name, annotation, shared in _fields(typed_dict):
        parameters.append(
            inspect.Parameter(
                name, inspect.Parameter.KEYWORD_ONLY, default=shared.default, annotation=annotation
            )
        )
        entries.append(describe_parameter(name, shared.description, shared.choices))
    # What a call must have comes first. The sort is stable.
    parameters.sort(key=lambda each: (each.kind, each.default is not each.empty))
    order = [parameter.name for parameter in parameters]
    return signature.replace(parameters=parameters), docstring and with_parameters(docstring, entries, order)


def _fields(typed_dict: type) -> Iterator[tuple[str, Any, Shared]]:
    for name, annotated in typed_dict.__annotations__.items():
        if get_origin(annotated) is Required:
            (annotated,) = get_args(annotated)
        annotation, shared = get_args(annotated)
        yield name, annotation.__forward_arg__ if isinstance(annotation, ForwardRef) else annotation, shared


def _suggest(keyword: str, known: Collection[str]) -> str:
    import difflib

    names = {name: name for name in known if name != "self"}
    names |= {other: name for other, name in OTHER_NAMES.items() if name in known and other not in known}
    nearest = difflib.get_close_matches(keyword.lower(), names, n=1)
    return f". Did you mean {names[nearest[0]]!r}?" if nearest else ""
