"""What `GenotypeMatrix` reads and refuses. The oracle is the plain array of counts."""

import doctest
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from genotype_files import NO_CALL, random_cohort, read
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from rarescan.errors import InputError
from rarescan.io.genotypes import GenotypeMatrix, open_genotypes
from rarescan.io.genotypes.matrix import genotype_matrix, storage

SITES, BY_VARIANT, _ = random_cohort(23, 300)
COUNTS = np.ascontiguousarray(BY_VARIANT.T)
WITH_NAN = np.where(COUNTS < 0, np.nan, COUNTS)
IDS = [f"s{number}" for number in range(300)]
VARIANTS = pd.DataFrame(SITES, columns=["chrom", "pos", "alt"]).assign(ref="A")


@pytest.fixture(autouse=True)
def several_windows(monkeypatch):
    monkeypatch.setattr(storage, "CHUNK_VARIANTS", 7)
    monkeypatch.setattr(storage, "_WINDOW_ENTRIES", 500)


def counts_of(matrix, **options):
    samples = [f"s{number}" for number in range(np.shape(matrix)[0])]
    return np.array([row for _, row in read(GenotypeMatrix(matrix, samples=samples), **options)[0]]).T


def dask_array(values):
    return pytest.importorskip("dask.array").from_array(values, chunks=(128, 5))


def xarray_of(values, dims=("samples", "variants")):
    return pytest.importorskip("xarray").DataArray(values, dims=dims)


FORMS = {
    **{dtype: lambda dtype=dtype: COUNTS.astype(dtype) for dtype in ("i1", ">i2", "i8")},
    **{dtype: lambda dtype=dtype: WITH_NAN.astype(dtype) for dtype in ("f2", "f4", "f8", "longdouble")},
    "Fortran order": lambda: np.asfortranarray(COUNTS),
    "reversed strides": lambda: COUNTS[::-1, ::-1].copy()[::-1, ::-1],
    "other negatives": lambda: np.where(COUNTS < 0, -np.inf, np.where(COUNTS == 0, -0.0, COUNTS)),
    "lists": COUNTS.tolist,
    "masked": lambda: np.ma.masked_equal(COUNTS.astype(np.uint8), 255),
    "DataFrame": lambda: pd.DataFrame(WITH_NAN),
    "nullable DataFrame": lambda: pd.DataFrame(WITH_NAN).astype({0: "Int8", 3: "UInt8", 9: "Float64"}),
    "sparse DataFrame": lambda: pd.DataFrame(WITH_NAN).astype(pd.SparseDtype(float, np.nan)),
    **{
        form: lambda form=form: sparse.coo_array(COUNTS).asformat(form)
        for form in ("csr", "csc", "coo", "bsr", "lil", "dok", "dia")
    },
    "csr_matrix with NaN": lambda: sparse.csr_matrix(WITH_NAN),
    "numpy.matrix": lambda: sparse.csr_matrix(COUNTS).todense(),
    "Dask": lambda: dask_array(COUNTS),
    "masked Dask": lambda: dask_array(np.ma.masked_equal(COUNTS.astype(np.uint8), 255)),
    "xarray": lambda: xarray_of(COUNTS),
    "xarray of Dask": lambda: xarray_of(dask_array(WITH_NAN)),
    "Zarr": lambda: pytest.importorskip("zarr").array(COUNTS, chunks=(128, 5)),
}


@pytest.mark.filterwarnings("ignore:Constructing a DIA matrix")
@pytest.mark.parametrize("form", FORMS)
def test_every_kind_of_array_gives_its_counts_and_a_fingerprint(form):
    matrix = FORMS[form]()
    np.testing.assert_array_equal(counts_of(matrix), COUNTS)
    np.testing.assert_array_equal(counts_of(matrix, region="0:4-17", block_size=3), COUNTS[:, 3:17])
    assert (
        GenotypeMatrix(matrix, samples=IDS)._digest() == GenotypeMatrix(FORMS[form](), samples=IDS)._digest()
    )


