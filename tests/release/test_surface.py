"""Every call and command line that a release accepted is still accepted. Additions are free."""

import json
import pickle
from dataclasses import dataclass
from importlib import import_module

import click
import pandas as pd
import pytest
from release.stored import RELEASES
from release.surface import describe_commands, describe_export, describe_object

import rarescan.scan
from rarescan.cli import cli
from rarescan.errors import InputError

_MID_P = (None, "covariates no longer break a binary trait's ties, so its default test halves them")
_POOLED_MID_P = (None, "it follows the cohorts' exact tests, and so stays off for the files of 0.2.0")
CHANGED_DEFAULTS: dict[str, tuple[object, str]] = {
    "rarescan.scan:scan_variants(mid_p)": _MID_P,
    "rarescan scan(--mid-p)": _MID_P,
    "rarescan.meta:meta_analyse(mid_p)": _POOLED_MID_P,
    "rarescan meta(--mid-p)": _POOLED_MID_P,
}
"""Defaults that changed because the old one gave wrong results: the new default, and why.

A key is the place that a failure names, such as `rarescan.scan:scan_variants(seed)` or `rarescan scan(--seed)`.
"""

DOCUMENTED_IO_MODULES = """
    annotated bcf bcf_kernel bed bed_kernel bgen bgen_index bgen_kernel bgzf block_builder calls_kernel
    dense_kernel joined pgen phenotypes pipe pvar record_source records sample_files simd source tabix table
    table_ids table_outcome table_text table_typed vcf vcf_kernel
""".split()  # noqa: SIM905
"""The docs of 0.2.0 name these modules of `rarescan.io`, and nothing in them."""

_ACCEPTS = {"integer": {"integer"}, "float": {"integer", "float"}, "text": {"integer", "float", "text"}}


def released(version, section):
    return json.loads((RELEASES[version] / "surface.json").read_text())[section]


def breaks(before, now, changed_defaults=CHANGED_DEFAULTS):
    """Yield each way in which something written for the entries `before` would fail `now`."""
    for place, old in before.items():
        if place not in now:
            yield f"{place} is gone"
            continue
        new = now[place]
        if old.get("attribute") and not new.get("attribute"):
            yield f"{place} is now a method"
        for base in set(old.get("caught_as", ())) - set(new.get("caught_as", ())):
            yield f"{place} is no longer caught as {base}"
        if "parameters" in old and "parameters" not in new:
            yield f"{place} can no longer be called"
        elif "parameters" in old:
            yield from _signature_breaks(place, old["parameters"], new["parameters"], changed_defaults)


def _signature_breaks(place, before, now, changed_defaults):
    for name, new in now.items():
        if "default" not in new and "default" in before.get(name, {"default": None}):
            yield f"{place}({name}) is now required"
    for name, old in before.items():
        where, new = f"{place}({name})", now.get(name)
        if new is None:
            yield f"{where} is gone"
            continue
        if "position" in old and new.get("position") != old["position"]:
            yield f"{where} has left position {old['position']}"
        if new.get("positional_only") and not old.get("positional_only"):
            yield f"{where} can no longer be given by name"
        if "default" in old and "default" in new and new["default"] != old["default"]:
            is_allowed = where in changed_defaults and changed_defaults[where][0] == new["default"]
            if not is_allowed:
                yield f"{where} has the default {new['default']!r}, and had {old['default']!r}"
        yield from (f"{where} {cause}" for cause in _flag_breaks(old, new))


def _flag_breaks(old, new):
    if new.get("values") != old.get("values") and (old["values"], new["values"]) != (1, -1):
        yield "takes another number of values"
    if old.get("repeatable") and not new.get("repeatable"):
        yield "can no longer be repeated"
    if "choices" in new and not ("choices" in old and set(old["choices"]) <= set(new["choices"])):
        yield "has fewer choices"
    if old.get("type", "text") not in _ACCEPTS[new.get("type", "text")]:
        yield f"now takes only {new['type']} values"


def python_now(before):
    """Describe the exports that the entries `before` name, as far as they still import."""
    now = {}
    for module_name, _, name in (place.partition(":") for place in before):
        if "." not in name and hasattr(import_module(module_name), name):
            now |= describe_export(module_name, name)
    return now


@pytest.mark.parametrize("version", RELEASES)
def test_python_names_and_keywords_still_work(version):
    before = released(version, "python")
    assert list(breaks(before, python_now(before))) == []


@pytest.mark.parametrize("version", RELEASES)
def test_commands_and_flags_still_work(version):
    assert list(breaks(released(version, "commands"), dict(describe_commands(cli)))) == []


def test_each_allowed_default_is_a_change_that_was_made():
    found = []
    for version in RELEASES:
        before = released(version, "python")
        now = python_now(before) | dict(describe_commands(cli))
        found += breaks(before | released(version, "commands"), now, changed_defaults={})
    assert set(CHANGED_DEFAULTS) <= {each.partition(" has the default")[0] for each in found}


@pytest.mark.parametrize("name", DOCUMENTED_IO_MODULES)
def test_a_documented_module_still_imports(name):
    import_module(f"rarescan.io.{name}")


