"""`krillpodym forcing ...` and `krillpodym export`."""

import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

import krillpodym_jax as kp
from krillpodym_jax._errors import InputError, unknown_name
from krillpodym_jax.cli import options as shared
from krillpodym_jax.cli.help import Commands, add
from krillpodym_jax.cli.options import ARGUMENT, OVERWRITE, REQUIRED, Typed, command, number_or_text
from krillpodym_jax.results.writing import refuse_overwrite, whole_file
from krillpodym_jax.run.options import Option, table

if TYPE_CHECKING:
    from krillpodym_jax.forcing.source import Forcing

forcing = typer.Typer(
    cls=Commands,
    help="Make a forcing file from your own ocean data.",
    epilog="forcing build --from glorys.nc --resolution 1 --out ocean.nc",
    no_args_is_help=True,
    rich_markup_mode=None,
)

_EXTENT = table(
    Option("resolution", float, "DEG", "The grid's spacing. Default: 0.25."),
    Option("region", str, "W,E,S,N", "Build only this box, in degrees."),
    Option("start", str, "DATE", "The first year, month or day."),
    Option("end", str, "DATE", "The last year, month or day."),
)


@command(
    {
        "The data": [
            Option("recipe", str, "", "A TOML file, or paper, glorys or cmip6.", flag=ARGUMENT),
            Option("data", Path, "DIR", "Where the recipe's files are."),
            Option("files", list[str], "FILE", "Take every variable that is recognised in this.",
                   flag="--from"),
            Option("field", list[str], "NAME=FILE[:VARIABLE]",
                   "Take one variable from a file, a quoted pattern or a number."),
            Option("derive", list[str], "NAME",
                   "Work out primary_production, ice_drift or micronekton."),
            Option("eddy_diffusivity", float, "M2S",
                   "Mixing by eddies. Default: chosen from the currents."),
        ],
        "How to read them": [
            Option("units", list[str], "NAME=UNIT", "State a field's true unit."),
            Option("repeat", list[str], "NAME", "Use this field's one year every year."),
            Option("select", list[str], "DIM=N", "A position along another dimension, from 0."),
            Option("vectors", str, "earth|grid", "Which way velocities point on a curved grid."),
        ],
        "The grid and the dates": _EXTENT.values(),
        "Output": [
            Option("out", Path, "FILE", "The forcing file to write.", REQUIRED),
            OVERWRITE,
            shared.QUIET,
        ],
    },
    example="forcing build --field temperature=glorys.nc:thetao --resolution 1 --out ocean.nc",
)  # fmt: skip
def build(typed: Typed) -> None:
    """Build a forcing file. What you do not name comes from the bundled climatology."""
    from rich.console import Console
    from rich.progress import Progress

    refuse_overwrite(typed.out, overwrite=typed.overwrite)
    tables = _tables(typed)
    if typed.eddy_diffusivity is not None:
        tables["eddy_diffusivity"] = {"value": typed.eddy_diffusivity}
    for name, unit in _pairs("--units", typed.units).items():
        _amend(tables, name, "units", unit)
    for name in typed.repeat or []:
        _amend(tables, name, "repeat", True)
    typed.region = typed.region and list(map(number_or_text, typed.region.split(",")))
    console = Console(stderr=True)
    is_shown = console.is_terminal and not typed.quiet
    with Progress(console=console, transient=True, disable=not is_shown) as bar:
        task = bar.add_task("Building", total=None)
        built = kp.build_forcing(
            **typed.given(["out", "recipe", "data", *_EXTENT, "overwrite"]),
            fields=tables,
            files=(),
            progress=lambda done, total: bar.update(task, completed=done, total=total),
        )
    print(_summary(typed.out, built))


def _tables(typed: Typed) -> dict[str, dict[str, Any]]:
    """The recipe's table for each field, with the options' over them."""
    from krillpodym_jax.ocean_files.decoding.recognise import recognised_tables
    from krillpodym_jax.ocean_files.decoding.spec import field_table
    from krillpodym_jax.ocean_files.fields.reading import RULES
    from krillpodym_jax.ocean_files.recipe import Recipe, read_recipe

    common: dict[str, Any] = {"vectors": typed.vectors} if typed.vectors else {}
    if select := _pairs("--select", typed.select):
        common["select"] = {dim: number_or_text(text, int) for dim, text in select.items()}
    named = _pairs("--field", typed.field)
    read = Recipe() if typed.recipe is None else read_recipe(typed.recipe, typed.data)
    tables = dict(read.fields) | {name: field_table(name, text) for name, text in named.items()}
    methods = dict(RULES.keys())
    for asked in typed.derive or []:
        for name in ("u_ice", "v_ice") if asked == "ice_drift" else (asked,):
            if name not in methods:
                raise unknown_name("variable to derive", name, [*methods, "ice_drift"])
            tables[name] = {"derive": methods[name]}
    tables = {name: x | common if "file" in x else x for name, x in tables.items()}
    for source in filter(None, (typed.files, read.files)):
        tables = recognised_tables({"file": source} | common, tables) | tables
    return tables


def _pairs(flag: str, texts: list[str] | None) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for text in texts or []:
        name, _, value = (part.strip() for part in text.partition("="))
        if not name or not value:
            raise InputError(f"{flag} needs a name, = and a value, not {text!r}. See --help.")
        if name in pairs:
            raise InputError(
                f"{flag} {name} is given twice. For many files, quote a pattern with *."
            )
        pairs[name] = value
    return pairs


