"""Keeping the log of a run with many traits short, and in a fixed order."""

import logging
import re
import threading
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from rarescan.io.tables.names import examples
from rarescan.run.result import FEW_TRAITS

logger = logging.getLogger("rarescan")

EVERY_TIME = {"every_time": True}
"""As the `extra` of a line, it keeps the line from being taken for a repeat."""

_INFO_REPEATS, _WARNING_REPEATS = 3, 10
_NUMBER = re.compile(r"-?\d(?:[\d,.]*\d)?(?:e[-+]?\d+)?")

_thread = threading.local()


@contextmanager
def held_back() -> Iterator[list[logging.LogRecord]]:
    """Collect what this thread logs, for another to pass to `logger.handle`."""
    records: list[logging.LogRecord] = []
    _thread.records = records
    logger.addFilter(_hold_back)
    try:
        yield records
    finally:
        del _thread.records


def _hold_back(record: logging.LogRecord) -> bool:
    if not hasattr(_thread, "records"):
        return True
    _thread.records.append(record)
    return False


@contextmanager
def without_repeats(traits: Sequence[str]) -> Iterator[None]:
    """With more than a few traits, log only the first lines of each kind, and at the end how many there were."""
    if len(traits) <= FEW_TRAITS:
        yield
        return
    repeats = _Repeats(traits)
    logger.addFilter(repeats)
    try:
        yield
    finally:
        logger.removeFilter(repeats)
        repeats.summarise()


class _Repeats(logging.Filter):
    """Lines are of one kind if they differ only in numbers and traits. Those left out go to the level DEBUG."""

    def __init__(self, traits: Sequence[str]) -> None:
        super().__init__()
        self._traits = set(traits)
        shapes = sorted({_NUMBER.sub("0", trait) for trait in traits}, key=len, reverse=True)
        self._any_trait = re.compile(rf"(?<!\w)(?:{'|'.join(map(re.escape, shapes))})(?!\w)")
        self._logged: dict[str, set[str]] = defaultdict(set)
        self._left_out: dict[str, list[tuple[int, str, str | None]]] = defaultdict(list)
        """The level, the message and the trait of each line."""

    def filter(self, record: logging.LogRecord) -> bool:
        if hasattr(_thread, "records") or hasattr(record, "every_time") or record.levelno <= logging.DEBUG:
            return True
        message = record.getMessage()
        kind = self._any_trait.sub("TRAIT", _NUMBER.sub("0", message))
        logged = self._logged[kind]
        if message in logged:
            return False
        if len(logged) < (_WARNING_REPEATS if record.levelno >= logging.WARNING else _INFO_REPEATS):
            logged.add(message)
            return True
        trait = next(
            (each for each in record.args or () if isinstance(each, str) and each in self._traits), None
        )
        self._left_out[kind].append((record.levelno, message, trait))
        logger.debug("%s", message)
        return False

    def summarise(self) -> None:
        for lines in self._left_out.values():
            level, first, _ = lines[0]
            traits = list(dict.fromkeys(trait for _, _, trait in lines if trait))
            whose = f" (for {examples(traits, 10)})" if traits and level >= logging.WARNING else ""
            if len(lines) == 1:
                logger.log(level, "%s", first)
            else:
                logger.log(level, "%s more lines%s like: %s", f"{len(lines):,}", whose, first)
