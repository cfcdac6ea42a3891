"""`GenotypeMatrix`: an array with the names of its samples and variants."""

import hashlib
import json
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from rarescan.errors import InputError
from rarescan.io.genotypes.matrix.labels import Variants, check_same_order, frame_labels, sample_ids
from rarescan.io.genotypes.matrix.storage import Storage, open_storage

if TYPE_CHECKING:
    import pandas as pd


class GenotypeMatrix:
    """Genotypes in an array, for use wherever a genotype file is, with that file's results.

    Parameters
    ----------
    matrix : array, shape (samples, variants)
        Copies of ALT from 0 to 2, whole or fractional. NaN, a negative number or a masked entry is missing.
        A haploid call is 0 or 2. It may be a NumPy array, a DataFrame, a SciPy sparse array or matrix, or an
        xarray, Dask or Zarr array, which is read a few variants at a time. rarescan never changes it, and
        copies it only to turn another sparse format into CSC.
    samples : sequence of str
        The ID of each row, as in the phenotype table. A DataFrame's index serves if this is left out.
    variants : DataFrame or mapping of columns, optional
        A row for each column of `matrix`, with `chrom`, `pos`, `ref`, `alt` and optionally `id`. Without it,
        the variants are at positions 1, 2, ... of contig `0`, and their IDs are `v1`, `v2`, ... or a
        DataFrame's column names.

    Attributes
    ----------
    samples : list of str
    shape : tuple of int
        The numbers of samples and of variants.

    Raises
    ------
    InputError
        If the shapes disagree, a sample ID is repeated, `variants` is incomplete, or a value is over 2.
        The values of an array that is not in memory are checked when a scan reads them.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> import rarescan
    >>> rng = np.random.default_rng(1)
    >>> ids = [f"s{number}" for number in range(500)]
    >>> variants = pd.DataFrame({"chrom": "22", "pos": [100, 250, 900], "ref": "A", "alt": "G"})
    >>> genotypes = rarescan.GenotypeMatrix(rng.binomial(2, 0.02, (500, 3)), samples=ids, variants=variants)
    >>> genotypes
    <GenotypeMatrix: 500 samples x 3 variants, dense int64>
    >>> pheno = pd.DataFrame({"IID": ids, "ldl": rng.normal(size=500)})
    >>> rarescan.scan_variants(genotypes, pheno=pheno, trait="ldl").table()["pos"].tolist()
    [100, 250, 900]
    """

    def __init__(
        self,
        matrix: Any,
        *,
        samples: Iterable[Any] | None = None,
        variants: "pd.DataFrame | Mapping[str, Any] | None" = None,
    ) -> None:
        self._storage: Storage = open_storage(matrix)
        self.shape: tuple[int, int] = self._storage.shape
        row_labels, column_labels = frame_labels(matrix)
        if samples is None and row_labels is None:
            raise InputError("GenotypeMatrix needs samples=, the ID of each row of the matrix")
        self.samples: list[str] = sample_ids(row_labels if samples is None else samples)
        if variants is None:
            self._check_shape(None)
            self._variants = Variants.numbered(self.shape[1], column_labels)
        else:
            self._variants = Variants.from_table(variants)
            self._check_shape(len(self._variants))
            if column_labels is not None:
                check_same_order(column_labels, self._variants.ids(), "columns", "the IDs in variants")
        if samples is not None and row_labels is not None:
            check_same_order(row_labels, self.samples, "rows", "samples")
        if self._storage.in_memory:
            self._storage.check_values()

    def __repr__(self) -> str:
        n_samples, n_variants = self.shape
        return f"<GenotypeMatrix: {n_samples:,} samples x {n_variants:,} variants, {self._storage.kind}>"

    def _check_shape(self, n_variants: int | None) -> None:
        n_rows, n_columns = self.shape
        n_samples = len(self.samples)
        if n_samples != n_rows:
            problem = (
                f"the matrix has {n_rows:,} rows and {n_columns:,} columns, but samples has {n_samples:,} IDs"
            )
            if n_samples == n_columns and n_variants in (None, n_rows):
                problem += "; it must be samples by variants, so pass its transpose, matrix.T"
            raise InputError(f"GenotypeMatrix: {problem}")
        if n_variants is not None and n_variants != n_columns:
            raise InputError(
                f"GenotypeMatrix: the matrix has {n_columns:,} columns, but variants has {n_variants:,} rows"
            )

    def _digest(self) -> str:
        """Identify the content as it is now, and how it is cut into chunks. It reads every value."""
        digest = hashlib.sha256(json.dumps([self.samples, self._storage.checksum()]).encode())
        digest.update(self._variants.sites.text.tobytes())
        digest.update(self._variants.sites.offsets.tobytes())
        return digest.hexdigest()[:16]