@pytest.mark.parametrize("wrap", [np.asarray, sparse.csc_array])
def test_booleans_and_unsigned_integers_are_counts(wrap):
    np.testing.assert_array_equal(counts_of(wrap(COUNTS > 0)), COUNTS > 0)
    np.testing.assert_array_equal(counts_of(wrap(COUNTS.clip(0).astype(np.uint64))), COUNTS.clip(0))


@given(
    st.lists(
        st.tuples(st.integers(0, 4), st.integers(0, 8), st.sampled_from([0, 1, 0.25, -1, np.nan])),
        min_size=1,
        max_size=30,
    )
)
def test_untidy_sparse_arrays_mean_what_scipy_says_and_stay_as_they_are(entries):
    rows, columns, values = map(np.array, zip(*sorted(entries, key=lambda entry: entry[1]), strict=True))
    indptr = np.searchsorted(columns, np.arange(10))
    for matrix in (
        sparse.csc_array((values, rows, indptr), (5, 9)),
        sparse.coo_array((values, (rows, columns)), (5, 9)),
    ):
        dense, before = matrix.toarray(), pickle.dumps(matrix)
        if (dense > 2).any():
            with pytest.raises(InputError, match="at most 2"):
                counts_of(matrix)
        else:
            np.testing.assert_array_equal(counts_of(matrix), np.where(dense >= 0, dense, NO_CALL))
        assert pickle.dumps(matrix) == before


def test_a_sparse_array_is_never_dense_as_a_whole():
    matrix = sparse.eye_array(20_000, 2_000, format="csr")
    genotypes = GenotypeMatrix(matrix, samples=range(20_000))
    tracemalloc.start()
    entries = sum(len(block.calls) for block in open_genotypes(genotypes).blocks())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert entries == 2_000
    assert peak < 4_000_000


def test_a_lazy_array_is_read_by_its_own_chunks_and_only_in_the_region():
    class Recorded:
        shape, dtype, chunks = COUNTS.shape, COUNTS.dtype, (100, 5)

        def __getitem__(self, key):
            asked.append((key[1].start, key[1].stop))
            return COUNTS[key]

    asked = []
    list(open_genotypes(GenotypeMatrix(Recorded(), samples=IDS), region="0:4-12").blocks())
    assert asked == [(3, 5), (5, 10), (10, 12)]


def test_values_of_a_lazy_array_are_checked_when_read():
    values = COUNTS.copy()
    values[5, 20] = 3
    genotypes = GenotypeMatrix(dask_array(values), samples=IDS)
    with pytest.raises(InputError, match=r"matrix\[5, 20\] is 3"):
        read(genotypes)


def test_names_of_samples_and_variants():
    def names(genotypes):
        return genotypes.samples, [site for site, _ in read(genotypes)[0]]

    table = {"#CHROM": [1.0, "X"], "POS": ["7", 1.6e7], "ID": ["rs1", None], "REF": [b"A", b"C"], "ALT": "é"}
    assert names(GenotypeMatrix([[0, 1]], samples=np.array([b"007"]), variants=table)) == (
        ["007"],
        [["1", "7", "rs1", "A", "é"], ["X", "16000000", ".", "C", "é"]],
    )
    assert names(GenotypeMatrix([[0]], samples=[12.0])) == (["12"], [["0", "1", "v1", ".", "."]])
    frame = pd.DataFrame({"rs5": [0, 1]}, index=["a", "b"])
    assert names(GenotypeMatrix(frame)) == (["a", "b"], [["0", "1", "rs5", ".", "."]])
    indexed = VARIANTS[:1].assign(id="rs5").set_index("id")
    assert names(GenotypeMatrix(frame, variants=indexed))[1] == [["1", "1", "rs5", "A", "C"]]


