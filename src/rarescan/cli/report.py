"""`rarescan report`."""

from typing import Any

import click

from rarescan.cli import options


@click.command("report")
@click.argument("results", nargs=-1, required=True)
@click.option("--out", metavar="FILE.html", required=True, help="The page to write.")
@click.option("--title", default="rarescan report", show_default=True, help="Heading of the page.")
@click.option(
    "--threshold",
    type=float,
    metavar="P",
    help="P-value of significance.  [default: the scan's family-wise one, Bonferroni for genes, or 5e-8]",
)
@click.option("--top", default=100, show_default=True, help="Hits to list for each result.")
@click.option(
    "--variant",
    metavar="NAME",
    help="The ID, CHROM:POS or CHROM:POS:REF:ALT to plot against all traits.  [default: the strongest hit]",
)
@click.option(
    "--sections",
    default=10,
    show_default=True,
    help="Traits that get a section, the smallest p-values first. All are in the overview.",
)
@click.option("--plots", metavar="DIR", help="Also write each plot to this folder as a PNG file.")
@options.force
def command(results: tuple[str, ...], **settings: Any) -> None:
    """Write one self-contained HTML page for RESULTS of scan, genes, gxe and meta.

    Name result files, or the --out of a run to take all its traits.
    """
    from rarescan.report import write_report

    click.echo(write_report(results, **settings).summary())
