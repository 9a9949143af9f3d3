"""The commands, and the one place where errors become messages and exit statuses."""

import atexit
import gc
import io
import sys
import warnings
from collections.abc import Sequence

import typer

from krillpodym_jax._errors import InputError, RunError
from krillpodym_jax._startup import pool_free_memory, shorten_plugin_errors, why_jax_cannot_start
from krillpodym_jax._version import __version__
from krillpodym_jax.cli.assimilate import assimilate
from krillpodym_jax.cli.calibrate import calibrate
from krillpodym_jax.cli.catch_limit import catch_limit
from krillpodym_jax.cli.compare import compare
from krillpodym_jax.cli.cycles import cycles
from krillpodym_jax.cli.diff import diff
from krillpodym_jax.cli.doctor import doctor
from krillpodym_jax.cli.forcing import export, forcing
from krillpodym_jax.cli.help import Commands, add
from krillpodym_jax.cli.lengths import lengths
from krillpodym_jax.cli.overlap import overlap
from krillpodym_jax.cli.run import run
from krillpodym_jax.cli.sources import sources

_OUT_OF_MEMORY = (
    "The device ran out of memory, which another program may be using too. Try again when that "
    "has ended, or use a coarser resolution."
)

app = typer.Typer(
    cls=Commands,
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    epilog="run --parameters atlas --resolution 1 --equilibrium",
)
add(app, run, diff, compare, calibrate, assimilate, sources, catch_limit, overlap, cycles, lengths)
add(app, export, doctor)
app.add_typer(forcing, name="forcing")


def _show_version(asked: bool) -> None:
    if asked:
        print(f"krillpodym-jax {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: bool = typer.Option(
        False, "--version", callback=_show_version, is_eager=True, help="Print the version."
    ),
) -> None:
    """A fast, differentiable, circumpolar model of Antarctic krill.

    Each command has its own --help. In all of them, --region AREA chooses where: a subarea such as
    48.1, a polygon's name, or a file of polygons. --regions FILE brings your own polygons, each of
    which is then a region.
    """


def _plain_warning(message: Warning | str, *place: object, **more: object) -> str:
    return f"Warning: {message}\n"


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command. A user's mistake exits with status 2, and a failed run with 1."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # units such as ° on an ASCII terminal
    # The libraries' many lasting objects make each search for garbage slow, the last one too.
    gc.set_threshold(20_000)
    atexit.register(gc.freeze)
    # A thread back from compiled code would wait 5 ms for the interpreter, many times a week.
    sys.setswitchinterval(2e-4)
    pool_free_memory()
    shorten_plugin_errors()
    warnings.formatwarning = _plain_warning
    try:
        app(args=arguments, prog_name="krillpodym")
    except (InputError, RunError, OSError) as error:
        print(f"krillpodym: {error}", file=sys.stderr)
        sys.exit(1 if isinstance(error, RunError) else 2)
    except Exception as error:
        if str(error).startswith("RESOURCE_EXHAUSTED"):
            sys.exit(f"krillpodym: {_OUT_OF_MEMORY}")
        if not (cause := why_jax_cannot_start()):
            raise
        print(f"krillpodym: {cause}", file=sys.stderr)
        sys.exit(2)