def changed(table, column, value):
    cells = table[column].tolist()
    cells[2] = value
    return table.assign(**{column: pd.Series(cells, dtype=object)})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"matrix": COUNTS.T}, "23 rows and 300 columns, but samples has 300 IDs.*transpose"),
        ({"matrix": sparse.csr_array(COUNTS.T), "variants": None}, "transpose"),
        ({"matrix": COUNTS[1:]}, "299 rows and 23 columns, but samples has 300 IDs$"),
        ({"matrix": COUNTS[:, 0]}, r"not of shape \(300,\)"),
        ({"matrix": np.zeros((300, 23, 2))}, "count each call's ALT alleles"),
        ({"matrix": COUNTS[:, :0]}, "no variants"),
        ({"matrix": COUNTS.astype(np.uint8)}, r"matrix\[\d+, \d+\] is 255.*NaN or a negative"),
        ({"matrix": sparse.coo_array(([2.01], ([4], [9])), (300, 23))}, r"matrix\[4, 9\] is 2.01"),
        ({"matrix": sparse.csc_array(([1], [300], [0] + [1] * 23), (300, 23))}, "outside its 300 rows"),
        ({"matrix": np.full((300, 23), np.inf)}, "is inf"),
        ({"matrix": COUNTS.astype(complex)}, "complex128"),
        ({"matrix": COUNTS.astype(str)}, "real numbers"),
        ({"matrix": [[0, 1], [0]]}, "one length"),
        ({"matrix": "cohort.bed"}, "a file needs no GenotypeMatrix"),
        ({"matrix": pd.DataFrame(COUNTS).assign(IID=IDS)}, "column 'IID'.*not numbers"),
        ({"matrix": pd.DataFrame(COUNTS, index=IDS[::-1])}, "not in the order of samples"),
        (
            {"matrix": pd.DataFrame(COUNTS, columns=IDS[22::-1]), "variants": VARIANTS.assign(id=IDS[:23])},
            "columns are not in the order of the IDs in variants",
        ),
        ({"samples": None}, "needs samples="),
        ({"samples": set(IDS)}, "in order.*set"),
        ({"samples": "ids.txt"}, "in order.*str"),
        ({"samples": [("family", name) for name in IDS]}, "IIDs alone"),
        ({"samples": ["s1", *IDS[1:]]}, "duplicate sample ID 's1' appears 2 times"),
        ({"samples": [np.nan, *IDS[1:]]}, r"samples\[0\] is empty or missing"),
        ({"variants": VARIANTS[1:]}, "23 columns, but variants has 22 rows"),
        ({"variants": VARIANTS.drop(columns="ref")}, "no column ref; it has 'chrom'"),
        ({"variants": VARIANTS.assign(POS=1)}, "2 columns named pos"),
        ({"variants": IDS[:23]}, "must be a DataFrame.*list"),
        ({"variants": {"chrom": [1], "pos": [1, 2]}}, "not a table"),
        ({"variants": changed(VARIANTS, "pos", 1.5)}, r"iloc\[2\]: pos '1.5'"),
        ({"variants": changed(VARIANTS, "pos", -1)}, "pos '-1'"),
        ({"variants": changed(VARIANTS, "pos", None)}, "pos 'None'"),
        ({"variants": changed(VARIANTS, "chrom", pd.NA)}, "chrom is empty or missing"),
        ({"variants": changed(VARIANTS, "chrom", "1\t2")}, "holds a tab"),
        ({"variants": changed(VARIANTS, "alt", "C,T")}, "alt 'C,T' is not one allele"),
        ({"variants": changed(VARIANTS, "alt", ["C"])}, "is not one allele"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(InputError, match=message) as error:
        GenotypeMatrix(**{"matrix": COUNTS, "samples": IDS, "variants": VARIANTS, **arguments})
    assert "\n" not in str(error.value)


def test_xarray_names_show_that_a_square_matrix_is_transposed():
    with pytest.raises(InputError, match=r"variants by samples.*transpose"):
        GenotypeMatrix(xarray_of(COUNTS[:23], ("variants", "samples")), samples=IDS[:23])


def test_options_that_a_matrix_cannot_serve():
    genotypes = GenotypeMatrix(COUNTS, samples=IDS, variants=VARIANTS)
    with pytest.raises(InputError, match="no GQ or DP"):
        open_genotypes(genotypes, min_gq=20)
    with pytest.raises(InputError, match=r"no variants on contig '3'.*1, chr2"):
        open_genotypes(genotypes, region="3")
    with pytest.raises(InputError, match="named twice"):
        open_genotypes([genotypes, genotypes])


def test_the_example_of_the_docstring():
    failed, attempted = doctest.testmod(genotype_matrix)
    assert attempted and not failed
