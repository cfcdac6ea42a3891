"""`rarescan demo`."""

from typing import Any

import click

from rarescan.cli import options


@click.command("demo")
@click.option("--out", metavar="DIR", default="rarescan-demo", show_default=True, help="Folder to write to.")
@options.seed
@options.threads
@options.force
def command(**settings: Any) -> None:
    """Scan a simulated cohort, pool the interactions of several, and write a report."""
    from rarescan.demo import report_demo, run_consortium_demo, run_demo

    demo = run_demo(progress=True, **settings)
    click.echo(demo.summary())
    if not demo.found:
        raise click.ClickException("the scan did not rank the planted variant first")
    consortium = run_consortium_demo(**settings)
    click.echo(f"\n{consortium.summary()}")
    if not consortium.found:
        raise click.ClickException("the meta-analysis did not rank the planted interaction first")
    click.echo(f"\n{report_demo(demo, consortium, force=settings['force']).summary()}")
