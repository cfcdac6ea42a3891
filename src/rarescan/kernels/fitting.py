"""The passes over all samples that take most of a null fit's time in NumPy."""

import numpy as np

from rarescan.array_types import Floats, Ints
from rarescan.jit import cpu_kernel
from rarescan.kernels.arrays import unsigned
from rarescan.kernels.vectors import WIDTH, add_scaled, load, store

_TILE = 128


@cpu_kernel
def weighted_gram(basis: Floats, weights: Floats) -> Floats:
    """Return basis' diag(weights) basis. It is added up in blocks of four rows by `WIDTH` columns."""
    samples, columns = basis.shape
    padded = -(-columns // WIDTH) * WIDTH
    gram, plain, weighted = np.zeros((padded, padded)), np.zeros((_TILE, padded)), np.zeros((_TILE, padded))
    for start in range(0, samples, _TILE):
        count = min(_TILE, samples - start)
        for row in range(count):
            for column in range(columns):
                value = basis[unsigned(start + row), column]
                plain[row, column], weighted[row, column] = value, value * weights[unsigned(start + row)]
        for i in range(0, columns, 4):
            for j in range(0, i + 1, WIDTH):
                at = i * padded + j
                first, second = load(gram, at), load(gram, at + padded)
                third, fourth = load(gram, at + 2 * padded), load(gram, at + 3 * padded)
                for row in range(count):
                    values = load(plain, row * padded + j)
                    first = add_scaled(first, weighted[row, unsigned(i)], values)
                    second = add_scaled(second, weighted[row, unsigned(i + 1)], values)
                    third = add_scaled(third, weighted[row, unsigned(i + 2)], values)
                    fourth = add_scaled(fourth, weighted[row, unsigned(i + 3)], values)
                store(gram, at, first)
                store(gram, at + padded, second)
                store(gram, at + 2 * padded, third)
                store(gram, at + 3 * padded, fourth)
    for i in range(columns):
        for j in range(i):
            gram[j, i] = gram[i, j]
    return gram[:columns, :columns].copy()


@cpu_kernel
def sorted_by_label(order: Ints, labels: Ints) -> Ints:
    """Sort `order` by the labels of its members, which count from zero. Equal labels keep their order."""
    starts, result = np.zeros(labels.max() + 2, np.int64), np.empty_like(order)
    for label in labels:
        starts[unsigned(label + 1)] += 1
    starts = np.cumsum(starts)
    for member in order:
        label = unsigned(labels[unsigned(member)])
        result[unsigned(starts[label])] = member
        starts[label] += 1
    return result


def stable_order(values: Floats) -> Ints:
    """Return `np.argsort(values, kind="stable")`, by way of NumPy's much quicker unstable sort."""
    order = np.argsort(values)
    rises = np.diff(values[order]) > 0
    if rises.all():
        return order
    levels = np.zeros(len(values), np.int64)
    levels[order[1:]] = np.cumsum(rises)
    return sorted_by_label(np.arange(len(values)), levels)
