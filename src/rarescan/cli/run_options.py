"""The flags of `RunOptions`: how the commands that stream genotypes run."""

import functools
from collections.abc import Callable
from typing import Any

import click

from rarescan.cli.options import force, threads, together


def _summarise_good_traits(command: Callable[..., Any]) -> Callable[..., Any]:
    """When only some traits fail, print the summary of the others before the error."""

    @functools.wraps(command)
    def with_summary(**settings: Any) -> Any:
        from rarescan.scan import TraitsFailed

        try:
            return command(**settings)
        except TraitsFailed as error:
            click.echo(error.result.summary())
            raise

    return with_summary


flags = together(
    click.option("--out", metavar="PREFIX", required=True, help="Writes PREFIX.TRAIT.tsv.gz and .json."),
    click.option(
        "--format",
        type=click.Choice(["tsv", "parquet", "gwas-ssf", "regenie"]),
        default="tsv",
        help="Format of the results. The last two export a scan for other tools.",
    ),
    force,
    click.option("--resume", is_flag=True, help="Go on from where the same command was stopped, if it was."),
    click.option("--shard", metavar="I/N", help="Run part I of N, counted from 1; join with rarescan merge."),
    click.option(
        "--scheduler", metavar="ADDRESS", help="Run on the Dask cluster with this address or scheduler file."
    ),
    threads,
    click.option(
        "--device", type=click.Choice(["auto", "cpu", "cuda"]), default="auto", help="Where kernels run."
    ),
    click.option("--block-size", type=int, metavar="N", help="Variants read at a time. Changes no result."),
    _summarise_good_traits,
)
