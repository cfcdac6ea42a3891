"""The `rarescan` command. Each subcommand is the `command` of a module here, loaded only when it runs."""

import gc
import importlib
import logging
import os
import signal
import sys
from collections.abc import Sequence
from typing import Any

import click

import rarescan
from rarescan.errors import InputError

_COMMANDS = ("demo", "simulate", "scan", "genes", "gxe", "meta", "report", "merge", "bench", "compile", "epi")


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return importlib.import_module(f"rarescan.cli.{cmd_name}").command if cmd_name in _COMMANDS else None

    def invoke(self, ctx: click.Context) -> Any:
        from rarescan.keywords import naming_flags

        logger, handler = logging.getLogger("rarescan"), logging.StreamHandler()
        handler.setFormatter(_Formatter())
        level = logger.level
        logger.addHandler(handler)
        logger.setLevel(logging.INFO)
        try:
            with naming_flags():
                return super().invoke(ctx)
        except InputError as error:
            raise click.ClickException(" ".join(str(error).splitlines())) from None
        except BrokenPipeError:
            raise
        except OSError as error:
            place = f"{error.filename}: " if error.filename else ""
            raise click.ClickException(f"{place}{error.strerror or error}") from None
        except MemoryError:
            raise click.ClickException("out of memory") from None
        finally:
            logger.removeHandler(handler)
            logger.setLevel(level)


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return ("Warning: " if record.levelno >= logging.WARNING else "") + record.getMessage()


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(rarescan.__version__, prog_name="rarescan")
def cli() -> None:
    """Genome-wide rare-variant scans."""


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command as the whole of this process."""
    # BLAS would start a spinning thread for each core at import; the commands bring their own.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # A scheduler's SIGTERM then cleans up as Ctrl-C does.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    # Imports make many objects and no garbage: collecting through them, then and at exit, is wasted time.
    gc.set_threshold(200_000)
    try:
        cli(arguments, prog_name="rarescan")
    finally:
        gc.freeze()
