"""`rarescan bench`."""

from typing import Any

import click

from rarescan.cli import options


@click.command("bench", context_settings={"show_default": True})
@click.option("--out", metavar="FILE.json", default="rarescan-bench.json", help="Figures and hardware.")
@click.option(
    "--device", type=click.Choice(["auto", "cpu", "cuda"]), default="auto", help="auto times each one."
)
@click.option("--samples", default=50_000, help="Samples in the scan.")
@click.option("--variants", default=20_000, help="Variants in the scan.")
@click.option(
    "--permutations", type=options.whole_number, metavar="K", default="1e9", help="Brute-force count."
)
@options.threads
@options.force
def command(**settings: Any) -> None:
    """Time this node's CPU and GPU."""
    from rarescan.bench import run_bench

    click.echo(run_bench(**settings).summary())
