"""Which program wrote a table of summary statistics, and which of its columns holds each field."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from rarescan.errors import InputError
from rarescan.io.summaries import gxe as gxe_summary
from rarescan.io.summaries.robust import CARRIER_COLUMNS, MODEL_BASED
from rarescan.io.tables.names import examples, name_key, suggest_name

SITE_FIELDS = ("chrom", "pos", "ref", "alt")
_SHARED_FIELDS = ("id", "n", "af")
_ASSOCIATION_FIELDS = ("beta", "se", "p", "neg_log10_p")
_INTERACTION_FIELDS = (
    *("beta_gxe", "se_gxe", "beta_g", "se_g", "cov_g_gxe", "beta_marginal", "se_marginal"),
    *("exposure_mean", "exposure_variance"),
)
FIELDS = (*SITE_FIELDS, *_SHARED_FIELDS, *_ASSOCIATION_FIELDS, *_INTERACTION_FIELDS)
"""What a column mapping may name. `alt` is the effect allele and `af` its frequency."""

_EFFECT_ALLELES = ("A1", "EA", "effect_allele", "tested_allele", "coded_allele")

_SCAN_FIELDS = (
    "n",
    "af",
    "beta",
    "se",
    "neg_log10_p",
    "mac",
    "mac_cases",
    "score",
    "score_variance",
    "method",
)
_REGENIE = {
    **{"chrom": "CHROM", "pos": "GENPOS", "id": "ID", "ref": "ALLELE0", "alt": "ALLELE1", "af": "A1FREQ"},
    **{"n": "N", "test": "TEST", "beta": "BETA", "se": "SE", "neg_log10_p": "LOG10P"},
}
_GWAS_SSF = {
    **{"chrom": "chromosome", "pos": "base_pair_location", "id": "rsid", "ref": "other_allele"},
    **{"alt": "effect_allele", "af": "effect_allele_frequency", "n": "n", "beta": "beta"},
    **{"se": "standard_error", "p": "p_value", "neg_log10_p": "neg_log_10_p_value"},
}


@dataclass(frozen=True)
class Layout:
    program: str
    """`scan`, `gxe`, `gem`, `regenie`, or `table` for any other."""
    columns: dict[str, str]
    """The file's column for each field. The fields of `gxe` are its own names, with `cov_` for `rcov_`."""


class _Header:
    def __init__(self, source: str, names: Sequence[str]) -> None:
        self.source, self.names = source, names
        self._by_key: dict[str, list[str]] = {}
        for name in names:
            self._by_key.setdefault(name_key(name), []).append(name)

    def find(self, *candidates: str) -> str | None:
        """Return the first candidate that is a column. Capitals and punctuation matter only in a tie."""
        for candidate in candidates:
            alike = self._by_key.get(name_key(candidate), [])
            if candidate in alike or len(alike) == 1:
                return candidate if candidate in alike else alike[0]
        return None

    def pick(self, wanted: Mapping[str, str], required: Sequence[str], advice: str = "") -> dict[str, str]:
        found = {field: name for field, column in wanted.items() if (name := self.find(column))}
        for field in required:
            if field not in found:
                hint = suggest_name(wanted[field], self.names)
                raise InputError(
                    f"{self.source} has no column {wanted[field]!r}; {hint}{advice.format(field)}"
                )
        return found


def check_mapping(mapping: Mapping[str, Sequence[str]]) -> None:
    for field in mapping:
        if field not in FIELDS:
            raise InputError(f"--column: {field!r} is not a field; they are {', '.join(FIELDS)}")


def check_mapping_is_used(mapping: Mapping[str, Sequence[str]], names: Sequence[str]) -> None:
    """Refuse a column that is not among `names`, those of all files: a default would silently take its place."""
    known = set(map(name_key, names))
    for field, columns in mapping.items():
        for column in columns:
            if name_key(column) not in known:
                hint = suggest_name(column, list(dict.fromkeys(names)))
                raise InputError(f"--column {field}: no file has a column {column!r}; {hint}")


def recognise(
    source: str, names: Sequence[str], mapping: Mapping[str, Sequence[str]], robust: bool
) -> Layout:
    """Tell the layout from the header. `mapping` gives candidate columns for tables of no known program."""
    header = _Header(source, names)
    if header.find("n_studies") and header.find("direction") and not mapping:
        raise InputError(f"{source} is itself the result of a meta-analysis; give the cohorts' own files")
    if header.find("est_full_gxe"):
        return Layout("gxe", _gxe_columns(header, robust))
    if header.find("score_variance") and header.find("mac_cases"):
        wanted = {field: field for field in (*SITE_FIELDS, "id", "genetic_model", *_SCAN_FIELDS)}
        return Layout("scan", header.pick(wanted, (*SITE_FIELDS, *_SCAN_FIELDS)))
    if header.find("Non_Effect_Allele") and header.find("Beta_Marginal", "Beta_G"):
        return Layout("gem", _gem_columns(header, mapping, robust))
    if header.find("GENPOS") and header.find("ALLELE0") and header.find("TEST"):
        return Layout("regenie", header.pick(_REGENIE, (*SITE_FIELDS, "beta", "se", "neg_log10_p")))
    return Layout("table", _mapped_columns(header, mapping))


