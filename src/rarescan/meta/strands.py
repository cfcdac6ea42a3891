"""Finding which cohorts are on opposite strands, from the SNPs whose alleles tell."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from rarescan.array_types import Flags
from rarescan.meta.harmonise import align
from rarescan.meta.store import StoredCohort, Window

_WINDOWS = 16
"""Strands are compared in at most this many windows, spread over the genome: about a million rows."""
_FLIPPED_SHARE = 0.01
"""Two cohorts differ in strand if more than this share of their SNPs in common are flipped.

A smaller share can come from different variants at one position.
"""


def compare_strands(cohorts: Sequence[StoredCohort], windows: Sequence[Window]) -> Flags:
    """Tell for each pair of cohorts whether they have SNPs on opposite strands."""
    shared, agreement = np.zeros((2, len(cohorts), len(cohorts)))
    for window in windows[:: len(windows) // _WINDOWS + 1]:
        batches = [(index, each) for index, cohort in enumerate(cohorts) for each in cohort.read(window)]
        cohort = np.repeat([index for index, _ in batches], [len(each) for _, each in batches])
        pos, ref, alt = (
            pa.concat_arrays([each[name] for _, each in batches]) for name in ("pos", "ref", "alt")
        )
        aligned = align(
            cohort,
            np.zeros_like(cohort),
            pos.to_numpy(),
            ref,
            alt,
            np.full(len(cohort), np.nan),
            palindromic="keep",
            can_swap=True,
            strands_differ=np.zeros(shared.shape, bool),
        )
        strands = np.zeros((len(cohorts), len(aligned.anchors)))
        np.add.at(strands, (cohort, aligned.variant), aligned.strand)
        strands = np.sign(strands)
        shared += abs(strands) @ abs(strands).T
        agreement += strands @ strands.T
    return (shared - agreement) / 2 > _FLIPPED_SHARE * shared
