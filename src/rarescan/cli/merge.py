"""`rarescan merge`."""

import click

from rarescan.cli import options


@click.command("merge")
@click.argument("shards", nargs=-1, required=True)
@click.option("--out", metavar="PREFIX", required=True, help="Writes PREFIX.TRAIT.tsv.gz and .json.")
@options.force
def command(shards: tuple[str, ...], out: str, force: bool) -> None:
    """Join the results of runs with --shard.

    SHARDS is their --out prefix, or their files. An incomplete or mismatched set is refused.
    """
    from rarescan.scan import merge_shards

    click.echo(merge_shards(shards, out=out, force=force).summary())
