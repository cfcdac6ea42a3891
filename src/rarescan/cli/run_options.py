"""The flags of `RunOptions`: how the commands that stream genotypes run."""

import click

from rarescan.cli.options import force, threads, together

flags = together(
    click.option("--out", metavar="PREFIX", required=True, help="Writes PREFIX.TRAIT.tsv.gz and .json."),
    click.option(
        "--format", type=click.Choice(["tsv", "parquet"]), default="tsv", help="Format of the results."
    ),
    force,
    threads,
    click.option(
        "--device", type=click.Choice(["auto", "cpu", "cuda"]), default="auto", help="Where kernels run."
    ),
    click.option("--block-size", type=int, metavar="N", help="Variants read at a time. Changes no result."),
)
