"""The command line. Its modules import JAX only once a command runs, so that --help is quick."""

import importlib
import os
import sys
import traceback
import warnings
from typing import Annotated

import typer

import jaxphylo
from jaxphylo.cli import runtime
from jaxphylo.cli.help import EXAMPLES, Command, Commands
from jaxphylo.cli.options import with_groups
from jaxphylo.cli.terminal import say
from jaxphylo.runtime import errors
from jaxphylo.runtime.errors import InputError, InputWarning

COMMANDS = tuple(EXAMPLES)
_TRACEBACK, _FAULT = "JAXPHYLO_TRACEBACK", 70  # the status is BSD's EX_SOFTWARE
app = typer.Typer(
    cls=Commands,
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for _name in COMMANDS:
    app.command(_name, cls=Command)(
        with_groups(getattr(importlib.import_module(f"{__name__}.{_name}"), _name))
    )


@app.callback(invoke_without_command=True)
def _jaxphylo(
    version: Annotated[bool, typer.Option("--version", help="Print the version and exit.")] = False,
) -> None:
    """Phylogenetics by Bayesian inference, maximum likelihood and parsimony, on JAX."""
    if version:
        print(f"jaxphylo {jaxphylo.__version__}")
        raise typer.Exit


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    say(f"warning: {message}", once=True)


def run(arguments: list[str]) -> int:
    """Run one command, and return its exit status."""
    before, errors.speaks_of_flags = errors.speaks_of_flags, True
    try:
        with warnings.catch_warnings(), runtime.held:
            warnings.simplefilter("always", InputWarning)
            warnings.showwarning = _show_warning
            app(arguments, prog_name="jaxphylo")
    except SystemExit as stop:
        return stop.code if isinstance(stop.code, int) else 0
    except InputError as error:
        say(f"error: {error}")
    except OSError as error:
        say(f"error: {error.filename or 'output'}: {error.strerror or error}")
    except (MemoryError, RuntimeError, ValueError) as error:
        if not (cause := runtime.explain(error)):
            raise
        say(f"error: {cause}")
    finally:
        errors.speaks_of_flags = before
    return 1


def _describe_fault(error: Exception) -> str:
    frames = traceback.extract_tb(error.__traceback__)
    ours = [frame for frame in frames if frame.filename.startswith(jaxphylo.__path__[0])][-1]
    place = f"{os.path.relpath(ours.filename, jaxphylo.__path__[0])}, line {ours.lineno}"
    return (
        f"error: a fault in jaxphylo itself, at {place}: {type(error).__name__}: "
        f"{str(error).partition(chr(10))[0]}. Please report it; {_TRACEBACK}=1 shows more"
    )


def main() -> None:
    try:
        status = run(sys.argv[1:])
    except Exception as error:
        if os.environ.get(_TRACEBACK):
            raise
        say(_describe_fault(error))
        status = _FAULT
    try:
        sys.stdout.flush()
    except OSError as error:
        if not status and not isinstance(error, BrokenPipeError):
            say(f"error: output: {error.strerror}")
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        status = status or 1
    runtime.leave(status)
