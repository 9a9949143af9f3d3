"""`krillpodym forcing ...` and `krillpodym export`."""

import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from krillpodym_jax._errors import InputError
from krillpodym_jax.cli.options import option
from krillpodym_jax.results.writing import refuse_overwrite, whole_file

if TYPE_CHECKING:
    from krillpodym_jax.forcing.source import Forcing

forcing = typer.Typer(
    help="Make a forcing file from your own ocean data.",
    no_args_is_help=True,
    rich_markup_mode=None,
)

Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace what is already there.")]


@forcing.command()
def build(
    out: Annotated[Path, option("--out", "FILE", "The forcing file to write.")],
    recipe: Annotated[
        str | None, typer.Argument(help="A TOML file, or paper, glorys or cmip6.")
    ] = None,
    field: Annotated[
        list[str] | None,
        option(
            "--field",
            "NAME=FILE[:VARIABLE]",
            "One variable, from a file, a quoted pattern or a number.",
        ),
    ] = None,
    files: Annotated[
        list[str] | None,
        option("--from", "FILE", "Take every variable that is recognised in these files."),
    ] = None,
    derive: Annotated[
        list[str] | None,
        option("--derive", "NAME", "Work out primary_production, ice_drift or micronekton."),
    ] = None,
    data: Annotated[Path | None, option("--data", "DIR", "Where the recipe's files are.")] = None,
    resolution: Annotated[float | None, option("--resolution", "DEG", "0.25 by default.")] = None,
    region: Annotated[str | None, option("--region", "W,E,S,N", "Edges in degrees.")] = None,
    start: Annotated[str | None, option("--start", "DATE", "The first year, month or day.")] = None,
    end: Annotated[str | None, option("--end", "DATE", "The last year, month or day.")] = None,
    units: Annotated[
        list[str] | None, option("--units", "NAME=UNIT", "A field's true unit.")
    ] = None,
    repeat: Annotated[
        list[str] | None, option("--repeat", "NAME", "Repeat this field's one year.")
    ] = None,
    select: Annotated[
        list[str] | None,
        option("--select", "DIM=N", "A position along another dimension, from 0."),
    ] = None,
    vectors: Annotated[
        str | None,
        option("--vectors", "earth|grid", "Which way velocities point on a curved grid."),
    ] = None,
    eddy_diffusivity: Annotated[
        float | None,
        option("--eddy-diffusivity", "M2S", "By default chosen from the currents."),
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Build a forcing file. What you do not name comes from the bundled climatology."""
    from rich.console import Console
    from rich.progress import Progress

    from krillpodym_jax.ocean_files.build import build_forcing

    refuse_overwrite(out, overwrite=overwrite)
    shared: dict[str, Any] = {"vectors": vectors} if vectors else {}
    if select:
        shared["select"] = {
            dim: _number(text, int) for dim, text in _pairs("--select", select).items()
        }
    tables = _tables(recipe, data, _pairs("--field", field), files, derive or [], shared)
    if eddy_diffusivity is not None:
        tables["eddy_diffusivity"] = {"value": eddy_diffusivity}
    for name, unit in _pairs("--units", units).items():
        _amend(tables, name, "units", unit)
    for name in repeat or []:
        _amend(tables, name, "repeat", True)
    edges: Any = region and [_number(part, float) for part in region.split(",")]
    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("Building", total=None)
        built = build_forcing(
            out, recipe, fields=tables, data=data, resolution=resolution, region=edges, start=start,
            end=end, files=(), overwrite=overwrite,
            progress=lambda done, total: bar.update(task, completed=done, total=total),
        )  # fmt: skip
    print(_summary(out, built))


def _tables(
    recipe: str | None, data: Path | None, named: dict[str, str], files: list[str] | None,
    derive: list[str], shared: dict[str, Any],
) -> dict[str, dict[str, Any]]:  # fmt: skip
    """The recipe's table for each field, with the options' over them."""
    from krillpodym_jax._errors import unknown_name
    from krillpodym_jax.ocean_files.decoding.recognise import recognised_tables
    from krillpodym_jax.ocean_files.decoding.spec import field_table
    from krillpodym_jax.ocean_files.fields.derive import RULES
    from krillpodym_jax.ocean_files.recipe import Recipe, read_recipe

    read = Recipe() if recipe is None else read_recipe(recipe, data)
    tables = dict(read.fields)
    tables |= {name: field_table(name, text) for name, text in named.items()}
    methods = dict(RULES.keys())
    for asked in derive:
        for name in ("u_ice", "v_ice") if asked == "ice_drift" else (asked,):
            if name not in methods:
                raise unknown_name("variable to derive", name, [*methods, "ice_drift"])
            tables[name] = {"derive": methods[name]}
    tables = {name: table | shared if "file" in table else table for name, table in tables.items()}
    for source in filter(None, (files, read.files)):
        tables = recognised_tables({"file": source} | shared, tables) | tables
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


def _number(text: str, kind: type) -> Any:
    """The number that a text is, or else the text, for the API to judge."""
    try:
        return kind(text)
    except ValueError:
        return text


def _amend(tables: dict[str, dict[str, Any]], name: str, key: str, value: Any) -> None:
    """Set a key of a field, and of its other half and deep mean if they share its files."""
    if "file" not in tables.get(name, {}):
        raise InputError(f"--{key} {name}: no file is given for {name}. Add --field {name}=FILE.")
    tables[name] = tables[name] | {key: value}

    def family(field: str) -> str:
        return re.sub(r"^v(?=_|$)", "u", field).removesuffix("_deep")

    for other, table in tables.items():
        if family(other) == family(name) and table.get("file") == tables[name]["file"]:
            tables[other] = {key: value} | table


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


@forcing.command()
def inspect(
    file: Annotated[list[str], typer.Argument(help="NetCDF or DYM files, or a pattern.")],
    picture: Annotated[
        Path | None,
        option("--picture", "FILE.png", "Where to draw; by default NAME-quicklook.png here."),
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Show what is recognised in an ocean file, and draw it."""
    from krillpodym_jax.ocean_files.decoding.opening import find_paths
    from krillpodym_jax.ocean_files.inspection import inspect_forcing

    if picture:
        refuse_overwrite(picture, overwrite=overwrite)
        if picture.suffix.lower() not in (".png", ".pdf", ".svg"):
            raise InputError(f"--picture {picture} must end in .png, .pdf or .svg.")
    inspection = inspect_forcing(file)
    print(inspection)
    picture = picture or Path(f"{find_paths(file)[0].stem}-quicklook.png")
    if picture.exists() and not overwrite:
        print(f"{picture} is already there, and was kept. Pass --overwrite to draw it again.")
    elif any("range" in facts for facts in inspection.variables.values()):
        with whole_file(picture, overwrite) as scratch:
            inspection.plot().savefig(scratch, format=picture.suffix[1:].lower())
        print(f"Drew {picture}")


@forcing.command()
def download(
    year: Annotated[list[int], option("--year", "YEAR", "The paper's is 2010. May be repeated.")],
    out: Annotated[Path, option("--out", "DIR", "The folder to fill.")],
    recipe: Annotated[
        str, option("--recipe", "RECIPE", "paper (the default), glorys or a file.")
    ] = "paper",
    yes: Annotated[bool, typer.Option("--yes", help="Do not ask before downloading.")] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only state the size.")] = False,
) -> None:
    """Download a recipe's data from Copernicus Marine. Run it again to resume."""
    from krillpodym_jax.ocean_files.download import download_forcing

    agreed = True

    def confirm() -> bool:
        nonlocal agreed
        if not (dry_run or yes or sys.stdin.isatty()):
            raise InputError("Nothing was downloaded, with nobody to ask. Pass --yes to go ahead.")
        agreed = not dry_run and (yes or typer.confirm("Download?"))
        return agreed

    download_forcing(year, out, recipe, confirm=confirm)
    if agreed:
        print(f"Next: krillpodym forcing build {recipe} --data {out} --out forcing.nc")


@forcing.command("recipe")
def show_recipe(name: Annotated[str, typer.Argument(help="paper, glorys or cmip6.")]) -> None:
    """Print an installed recipe, to save and edit."""
    from krillpodym_jax._files import read_text
    from krillpodym_jax.ocean_files.recipe import find_recipe

    print(read_text(find_recipe(name)[0]), end="")


def export(
    source: Annotated[Path, typer.Argument(help="A run's folder, or a forcing file.")],
    out: Annotated[Path, option("--out", "DIR", "The folder for the DYM files.")],
    overwrite: Overwrite = False,
) -> None:
    """Write a run's maps as SEAPODYM's DYM files."""
    from krillpodym_jax.run.files.dym import export_dym

    for path in export_dym(source, out, overwrite=overwrite):
        print(f"Wrote {path}")
