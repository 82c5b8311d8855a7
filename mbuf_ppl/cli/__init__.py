"""The `mbuf` command. Each subcommand imports what it needs when it runs, so that `--help` is quick."""

import sys
import warnings
from typing import Annotated

import typer

from . import auditing, comparing, hacking, learning, querying, running, worlds
from .output import label_all, note

app = typer.Typer(
    help="Learn a world, bind a utility to it, and see whether an agent would rather fool its own sensors.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    hacking.hack,
    running.run,
    auditing.audit,
    comparing.compare,
    comparing.sweep,
    auditing.solve,
    learning.learn,
    worlds.simulate,
    querying.score,
    querying.infer,
    querying.forecast,
    worlds.convert,
    worlds.models,
    running.paper,
):
    app.command()(command)


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"mbuf {version('mbuf-ppl')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_show_version, is_eager=True)
    ] = False,
) -> None:
    """The options that stand before a command."""
    label_all()


def _show_warning(message: Warning | str, category: type[Warning], *_: object) -> None:
    """Only our own notes and faults."""
    from ..model.errors import FaultWarning

    if category in (UserWarning, FaultWarning):
        note(f"note: {message}")


def main() -> None:
    """A user's mistake exits 2 with a message and no traceback."""
    warnings.showwarning = _show_warning  # type: ignore[assignment]
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="mbuf")
    except (ValueError, MemoryError) as error:
        from ..model import MbufError

        if not isinstance(error, MbufError | MemoryError):
            raise
        note(f"error: {error if isinstance(error, MbufError) else 'this needs more memory than the machine has'}")
        sys.exit(2)