def _gxe_columns(header: _Header, robust: bool) -> dict[str, str]:
    model = "codominant" if header.find("est_full_gxe_hom") else "additive"
    retrospective = header.find("est_constrained_gxe") is not None
    fields = [*SITE_FIELDS, "n", "af", "genetic_model", "exposure_mean", "exposure_variance"]
    wanted = {field: field for field in fields}
    fits = ["marginal", "full"]
    if retrospective:
        fits += gxe_summary.RETROSPECTIVE_FITS
    for fit in fits:
        stored = gxe_summary.fit_columns(fit, model, robust=robust)
        wanted |= dict(zip(gxe_summary.fit_columns(fit, model), stored, strict=True))
        if robust:
            wanted |= {
                MODEL_BASED + name: name for name, _, _ in gxe_summary.covariance_columns(fit, model, False)
            }
            wanted |= {name: name for name in CARRIER_COLUMNS}
    if retrospective and robust:
        wanted |= {name: name for name, _, _ in gxe_summary.cross_columns(model)}
    return header.pick({**wanted, "id": "id", "method": "method"}, list(wanted))


def _gem_columns(header: _Header, mapping: Mapping[str, Sequence[str]], robust: bool) -> dict[str, str]:
    # R's read.table turns the hyphen into a point.
    terms = [name for name in header.names if name[:7].casefold() in ("beta_g-", "beta_g.")]
    chosen = header.find(*mapping.get("beta_gxe", ()))
    if chosen not in terms and len(terms) != 1:
        raise InputError(
            f"{header.source} has {len(terms)} interaction terms ({examples(terms)}); "
            "choose one with --column beta_gxe=NAME"
        )
    term = (chosen if chosen in terms else terms[0])[5:]
    # GEM's shorter output styles have only the kind of standard error that the run asked for.
    if not robust and not header.find(f"SE_Beta_{term}") and header.find(f"robust_SE_Beta_{term}"):
        raise InputError(f"{header.source} has only robust standard errors; use --robust")
    kind = "robust_" if robust else ""
    wanted = {"chrom": "CHR", "pos": "POS", "ref": "Non_Effect_Allele", "alt": "Effect_Allele"}
    wanted |= {"id": header.find("RSID") or "SNPID", "n": "N_Samples", "af": "AF"}
    wanted |= {"beta_gxe": f"Beta_{term}", "se_gxe": f"{kind}SE_Beta_{term}"}
    wanted |= {"beta_marginal": "Beta_Marginal", "se_marginal": f"{kind}SE_Beta_Marginal"}
    if len(terms) == 1:
        wanted |= {"beta_g": "Beta_G", "se_g": f"{kind}SE_Beta_G", "cov_g_gxe": f"{kind}Cov_Beta_G_{term}"}
    return header.pick(wanted, (*SITE_FIELDS, "beta_gxe", "se_gxe"))


def _mapped_columns(header: _Header, mapping: Mapping[str, Sequence[str]]) -> dict[str, str]:
    defaults = _GWAS_SSF if header.find("base_pair_location") else {}
    wanted = {}
    for field in FIELDS:
        candidates = (*mapping.get(field, ()), defaults.get(field, field))
        wanted[field] = header.find(*candidates) or candidates[0]
    own = _INTERACTION_FIELDS if "beta_gxe" in mapping or header.find("beta_gxe") else _ASSOCIATION_FIELDS
    wanted = {field: wanted[field] for field in (*SITE_FIELDS, *_SHARED_FIELDS, *own)}
    if own is _INTERACTION_FIELDS:
        if header.find("beta_gxe_hom"):
            raise InputError(f"{header.source} has lost the est_ and cov_ columns that codominant fits need")
        wanted["genetic_model"] = "genetic_model"
    columns = header.pick(wanted, (*SITE_FIELDS, *own[:2]), " (name the column with --column {}=NAME)")
    if "neg_log10_p" in columns:
        columns.pop("p", None)
    for field, name in columns.items():
        if (first := next(each for each in columns if columns[each] == name)) != field:
            raise InputError(f"{header.source}: column {name!r} cannot be both {first} and {field}")
    # plink2 writes REF and ALT, and gives the effect of A1, which may be either.
    stated = [name for name in map(header.find, _EFFECT_ALLELES) if name]
    if stated and not {columns["ref"], columns["alt"]} & {*stated}:
        columns["effect_allele"] = stated[0]
    return columns
