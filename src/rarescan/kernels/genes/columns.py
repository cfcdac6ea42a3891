"""From a gene's variants to the columns that its tests read: weighted sums of variants, kept sparse."""

from typing import NamedTuple

import numpy as np

from rarescan.array_types import Floats, Indices, Ints
from rarescan.jit import cpu_kernel
from rarescan.kernels.arrays import MISSING, Carriers, Strata

_CELLS = 5
_ALLELES, _ABSENT, _ABSENT_CASES, _ABSENT_RESIDUALS, _VARIANT = range(_CELLS)


class Outcomes(NamedTuple):
    """A trait as the gene tests see it: the null model, refitted so that each stratum's residuals sum to zero."""

    stratum: Indices
    residuals: Floats
    """In standard deviations for a quantitative trait."""
    risk: Floats
    """Empty for a quantitative trait."""
    sizes: Floats
    """By stratum, as are the rest."""
    cases: Floats
    limits: Floats
    """(strata, 2): the least and the largest residual."""
    cumulants: Floats
    """(strata, nodes, 2): a quantitative trait's cumulant generating function and its slope."""


class Columns(NamedTuple):
    """A row for each column, with an entry for each sample whose value in it is not zero."""

    indptr: Ints
    samples: Indices
    called: Floats
    """The part of the value that comes from called genotypes."""
    imputed: Floats
    shift: Floats
    """The mean residual of samples like this one, given that they are called."""


@cpu_kernel
def impute_in_strata(carriers: Carriers, outcomes: Outcomes) -> Columns:
    """Return a column for each variant, with a missing call as the mean of the called ones in its stratum.

    If cases are called less often than controls, a called sample's risk is lower than the model says.
    Bayes' rule, with the variant's call rates in that stratum, gives the shift.
    """
    indptr, room = np.zeros(len(carriers.indptr), np.int64), len(carriers.samples)
    samples, called, imputed, shift = np.empty(room, np.int32), np.zeros(room), np.zeros(room), np.zeros(room)
    tally, binary, out = np.zeros((len(outcomes.sizes), _CELLS)), len(outcomes.risk) > 0, 0
    for variant in range(len(indptr) - 1):
        first, stop = carriers.indptr[variant], carriers.indptr[variant + 1]
        for entry in range(first, stop):
            sample = carriers.samples[entry]
            stratum = outcomes.stratum[sample]
            if tally[stratum, _VARIANT] != variant + 1:
                for cell in range(_CELLS):
                    tally[stratum, cell] = 0.0
                tally[stratum, _VARIANT] = variant + 1
            if carriers.copies[entry] == MISSING:
                tally[stratum, _ABSENT] += 1.0
                tally[stratum, _ABSENT_RESIDUALS] += outcomes.residuals[sample]
                if binary and outcomes.residuals[sample] + outcomes.risk[sample] > 0.5:  # A case.
                    tally[stratum, _ABSENT_CASES] += 1.0
            else:
                tally[stratum, _ALLELES] += carriers.copies[entry]
        for entry in range(first, stop):
            sample = carriers.samples[entry]
            stratum = outcomes.stratum[sample]
            if tally[stratum, _ALLELES] == 0.0:
                continue
            size, absent = outcomes.sizes[stratum], tally[stratum, _ABSENT]
            samples[out] = sample
            if carriers.copies[entry] == MISSING:
                imputed[out] = tally[stratum, _ALLELES] / (size - absent)
            else:
                called[out] = carriers.copies[entry]
                if absent and binary:
                    cases, lost, risk = (
                        outcomes.cases[stratum],
                        tally[stratum, _ABSENT_CASES],
                        outcomes.risk[sample],
                    )
                    as_case = risk * (1.0 - lost / max(cases, 1.0))
                    as_control = (1.0 - risk) * (1.0 - (absent - lost) / max(size - cases, 1.0))
                    shift[out] = as_case / (as_case + as_control) - risk
                elif absent:
                    shift[out] = -tally[stratum, _ABSENT_RESIDUALS] / (size - absent)
            out += 1
        indptr[variant + 1] = out
    return Columns(indptr, samples[:out], called[:out], imputed[:out], shift[:out])


