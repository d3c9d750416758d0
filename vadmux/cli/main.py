"""The `vadmux` command: the table of commands, and one line for every error."""

import inspect
import logging
import os
import signal
import sys
from collections.abc import Collection
from typing import Annotated

import typer

from vadmux import __version__
from vadmux.cli import demo, detection, inspection, nodes, offline, plan, storage, sweep, trunk
from vadmux.cli.flags import LIVE_NOTE, Action, as_flag, typer_function
from vadmux.cli.help import SectionedCommand
from vadmux.config.commands import COMMANDS, LiveCommand
from vadmux.errors import VadmuxError, settings_spelt

# Each has the name of its command.
ACTIONS: list[Action] = [
    demo.demo,
    *(offline.simulate, offline.encode, offline.decode, inspection.inspect),
    *(nodes.tx, nodes.rx, nodes.link),
    *(detection.detect, detection.evaluate),
    *(storage.compress, storage.expand),
    *(trunk.trunk, plan.plan, sweep.sweep),
]


def make_app(wanted: Collection[str] = COMMANDS) -> typer.Typer:
    """The command line. Flags take time to make, so only the `wanted` commands get theirs."""
    app = typer.Typer(
        context_settings={"help_option_names": ["-h", "--help"]},
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
    )
    app.callback()(_options)
    for action in ACTIONS:
        name, command = action.__name__, COMMANDS[action.__name__]
        note = LIVE_NOTE if issubclass(command, LiveCommand) else None
        register = app.command(name, cls=SectionedCommand, help=inspect.getdoc(action), epilog=note)
        register(typer_function(command, action) if name in wanted else lambda: None)
    return app


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"vadmux {__version__}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Speech on a 56 kbps line, and user data in its silences."""


def _fail(cause: str) -> int:
    print("vadmux: " + " ".join(cause.splitlines()), file=sys.stderr)
    return 2


def _variable_behind(error: typer.BadParameter) -> str | None:
    """The variable that a bad value came from, if it did not come from a flag."""
    if not (error.ctx and error.param and error.param.name):
        return None
    source = error.ctx.get_parameter_source(error.param.name)
    return str(error.param.envvar) if source and source.name == "ENVIRONMENT" else None


def run(arguments: list[str]) -> int:
    """Run one command line and return its exit status."""
    # When the shell asks for completions, it passes no arguments.
    app = make_app(arguments or COMMANDS)
    try:
        with settings_spelt(as_flag):
            return app(arguments or ["--help"], prog_name="vadmux", standalone_mode=False) or 0
    except VadmuxError as error:
        return _fail(str(error))
    except typer.BadParameter as error:
        error.param_hint = _variable_behind(error) or error.param_hint
        return _fail(error.format_message())
    except typer.TyperException as error:
        return _fail(error.format_message())
    except OSError as error:
        return _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error))
    except (typer.Abort, KeyboardInterrupt):
        return 130


def _exit_on(number: int, _: object) -> None:
    """By default the signal would end the process at once, and leave its unfinished outputs behind."""
    sys.exit(128 + number)


def _show_compiling() -> None:
    """Every command tells how a compile is getting on, even one that keeps no log."""
    logging.getLogger("vadmux.jit").setLevel(logging.INFO)
    if logging.lastResort:
        logging.lastResort.setLevel(logging.INFO)


def main() -> None:
    _show_compiling()
    for name in "SIGTERM", "SIGHUP":
        if (number := getattr(signal, name, None)) and signal.getsignal(number) == signal.SIG_DFL:
            signal.signal(number, _exit_on)
    # Nothing here multiplies large matrices, and idle BLAS threads cost start-up time and memory.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    sys.exit(run(sys.argv[1:]))