def _amend(tables: dict[str, dict[str, Any]], name: str, key: str, value: Any) -> None:
    """Set a key of a field, and of its other half and deep mean if they share its files."""
    if "file" not in tables.get(name, {}):
        raise InputError(f"--{key} {name}: no file is given for {name}. Add --field {name}=FILE.")
    tables[name] = tables[name] | {key: value}

    def family(field: str) -> str:
        return re.sub(r"^v(?=_|$)", "u", field).removesuffix("_deep")

    for other, spec in tables.items():
        if family(other) == family(name) and spec.get("file") == tables[name]["file"]:
            tables[other] = {key: value} | spec


def _summary(out: Path, built: "Forcing") -> str:
    from krillpodym_jax.ocean_files.fields.domain import edges_text
    from krillpodym_jax.ocean_files.fields.eddies import diffusivity_text

    grid = built.grid
    lines = [
        f"Wrote {out}: {grid.n_cells:,} sea cells of {grid.dlat:.3g}°, {edges_text(grid)}"
        + (", one year that repeats." if built.end_step is None else ".")
    ]
    for name, origin in built.origin["fields"].items():
        told_below = name == "eddy_diffusivity" and origin["kind"] == "constant"
        if not (told_below or origin["source"].startswith("bundled climatology")):
            lines.append(f"  {name}: {origin['source']}")
            lines += [f"    {note}" for note in origin.get("comment", "").split("; ") if note]
    mixing = f"Wrote an eddy diffusivity of {diffusivity_text(built.eddy_diffusivity)}."
    return "\n".join([*lines, *built.origin["notes"], mixing])


@command(
    {
        "What to read": [
            Option("file", list[str], "", "NetCDF or DYM files, or a pattern.", REQUIRED, ARGUMENT)
        ],
        "Output": [
            Option("picture", Path, "FILE", "Where to draw. Default: NAME-quicklook.png."),
            OVERWRITE,
        ],
    },
    example="forcing inspect glorys.nc",
)
def inspect(typed: Typed) -> None:
    """Show what is recognised in an ocean file, and draw it."""
    from krillpodym_jax.ocean_files.decoding.opening import find_paths

    picture, overwrite = typed.picture, typed.overwrite
    if picture:
        refuse_overwrite(picture, overwrite=overwrite)
        if picture.suffix.lower() not in (".png", ".pdf", ".svg"):
            raise InputError(f"--picture {picture} must end in .png, .pdf or .svg.")
    inspection = kp.inspect_forcing(typed.file)
    print(inspection)
    picture = picture or Path(f"{find_paths(typed.file)[0].stem}-quicklook.png")
    if picture.exists() and not overwrite:
        print(f"{picture} is already there, and was kept. Pass --overwrite to draw it again.")
    elif any("range" in facts for facts in inspection.variables.values()):
        with whole_file(picture, overwrite) as scratch:
            inspection.plot().savefig(scratch, format=picture.suffix[1:].lower())
        print(f"Drew {picture}")


@command(
    {
        "What to download": [
            Option("year", list[int], "YEAR", "A year of data. The paper's is 2010.", REQUIRED),
            Option("recipe", str, "RECIPE", "{} (default), glorys or a TOML file.", "paper"),
        ],
        "Output": [
            Option("out", Path, "DIR", "The folder to fill.", REQUIRED),
            Option("yes", bool, "", "Do not ask before downloading."),
            Option("dry_run", bool, "", "Only state the size."),
        ],
    },
    example="forcing download --year 2010 --out copernicus",
)
def download(typed: Typed) -> None:
    """Download a recipe's data from Copernicus Marine. Run it again to resume."""
    agreed = True

    def confirm() -> bool:
        nonlocal agreed
        if not (typed.dry_run or typed.yes or sys.stdin.isatty()):
            raise InputError("Nothing was downloaded, with nobody to ask. Pass --yes to go ahead.")
        agreed = not typed.dry_run and (typed.yes or typer.confirm("Download?"))
        return agreed

    kp.download_forcing(typed.year, typed.out, typed.recipe, confirm=confirm)
    if agreed:
        print(f"Next: krillpodym forcing build {typed.recipe} --data {typed.out} --out forcing.nc")


@command(
    {"Which recipe": [Option("name", str, "", "paper, glorys or cmip6.", REQUIRED, ARGUMENT)]},
    example="forcing recipe glorys",
)
def recipe(typed: Typed) -> None:
    """Print an installed recipe, to save and edit."""
    from krillpodym_jax._files import read_text
    from krillpodym_jax.ocean_files.recipe import find_recipe

    print(read_text(find_recipe(typed.name)[0]), end="")


add(forcing, build, inspect, download, recipe)


@command(
    {
        "What to export": [
            Option("source", Path, "", "A run's folder, or a forcing file.", REQUIRED, ARGUMENT)
        ],
        "Output": [Option("out", Path, "DIR", "The folder to write.", REQUIRED), OVERWRITE],
    },
    example="export krill-run --out dym",
)
def export(typed: Typed) -> None:
    """Write a run's maps as SEAPODYM's DYM files."""
    for path in kp.export_dym(**vars(typed)):
        print(f"Wrote {path}")
