"""`rarescan meta`."""

import dataclasses
from typing import Any

import click

from rarescan.cli import options
from rarescan.errors import InputError
from rarescan.io.tables.options import TableOptions

_TOP = "top"
_TABLE_FIELDS = {
    "encoding": str,
    "delimiter": str,
    "decimal": str,
    "sheet": str,
    "header_line": int,
    "missing": str,
}
"""The fields of `TableOptions` that do not concern samples or traits."""
_table_flags = options.together(
    *(
        click.option(
            f"--{each.name.replace('_', '-')}", multiple=each.default == (), type=kind, **each.metadata
        )
        for each in dataclasses.fields(TableOptions)
        if (kind := _TABLE_FIELDS.get(each.name))
    )
)


def _mapping(_context: click.Context, _flag: click.Parameter, given: tuple[str, ...]) -> dict[str, list[str]]:
    mapping: dict[str, list[str]] = {}
    for setting in given:
        field, _, column = setting.partition("=")
        if not column:
            raise click.BadParameter(f"{setting!r} is not of the form FIELD=COLUMN")
        mapping.setdefault(field.strip().lower(), []).append(column)
    return mapping


@click.command("meta")
@click.argument("results", nargs=-1, required=True)
@click.option(
    "--out", metavar="PREFIX", required=True, help="Writes PREFIX.tsv.gz, .changes.tsv.gz and .json."
)
@options.names("--names", metavar="A,B", help="The cohorts' names, in order; by default their files'.")
@click.option("--robust", is_flag=True, help="Pool interactions with their robust errors.")
@click.option(
    "--mid-p/--no-mid-p",
    default=None,
    show_default="as the cohorts' exact tests did",
    help="For a binary trait's scans, count ties with the data as one half.",
)
@click.option(
    "--palindromic",
    type=click.Choice(["frequency", "keep", "drop"]),
    default="frequency",
    show_default=True,
    help="A/T and C/G variants: tell the strand by frequency; trust the alleles; or drop what stays unclear.",
)
@click.option("--region", metavar="CHROM[:START-END]", help="Pool only this part of the genome.")
@options.names("--plot", metavar="VARIANT", help=f"Plot an ID, CHROM:POS[:REF:ALT] or {_TOP} across cohorts.")
@click.option("--plot-format", type=click.Choice(["png", "pdf", "svg"]), default="png", show_default=True)
@click.option(
    "--column",
    "columns",
    metavar="FIELD=COLUMN",
    multiple=True,
    callback=_mapping,
    help="Where another program's table has a field, such as alt=EA. Repeat a field for other names.",
)
@click.option("--test", metavar="NAME", help="The value of REGENIE's TEST column to pool.")
@options.numbers(
    "--exposure-mean", allow_na=True, metavar="X,Y", help="One a cohort, for files that lack it."
)
@options.numbers("--exposure-variance", allow_na=True, metavar="X,Y", help="Likewise; NA skips a cohort.")
@click.option("--format", type=click.Choice(["tsv", "parquet"]), default="tsv", help="Format of the results.")
@options.force
@click.option("--threads", type=int, show_default="up to 8", help="Number of CPU threads.")
@_table_flags
def command(results: tuple[str, ...], plot: list[str], plot_format: str, **settings: Any) -> None:
    """Pool cohorts' RESULTS: files from gxe, scan, GEM, REGENIE or any other program."""
    from rarescan.meta import meta_analyse

    table_options = TableOptions(**{name: settings.pop(name) for name in _TABLE_FIELDS})
    given = {name: value for name, value in settings.items() if value is not None}
    result = meta_analyse(results, variants=plot, progress=True, table_options=table_options, **given)
    click.echo(result.summary())
    matches = {name: result.top_hits[:1] if name == _TOP else result.variants[name] for name in plot}
    for variant in {each.name: each for found in matches.values() for each in found}.values():
        from rarescan.report.cohorts import plot_cohorts

        for path in plot_cohorts(variant, settings["out"], format=plot_format, force=settings["force"]):
            click.echo(f"  plot: {path}")
    if absent := [name for name, found in matches.items() if not found]:
        raise InputError(f"the results are written, but no cohort has {', '.join(absent)} to plot")
