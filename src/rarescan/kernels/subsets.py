"""Parts of the bundles of arrays: some variants' rows."""

import numpy as np

from rarescan.array_types import Ints
from rarescan.kernels.arrays import Carriers, Layout, SplitCalls, Tilts


def take_carriers(carriers: Carriers, variants: Ints) -> Carriers:
    indptr, entries = _take_rows(carriers.indptr, variants)
    return Carriers(indptr, carriers.samples[entries], carriers.copies[entries], carriers.mean[variants])


def take_calls(calls: SplitCalls, rows: Ints) -> SplitCalls:
    indptr, carriers = _take_rows(calls.indptr, rows)
    missing_indptr, missing = _take_rows(calls.missing_indptr, rows)
    return SplitCalls(
        indptr, calls.samples[carriers], calls.copies[carriers], missing_indptr, calls.missing[missing]
    )


def take_layout(layout: Layout, variants: Ints) -> Layout:
    groups, kept = _take_rows(layout.groups, variants)
    carrier_bounds, carriers = _take_rows(layout.carrier_bounds, kept)
    missing_bounds, missing = _take_rows(layout.missing_bounds, kept)
    return Layout(
        groups=groups,
        stratum=layout.stratum[kept],
        carrier_bounds=carrier_bounds,
        copies=layout.copies[carriers],
        missing_bounds=missing_bounds,
        missing=layout.missing[missing],
        key=layout.key[variants],
        centre=layout.centre[variants],
        observed=layout.observed[variants],
        tolerance=layout.tolerance[variants],
        imputed=layout.imputed[variants],
    )


def _take_rows(bounds: Ints, rows: Ints) -> tuple[Ints, Ints]:
    """Return the bounds of some compressed rows, and which entries they hold."""
    lengths = bounds[rows + 1] - bounds[rows]
    new_bounds = np.concatenate(([0], np.cumsum(lengths)))
    return new_bounds, np.repeat(bounds[rows] - new_bounds[:-1], lengths) + np.arange(new_bounds[-1])


def slice_carriers(carriers: Carriers, start: int, stop: int) -> Carriers:
    indptr = carriers.indptr[start : stop + 1]
    entries = slice(indptr[0], indptr[-1])
    return Carriers(
        indptr - indptr[0], carriers.samples[entries], carriers.copies[entries], carriers.mean[start:stop]
    )


def slice_layout(layout: Layout, start: int, stop: int) -> Layout:
    groups = layout.groups[start : stop + 1]
    carriers, missing = (
        each[groups[0] : groups[-1] + 1] for each in (layout.carrier_bounds, layout.missing_bounds)
    )
    return Layout(
        groups=groups - groups[0],
        stratum=layout.stratum[groups[0] : groups[-1]],
        carrier_bounds=carriers - carriers[0],
        copies=layout.copies[carriers[0] : carriers[-1]],
        missing_bounds=missing - missing[0],
        missing=layout.missing[missing[0] : missing[-1]],
        key=layout.key[start:stop],
        centre=layout.centre[start:stop],
        observed=layout.observed[start:stop],
        tolerance=layout.tolerance[start:stop],
        imputed=layout.imputed[start:stop],
    )


def slice_tilts(tilts: Tilts, layout: Layout, start: int, stop: int) -> Tilts:
    groups = slice(layout.groups[start], layout.groups[stop])
    (classes, own), (chances, own_chances) = _rebase(tilts.classes[groups]), _rebase(tilts.chances[groups])
    parts = tilts.start[own], tilts.size[own], tilts.called[own], tilts.inverse_chance[own_chances]
    return Tilts(tilts.theta[start:stop], classes, chances, *parts)


def _rebase(ranges: Ints) -> tuple[Ints, slice]:
    """Return the ranges counted from the first, and their span. A tail out of reach has the range 0:0."""
    last = ranges.max()
    first = ranges[ranges[..., 1] > 0].min(initial=last)
    return np.maximum(ranges - first, 0), slice(first, last)
