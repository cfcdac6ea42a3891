"""What `import rarescan` offers, held equal to the docs and to the command line."""

import doctest
import inspect
import re
import subprocess
import sys
from pathlib import Path

import click
import pytest

import rarescan
from rarescan.cli import cli
from rarescan.keywords.docstrings import documented_parameters

ROOT = Path(__file__).parents[1]
FUNCTIONS = [name for name in rarescan.__all__ if inspect.isfunction(getattr(rarescan, name))]

COMMANDS = {
    "bench": "run_bench",
    "compile": "compile_kernels",
    "demo": "run_demo",
    "genes": "scan_genes",
    "gxe": "scan_gxe",
    "merge": "merge_shards",
    "meta": "meta_analyse",
    "report": "write_report",
    "scan": "scan_variants",
    "simulate": "simulate_cohort",
    "epi case-crossover": "fit_case_crossover",
    "epi density": "estimate_density",
    "epi hierarchical": "fit_hierarchical",
    "epi interaction": "fit_interaction",
    "epi network": "simulate_network",
    "epi point-source": "fit_point_source",
    "epi power": "simulate_power",
    "epi risk-ratio": "fit_risk_ratio",
}
RENAMED = {
    ("meta", "--column"): ("meta_analyse", "columns"),
    ("meta", "--plot"): ("plot_cohorts", "name"),
    ("meta", "--plot-format"): ("plot_cohorts", "format"),
    ("epi hierarchical", "--class"): ("fit_hierarchical", "classes"),
    ("epi network", "--write-example"): ("write_network_example", "path"),
}
"""The function and keyword of each flag that has another name in Python."""


def walk(group, words=()):
    context = click.Context(group)
    for name in group.list_commands(context):
        command = group.get_command(context, name)
        if isinstance(command, click.Group):
            yield from walk(command, (*words, name))
        else:
            yield " ".join([*words, name]), command


def test_the_reference_lists_exactly_the_exports():
    page = (ROOT / "docs/api.md").read_text()
    assert sorted(re.findall(r"^\| `(\w+)` \|", page, re.MULTILINE)) == sorted(rarescan.__all__)
    assert set(rarescan.__all__) <= set(dir(rarescan))
    assert all(flag in page for _, flag in RENAMED)


@pytest.mark.parametrize("package", ["scan", "meta", "epi", "report", "simulate"])
def test_a_packages_functions_and_classes_are_at_the_top(package):
    module = getattr(rarescan, package)
    for name in module.__all__:
        if callable(getattr(module, name)):
            assert getattr(rarescan, name) is getattr(module, name)


def test_the_docs_import_only_from_the_top():
    for page in [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]:
        assert not re.findall(r"^(?:from|import) rarescan\.\S+", page.read_text(), re.MULTILINE), page


def test_importing_loads_nothing_until_it_is_used():
    script = (
        "import sys, rarescan; dir(rarescan); rarescan.InputError;"
        "print(*sorted(name for name in sys.modules if name.startswith(('rarescan', 'numpy', 'click'))))"
    )
    printed = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    ).stdout
    assert printed.split() == ["rarescan", "rarescan.errors", "rarescan.moved"]


@pytest.mark.parametrize(("name", "command"), list(walk(cli)), ids=lambda each: getattr(each, "name", each))
def test_every_flag_has_its_keyword_and_the_same_choices(name, command):
    for flag in command.params:
        own = COMMANDS[name], flag.opts[0].removeprefix("--").replace("-", "_")
        function_name, keyword = RENAMED.get((name, flag.opts[0]), own)
        function = getattr(rarescan, function_name)
        assert keyword in inspect.signature(function).parameters, flag.opts[0]
        if isinstance(flag.type, click.Choice):
            assert documented_parameters(function.__doc__)[keyword] == list(flag.type.choices), flag.opts[0]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_help_has_every_keyword_the_result_and_an_example(name):
    function = getattr(rarescan, name)
    parameters, text = inspect.signature(function).parameters, inspect.getdoc(function)
    assert not [each for each in parameters.values() if each.kind in (each.VAR_KEYWORD, each.VAR_POSITIONAL)]
    assert list(documented_parameters(text)) == list(parameters)
    assert "\nReturns\n-------\n" in text
    examples = doctest.DocTestParser().get_examples(text.partition("\nExamples\n--------\n")[2])
    assert any(f"{name}(" in example.source for example in examples)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_function_suggests_the_nearest_keyword(name):
    function = getattr(rarescan, name)
    keyword = max(inspect.signature(function).parameters, key=len)
    with pytest.raises(TypeError, match=f"Did you mean '{keyword}'"):
        function(**{f"{keyword}x": 1})


def test_a_type_checker_sees_the_keywords(tmp_path):
    scan = '"g.vcf", pheno="p.tsv", trait="y"'
    calls = {
        f"scan_variants({scan}, min_mac=2, max_maf=0.1, case={{'y': 1}}, id_column='ID', out='r')": None,
        f"scan_genes({scan}, groups='g.tsv', max_maf=[0.01, 'singleton'], mask='lof=stop')": None,
        "fit_risk_ratio('d.csv', outcome='y', covariates='x', missing=[-9], out='r.tsv').summary()": None,
        f"scan_variants({scan}, minmac=2)": "call-arg",
        f"scan_variants({scan}, min_mac='2')": "arg-type",
        "scan_variants('g.vcf', trait='y')": "call-arg",
        f"scan_genes({scan}, groups='g.tsv', id_column=1)": "arg-type",
        f"scan_gxe({scan}, exposure='e', thread=2)": "call-arg",
        "meta_analyse(['a', 'b'], header_line='2')": "arg-type",
        "fit_risk_ratio('d.csv', outcome='y', covariates='x', cases='ill')": "call-arg",
        "scan_variant()": "attr-defined",
    }
    script = tmp_path / "use.py"
    script.write_text("\n".join(["import rarescan", *(f"rarescan.{call}" for call in calls)]))
    # From the checkout, so that the cache of `mypy src` serves.
    command = [sys.executable, "-m", "mypy", "--no-pretty", str(script)]
    printed = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    found = re.findall(r"use\.py:(\d+): error: .*\[([\w-]+)\]$", printed, re.MULTILINE)
    assert found == [(str(line), code) for line, code in enumerate(calls.values(), 2) if code], printed
