"""The choice of design, likelihood and inference, checked before any table is read."""

import datetime
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from rarescan.array_types import Floats
from rarescan.epi.case_crossover.days import Calendar
from rarescan.epi.case_crossover.priors import Beliefs, Numbers
from rarescan.epi.case_crossover.settings import MAX_LAG, read_numbers
from rarescan.epi.case_crossover.windows import Windows, bidirectional, time_strata
from rarescan.epi.checks import check_choice
from rarescan.errors import InputError

ModelName = Literal["conditional", "log-linear", "full-day", "full-person", "full-both"]
Referents = Literal["time-stratified", "month", "bidirectional"]


@dataclass(frozen=True)
class ReferentDesign:
    referents: Referents
    offsets: tuple[int, ...]

    def windows(self, calendar: Calendar, counts: Floats) -> Windows:
        if self.referents == "bidirectional":
            return bidirectional(calendar, counts, self.offsets)
        return self.strata(calendar, counts)

    def strata(self, calendar: Calendar, counts: Floats) -> Windows:
        """Disjoint windows, in which dispersion can be measured under any design."""
        return time_strata(calendar, counts, by_weekday=self.referents != "month")

    def describe(self) -> str:
        if self.referents == "bidirectional":
            return f"windows of the event's day and {', '.join(map(str, self.offsets))} days before and after"
        return (
            "strata of year and month" if self.referents == "month" else "strata of year, month and weekday"
        )


@dataclass(frozen=True)
class Method:
    model: ModelName
    bayes: bool
    overdispersion: bool
    concentration_prior: tuple[float, float]

    @property
    def full(self) -> bool:
        return self.model.startswith("full")


def read_design(referents: Referents, offsets: Numbers | None) -> ReferentDesign:
    check_choice("--referents", referents, get_args(Referents))
    if offsets is None:
        return ReferentDesign(referents, (7, 14))
    if referents != "bidirectional":
        raise InputError("--offsets needs --referents bidirectional")
    form = f"whole numbers of days from 1 to {MAX_LAG}"
    days = sorted(set(read_numbers("--offsets", offsets, form)))
    if not all(day.is_integer() and 1 <= day <= MAX_LAG for day in days):
        raise InputError(f"--offsets must be {form}")
    return ReferentDesign(referents, tuple(map(int, days)))


def read_method(
    model: ModelName,
    design: ReferentDesign,
    beliefs: Beliefs,
    *,
    bayes: bool,
    hpd: bool,
    overdispersion: bool | None,
    concentration_prior: Numbers | None,
) -> Method:
    check_choice("--model", model, get_args(ModelName))
    full = model.startswith("full")
    bayes = bayes or full or bool(beliefs)
    if hpd and not bayes:
        raise InputError("--hpd needs --bayes")
    if full and overdispersion:
        raise InputError(f"--overdispersion has no meaning for --model {model}")
    if bayes and model == "log-linear" and design.referents == "bidirectional":
        raise InputError("the bidirectional log-linear model has no posterior; use --model conditional")
    shape, rate = 0.5, 0.1
    if concentration_prior is not None:
        if not full:
            raise InputError("--concentration-prior needs --model full-day, full-person or full-both")
        form = "the positive SHAPE,RATE of a gamma distribution with a mean of at most 100"
        shape, rate = read_numbers("--concentration-prior", concentration_prior, form, 2)
        if not 0 < shape <= 100 * rate:
            raise InputError(f"--concentration-prior must be {form}")
    if overdispersion is None:
        overdispersion = model == "log-linear" and not bayes
    return Method(model, bayes, overdispersion, (shape, rate))


def read_period(start: str | datetime.date | None, end: str | datetime.date | None) -> tuple[float, float]:
    """Return the first and last day of follow-up, in days since 1970."""
    limits = []
    for flag, given, default in (("--start", start, -np.inf), ("--end", end, np.inf)):
        try:
            day = None if given is None else datetime.datetime.fromisoformat(str(given))
        except ValueError:
            raise InputError(f"{flag} must be a date such as 2024-01-31, not {given!r}") from None
        limits.append(default if day is None else (day.date() - datetime.date(1970, 1, 1)).days)
    if limits[0] > limits[1]:
        raise InputError("--start is after --end")
    return limits[0], limits[1]
