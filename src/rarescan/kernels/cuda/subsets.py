"""The part of a bundle of arrays that one batch needs."""

import numpy as np

from rarescan.kernels.arrays import Carriers, Ints, Layout, Tilts


def take_carriers(carriers: Carriers, variants: Ints) -> Carriers:
    lengths = np.diff(carriers.indptr)[variants]
    indptr = np.concatenate(([0], np.cumsum(lengths)))
    entries = np.repeat(carriers.indptr[variants] - indptr[:-1], lengths) + np.arange(indptr[-1])
    return Carriers(indptr, carriers.samples[entries], carriers.copies[entries], carriers.mean[variants])


def slice_carriers(carriers: Carriers, start: int, stop: int) -> Carriers:
    indptr = carriers.indptr[start : stop + 1]
    entries = slice(indptr[0], indptr[-1])
    return Carriers(
        indptr - indptr[0], carriers.samples[entries], carriers.copies[entries], carriers.mean[start:stop]
    )


def slice_layout(layout: Layout, start: int, stop: int) -> Layout:
    groups = layout.groups[start : stop + 1]
    own, bounds = slice(groups[0], groups[-1]), layout.missing_bounds[groups[0] : groups[-1] + 1]
    return Layout(
        groups=groups - groups[0],
        stratum=layout.stratum[own],
        hets=layout.hets[own],
        homs=layout.homs[own],
        missing_bounds=bounds - bounds[0],
        missing=layout.missing[bounds[0] : bounds[-1]],
        key=layout.key[start:stop],
        centre=layout.centre[start:stop],
        observed=layout.observed[start:stop],
        tolerance=layout.tolerance[start:stop],
        imputed=layout.imputed[start:stop],
    )


def slice_tilts(tilts: Tilts, layout: Layout, start: int, stop: int) -> Tilts:
    classes = tilts.classes[layout.groups[start] : layout.groups[stop]]
    last = classes.max()
    first = classes[classes[..., 1] > 0].min(initial=last)  # A tail that is out of reach has the range 0:0.
    own = slice(first, last)
    return Tilts(
        theta=tilts.theta[start:stop],
        classes=np.maximum(classes - first, 0),
        start=tilts.start[own],
        size=tilts.size[own],
        called=tilts.called[own],
        inverse_chance=tilts.inverse_chance[:, own],
    )