@cpu_kernel
def add_columns(parts: Columns, bounds: Ints, members: Ints, weights: Floats, n_samples: int) -> Columns:
    """Return sums: column `c` adds the `members[bounds[c]:bounds[c + 1]]` of `parts`, each times its weight."""
    room = 0
    for member in members:
        room += parts.indptr[member + 1] - parts.indptr[member]
    indptr, place, out = np.zeros(len(bounds), np.int64), np.zeros(n_samples, np.int64), 0
    samples, called, imputed, shift = np.empty(room, np.int32), np.zeros(room), np.zeros(room), np.zeros(room)
    for column in range(len(bounds) - 1):
        for index in range(bounds[column], bounds[column + 1]):
            member, weight = members[index], weights[index]
            for entry in range(parts.indptr[member], parts.indptr[member + 1]):
                sample = parts.samples[entry]
                # Places count from 1, so a place up to this column's start is that of an earlier column.
                if place[sample] <= indptr[column]:
                    samples[out], place[sample] = sample, out + 1
                    out += 1
                at = place[sample] - 1
                called[at] += weight * parts.called[entry]
                imputed[at] += weight * parts.imputed[entry]
                shift[at] += weight * parts.called[entry] * parts.shift[entry]
        for at in range(indptr[column], out):
            if shift[at] != 0.0:
                shift[at] /= called[at]
        indptr[column + 1] = out
    return Columns(indptr, samples[:out], called[:out], imputed[:out], shift[:out])


@cpu_kernel
def gram_matrix(columns: Columns, first: int, stop: int, weights: Floats, latest: Ints) -> Floats:
    """Return G'WG of a run of columns. `latest` has a zero for each sample, before and after."""
    base, gram = columns.indptr[first] - 1, np.zeros((stop - first, stop - first))
    count = columns.indptr[stop] - base
    earlier, owner, values = np.empty(count, np.int64), np.empty(count, np.int64), np.empty(count)
    for column in range(stop - first):
        for entry in range(columns.indptr[first + column], columns.indptr[first + column + 1]):
            sample, at = columns.samples[entry], entry - base
            earlier[at], owner[at] = latest[sample], column
            values[at], latest[sample] = columns.called[entry] + columns.imputed[entry], at
            weighted = weights[sample] * values[at]
            while at:
                gram[column, owner[at]] += weighted * values[at]
                at = earlier[at]
        for other in range(column):
            gram[other, column] = gram[column, other]
    for entry in range(base + 1, columns.indptr[stop]):
        latest[columns.samples[entry]] = 0
    return gram


@cpu_kernel
def stand_in_missing(
    strata: Strata, by_rank: Indices, samples: Indices, called: Floats, imputed: Floats
) -> tuple[Indices, float]:
    """Choose the non-carriers whom a burden's permutations leave out, as if they had no call at all.

    A sample that lacks a fifth of the burden's variants, by their expected contribution, counts as a fifth
    of a missing sample. Systematic sampling along the residuals rounds those shares to whole samples, so
    that those who remain are as often cases as the called ones are. Also return how far that rounding moves
    the mean of the score.
    """
    carried, lacking = np.zeros(len(by_rank)), np.zeros(len(by_rank))
    for entry, sample in enumerate(samples):
        carried[strata.rank[sample]], lacking[strata.rank[sample]] = called[entry], imputed[entry]
    chosen: Indices = np.empty(len(by_rank), np.int32)
    out, owed, error = 0, 0.5, 0.0
    for stratum in range(len(strata.bounds) - 1):
        start, stop = strata.bounds[stratum], strata.bounds[stratum + 1]
        alleles = filled = residuals = 0.0
        for rank in range(start, stop):
            alleles, filled = alleles + carried[rank], filled + lacking[rank]
            error += lacking[rank] * strata.residuals[rank]
        if filled == 0.0:
            continue
        share, left = (stop - start) / (alleles + filled), stop - start
        for rank in range(start, stop):
            owed += lacking[rank] * share
            if owed >= 1.0 and carried[rank] == 0.0:
                chosen[out], residuals = by_rank[rank], residuals + strata.residuals[rank]
                out, owed, left = out + 1, owed - 1.0, left - 1
        owed %= 1.0
        error -= alleles / left * residuals
    return chosen[:out], error
