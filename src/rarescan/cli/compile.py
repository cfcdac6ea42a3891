"""`rarescan compile`."""

import click


@click.command("compile")
def command() -> None:
    """Compile every CPU kernel now, as for a read-only install.

    The kernels go to NUMBA_CACHE_DIR if that is set, or else into the install, or else into ~/.cache/rarescan.
    They suit this processor model; set NUMBA_CPU_NAME, here and in later runs, to share them among models.
    """
    from rarescan.precompile import compile_kernels

    click.echo(compile_kernels(progress=True).summary())