@pytest.mark.parametrize("version", RELEASES)
@pytest.mark.parametrize(
    ("function", "own"),
    [("scan_variants", {}), ("scan_genes", {"groups": "genes.tsv"}), ("scan_gxe", {"exposure": "smokes"})],
)
def test_a_scan_runs_with_every_keyword_spelt_out(version, function, own, monkeypatch):
    """A signature cannot show what `**settings` really accepts."""
    parameters = released(version, "python")[f"rarescan.scan:{function}"]["parameters"]
    keywords = {name: entry["default"] for name, entry in parameters.items() if "default" in entry}
    keywords |= {"table_options": rarescan.scan.TableOptions(), "device": "cpu"}
    keywords |= {"genotypes": "north.bed", "pheno": "north.tsv", "trait": "level", **own}
    assert set(keywords) == set(parameters)
    monkeypatch.chdir(RELEASES[version] / "inputs")
    result = getattr(rarescan.scan, function)(**keywords)
    assert len(result.table()) == result["level"].record["variants"]["written"] > 0


def test_attributes_that_only_instances_have():
    from rarescan.io.genotypes import open_genotypes

    inputs = RELEASES["0.2.0"] / "inputs"
    with open_genotypes(inputs / "south.vcf", region="2", block_size=8) as source:
        copy = pickle.loads(pickle.dumps(source))
        assert list(source.samples) == [f"s{number}" for number in range(240)]
        assert sum(len(block) for chunk in source.chunks() for block in copy.read(chunk)) == 24

    pheno = pd.read_csv(inputs / "north.tsv", sep="\t").assign(constant=1.5)
    with pytest.raises(InputError) as raised:
        rarescan.scan.scan_variants(inputs / "north.bed", pheno=pheno, trait=["level", "constant"])
    assert (list(raised.value.failures), list(raised.value.result.traits)) == (["constant"], ["level"])


def _fit(data, level=0.95, *, seed=0): ...


@pytest.mark.parametrize(
    ("later", "expected"),
    [
        (lambda data, level=0.95, seed=0, *, extra=None: ..., []),
        (lambda data=None, level=0.95, *, seed=0: ..., []),
        (lambda data, level=0.95: ..., ["f(seed) is gone"]),
        (lambda data, level=0.95, **settings: ..., ["f(seed) is gone"]),
        (lambda data, *, level=0.95, seed=0: ..., ["f(level) has left position 1"]),
        (lambda data, extra=1, level=0.95, *, seed=0: ..., ["f(level) has left position 1"]),
        (lambda data, /, level=0.95, *, seed=0: ..., ["f(data) can no longer be given by name"]),
        (lambda data, level=0.95, *, seed: ..., ["f(seed) is now required"]),
        (lambda data, level=0.95, *, seed=0, extra: ..., ["f(extra) is now required"]),
        (lambda data, level=0.9, *, seed=0: ..., ["f(level) has the default 0.9, and had 0.95"]),
        (lambda data, level=0.95, *, seed=1: ..., []),
        (lambda data, level=0.95, *, seed=2: ..., ["f(seed) has the default 2, and had 0"]),
        (3, ["f can no longer be called"]),
    ],
)
def test_the_comparison_notices_changes_to_a_function(later, expected):
    before, now = (dict(describe_object("f", each)) for each in (_fit, later))
    assert list(breaks(before, now, {"f(seed)": (1, "allowed")})) == expected


def test_the_comparison_notices_changes_to_a_class():
    @dataclass
    class Before(ValueError):
        path: str
        rows = columns = 0

        def summary(self): ...

    @dataclass
    class Later(Exception):
        path: str
        extra: int = 0
        columns = property(len)

        def rows(self): ...

    before, now = (dict(describe_object("C", each)) for each in (Before, Later))
    expected = ["C is no longer caught as ValueError", "C.rows is now a method", "C.summary is gone"]
    assert list(breaks(before, now)) == expected


@pytest.mark.parametrize(
    ("before", "later", "expected"),
    [
        ({"type": click.Choice(["a"])}, {"type": click.Choice(["a", "b"])}, []),
        ({"type": int}, {"type": float}, []),
        ({"type": click.Choice(["a", "b"])}, {"type": click.Choice(["a"])}, ["c(--x) has fewer choices"]),
        ({}, {"type": click.Choice(["a"])}, ["c(--x) has fewer choices"]),
        ({"type": float}, {"type": int}, ["c(--x) now takes only integer values"]),
        ({"is_flag": True, "default": None}, {}, ["c(--x) takes another number of values"]),
        ({"multiple": True}, {}, ["c(--x) can no longer be repeated"]),
        ({}, {"required": True}, ["c(--x) is now required"]),
        ({"param_decls": ["--x", "--alias"]}, {}, ["c(--alias) is gone"]),
    ],
)
def test_the_comparison_notices_changes_to_a_flag(before, later, expected):
    def describe(settings):
        option = click.Option(**{"param_decls": ["--x"], **settings})
        return dict(describe_commands(click.Command("c", params=[option]), "c"))

    assert list(breaks(describe(before), describe(later))) == expected
