"""Column names: which are the same, which is nearest, and which label sample IDs."""

import difflib
import re
import unicodedata
from collections.abc import Sequence

ID_NAMES = frozenset(
    {"iid", "id", "id2", "eid", "feid", "sample", "samplename", "subject", "individual", "participant"}
    | {f"{word}id" for word in ("sample", "subject", "individual", "ind", "participant", "person", "patient")}
)
"""Usual names of a sample ID column, as `name_key` gives them."""


def name_key(name: str) -> str:
    """Reduce a name to what survives retyping: no capitals, spaces, `_`, `.`, `-` or `#`."""
    return re.sub(r"[\s_.#-]", "", unicodedata.normalize("NFC", name).casefold())


def same_name(one: str, other: str) -> bool:
    """Whether two names differ only as retyping does. Punctuation between digits is meaning: PM2.5 is not PM25."""
    return name_key(one) == name_key(other) and re.findall(r"\d+", one) == re.findall(r"\d+", other)


def suggest_name(name: str, names: Sequence[str]) -> str:
    """Return the end of an error message about an unknown name."""
    by_key = {name_key(known): known for known in names}
    nearest = difflib.get_close_matches(name_key(name), by_key, n=1)
    return f"did you mean {by_key[nearest[0]]!r}?" if nearest else f"it has {examples(names, 15)}"


def examples(values: Sequence[str], count: int = 3) -> str:
    """Quote the first few values, on one line of bounded length."""
    quoted = [repr(value if len(value) <= 40 else value[:40] + "...") for value in values[:count]]
    if len(values) > count:
        quoted.append("...")
    return ", ".join(quoted) or "none"
