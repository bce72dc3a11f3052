"""The command line: parse, call, print. Heavy imports wait until a command runs."""

import contextlib
import gc
import importlib
import logging
import os
import signal
import sys
from types import FrameType
from typing import Any

import click

from crfdask._version import __version__
from crfdask.errors import InputError, RunError

# The module and the attribute of each command, in the order of the help.
_COMMANDS = {
    "restore": ("operations", "restore"),
    "denoise": ("operations", "denoise"),
    "inpaint": ("operations", "inpaint"),
    "deblur": ("operations", "deblur"),
    "run": ("run", "command"),
    "inspect": ("inspect", "command"),
    "preview": ("preview", "command"),
    "status": ("status", "command"),
    "export": ("export", "command"),
    "demo": ("demo", "command"),
}
_RESUMABLE = ("operations", "run")  # Modules.


class _Signalled(KeyboardInterrupt):
    def __init__(self, number: int) -> None:
        self.number = number


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        module, name = _COMMANDS[cmd_name]
        return getattr(importlib.import_module(f"{__name__}.{module}"), name)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except (InputError, RunError) as error:
            click.echo(f"Error: {error}", err=True)
            ctx.exit(2 if isinstance(error, InputError) else 1)
        except KeyboardInterrupt as interrupt:
            resumable = _COMMANDS.get(str(ctx.invoked_subcommand), ("",))[0] in _RESUMABLE
            hint = " Run the same command again to continue." if resumable else ""
            with contextlib.suppress(OSError):  # After a hang-up there is no terminal.
                click.echo(f"Interrupted.{hint}", err=True)
            ctx.exit(128 + getattr(interrupt, "number", signal.SIGINT))


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "token_normalize_func": str.lower},
)
@click.version_option(__version__, prog_name="crfdask")
def cli() -> None:
    """Restore images too large for memory: find the damage and mend it, fill gaps, undo blur.

    An interrupted run continues when the same command is given again. The exit status is 0 for
    success, 1 for a failed run, 2 for bad input and 130 for an interrupt.
    """


def _interrupt(number: int, frame: FrameType | None) -> None:
    # A second signal ends the process at once, which loses no work either.
    signal.signal(number, signal.SIG_DFL)
    raise _Signalled(number)


def main() -> None:
    """Run the command line as a process of its own."""
    # Its idle threads spin, and Dask already uses every core.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if not os.environ.get("CRFDASK_DEBUG"):
        logging.disable()  # Dask logs tracebacks for faults that we survive, or report once.
    signal.signal(signal.SIGINT, _interrupt)
    signal.signal(signal.SIGTERM, _interrupt)
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        signal.signal(signal.SIGHUP, _interrupt)
    # Collecting while Dask and Numba are imported, and again at exit, would double a short run.
    gc.set_threshold(50_000, 10, 10)
    try:
        cli(prog_name="crfdask")
    except SystemExit as stop:
        if isinstance(stop.code, int) and stop.code > 128:
            # Python would wait for the threads that are still restoring a tile.
            with contextlib.suppress(OSError):
                sys.stdout.flush()
            os._exit(stop.code)
        raise
    finally:
        gc.freeze()
