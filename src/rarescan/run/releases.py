"""What each release changed for the runs that an older one began. docs/clusters.md gives the rules."""

import logging
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import rarescan
from rarescan.errors import InputError
from rarescan.io.results.sidecar import as_json
from rarescan.run.fingerprint import COMMAND, VERSION, Fingerprint
from rarescan.run.totals import stretches_of

logger = logging.getLogger("rarescan")


class NewValue(NamedTuple):
    """A command line that older releases stored as `old` is now stored as `new`, as after a change of default."""

    option: str
    old: Any
    new: Any


@dataclass(frozen=True, kw_only=True)
class Change:
    """What a release did to one command. Options go by their names in the fingerprint, such as `--min-mac`."""

    numbers: str = ""
    """How the numbers changed, in a clause for the warning. Empty if they did not."""
    new_options: Mapping[str, Any] = field(default_factory=dict)
    """Options that older releases lacked, each with the value that means what they did."""
    new_values: Sequence[NewValue] = ()


_NEW_DEFAULT_TESTS = "the default tests count cases, and allow for unequal variances"

CHANGES: dict[str, dict[str, Change]] = {
    "0.3.0": {
        "scan": Change(
            numbers=_NEW_DEFAULT_TESTS,
            new_options={"--genetic-model": "additive"},
            new_values=[NewValue("--mid-p", False, None)],
        ),
        "genes": Change(numbers=_NEW_DEFAULT_TESTS, new_options={"--mid-p": None}),
    },
}
"""By release and then by command. An entry applies once `rarescan.__version__` has reached its release."""


def release_number(version: str) -> tuple[int, ...]:
    """Return what orders versions. A pre-release such as 1.2.0rc1 counts as its release."""
    numbers = re.match(r"(\d+)\.(\d+)(?:\.(\d+))?", version)
    if not numbers:
        raise ValueError(f"{version!r} is not a version")
    return tuple(int(number) for number in numbers.groups("0"))


def versions_of(record: Mapping[str, Any]) -> list[str]:
    """Return the versions that worked on a result. A shard without a chunk has the one that wrote its record."""
    versions = [stretch.version for stretch in stretches_of(record)] or [record["program_version"]]
    return list(dict.fromkeys(versions))


def check_versions(record: Mapping[str, Any]) -> None:
    """Raise a KeyError, TypeError or ValueError unless every version in a result's record can be read."""
    for version in (record["program_version"], record["fingerprint"][VERSION], *versions_of(record)):
        release_number(version)


def is_newer(version: str) -> bool:
    return release_number(version) > release_number(rarescan.__version__)


def refuse_newer(path: Path, version: str, advice: str) -> None:
    """Refuse a file from a later release, since what that release changed is not known here."""
    if is_newer(version):
        raise InputError(
            f"{path} was written by rarescan {version}, which is newer than this one "
            f"({rarescan.__version__}); {advice}"
        )


def upgraded(stored: Fingerprint, later: Fingerprint) -> Fingerprint:
    """Return `stored` as the version that made `later` would write it, so that the two can be compared."""
    # A run on standard input stores no version, and matches no other run.
    if VERSION not in stored:
        return stored
    result = {**stored, VERSION: later[VERSION]}
    # An old value stays valid beside its new ones, for the programs that spell it out.
    readings = {option: [value] for option, value in stored.items()}
    for _, change in _changes_between(stored[VERSION], later[VERSION], stored.get(COMMAND, "")):
        for option, value in as_json(change.new_options).items():
            result.setdefault(option, value)
            readings.setdefault(option, [value])
        for option, old, new in as_json(change.new_values):
            if old in readings.get(option, ()):
                readings[option].append(new)
                result[option] = new
    matching = {option: value for option, value in later.items() if value in readings.get(option, ())}
    # 0.2.0 listed the predictions of every trait of the run.
    if stored.get("--pred") and later.get("--pred") and set(later["--pred"]) < set(stored["--pred"]):
        matching["--pred"] = later["--pred"]
    return result | matching


def warn_of_changed_numbers(path: Path, command: str, versions: Iterable[str], advice: str) -> None:
    """Warn if a file has rows from `versions` that this version would compute differently."""
    oldest = min(versions, key=release_number)
    changes = _changes_between(oldest, rarescan.__version__, command)
    if causes := [f"{release}: {change.numbers}" for release, change in changes if change.numbers]:
        logger.warning(
            "%s keeps rows from rarescan %s, and the numbers of %s have changed since (%s); %s",
            path,
            oldest,
            command,
            "; ".join(causes),
            advice,
        )


def _changes_between(earlier: str, later: str, command: str) -> Iterator[tuple[str, Change]]:
    for release in sorted(CHANGES, key=release_number):
        is_between = release_number(earlier) < release_number(release) <= release_number(later)
        if is_between and command in CHANGES[release]:
            yield release, CHANGES[release][command]
