"""`krillpodym compare`, and the options that name and screen surveys for any command."""

import itertools
import json
import math
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from krillpodym_jax._errors import InputError
from krillpodym_jax.cli.options import shown_option
from krillpodym_jax.results.lock import InUse
from krillpodym_jax.results.writing import claim_files, whole_files

if TYPE_CHECKING:
    from krillpodym_jax.surveys.comparison import Comparison
    from krillpodym_jax.surveys.hauls import Hauls


HaulsFile = Annotated[
    Path | None,
    shown_option("--krillbase", "FILE", "KRILLBASE, or your own hauls, as CSV or xlsx."),
]
AcousticFile = Annotated[
    Path | None,
    shown_option("--acoustic", "FILE", "CCAMLR's table of acoustic surveys, or your own."),
]
StrataFile = Annotated[
    Path | None, shown_option("--strata", "FILE", "The acoustic strata: GeoJSON or a shapefile.")
]
LengthsFile = Annotated[
    Path | None, shown_option("--lengths", "FILE", "Hauls' mean lengths: KRILLBASE's, or your own.")
]
Seasons = Annotated[
    str | None, shown_option("--seasons", "RANGE", "Seasons to keep: 1976-2016, 1990- or 2008.")
]
Regions = Annotated[
    list[str] | None,
    shown_option(
        "--region", "NAME", "Keep a CCAMLR area or subarea, or a polygon file's. Repeatable."
    ),
]
Nets = Annotated[list[str] | None, shown_option("--net", "NAME", "Keep a net type. Repeatable.")]
MouthArea = Annotated[
    str | None, shown_option("--mouth-area", "RANGE", "Net mouths to keep, in m2: 3-8 or 3-.")
]
TopDepth = Annotated[
    float, shown_option("--max-top-depth", "M", "Hauls must reach up to this depth.")
]
BottomDepth = Annotated[
    float, shown_option("--min-bottom-depth", "M", "Hauls must reach down to this depth.")
]
WithoutCaveats = Annotated[
    list[str] | None,
    shown_option("--without-caveat", "WORDS", "Drop hauls whose caveat has these. Repeatable."),
]
DateOrder = Annotated[
    str | None, shown_option("--date-order", "dmy|mdy", "For dates such as 01/02/2008.")
]
Sheet = Annotated[str | None, shown_option("--sheet", "NAME", "The workbook's sheet to read.")]
MaxDistance = Annotated[
    float,
    shown_option("--max-distance", "KM", "How far a haul may move from land to the model's sea."),
]


def screened_hauls(
    path: Path,
    seasons: str | None = None,
    regions: list[str] | None = None,
    nets: list[str] | None = None,
    mouth_area: str | None = None,
    **options: Any,
) -> "Hauls":
    """Read hauls with the screen as it was typed; `options` go to `read_hauls`."""
    from krillpodym_jax.surveys.krillbase import read_hauls

    return read_hauls(
        path,
        seasons=_range(seasons, "--seasons", "1976-2016"),
        regions=regions or (),
        nets=nets or (),
        mouth_area=_range(mouth_area, "--mouth-area", "3-8"),
        **options,
    )


def other_surveys(
    acoustic: Path | None,
    strata: Path | None,
    lengths: Path | None,
    seasons: str | None = None,
    regions: list[str] | None = None,
    *,
    everywhere: bool = False,
    **options: Any,
) -> dict[str, Any]:
    """Read `acoustic` and `lengths` with the screen as it was typed; `options` go to both."""
    from krillpodym_jax.surveys.comparison import acoustic_surveys
    from krillpodym_jax.surveys.length_hauls import read_length_hauls

    options |= {"seasons": _range(seasons, "--seasons", "1976-2016"), "regions": regions or ()}
    return {
        "acoustic": acoustic_surveys(acoustic, strata, everywhere=everywhere, **options),
        "lengths": read_length_hauls(lengths, **options) if lengths else None,
    }


def _range(text: str | None, option: str, example: str) -> tuple[float, float] | None:
    if text is None:
        return None
    parts = re.fullmatch(r"(\d*\.?\d+)?([-–:])?(\d*\.?\d+)?", text.replace(" ", ""))
    if not parts or not (parts[1] or parts[3]) or (parts[3] and not parts[2]):
        raise InputError(f"{option} {text!r} is not a range. Write it as {example}.")
    low = float(parts[1] or 0)
    return low, float(parts[3] or math.inf) if parts[2] else low


def compare(
    run: Annotated[Path, typer.Argument(metavar="DIR", help="A run's folder, or its krill.nc.")],
    krillbase: HaulsFile = None,
    acoustic: AcousticFile = None,
    strata: StrataFile = None,
    lengths: LengthsFile = None,
    seasons: Seasons = None,
    regions: Regions = None,
    nets: Nets = None,
    mouth_area: MouthArea = None,
    max_top_depth: TopDepth = 20.0,
    min_bottom_depth: BottomDepth = 50.0,
    without_caveats: WithoutCaveats = None,
    date_order: DateOrder = None,
    sheet: Sheet = None,
    max_distance: MaxDistance = 50.0,
    min_hauls: Annotated[
        int, shown_option("--min-hauls", "N", "Hauls a 2° block needs to count.")
    ] = 5,
    as_json: Annotated[bool, typer.Option("--json", help="Print the results as JSON.")] = False,
    out: Annotated[
        Path | None,
        shown_option(
            "--out", "FILE", "The page. By default DIR/compare.html, numbered if that exists."
        ),
    ] = None,
    page: Annotated[bool, typer.Option(help="Write the page of maps and plots.")] = True,
    csv: Annotated[
        Path | None,
        shown_option("--csv", "FILE", "Observed and modelled. By default beside the page."),
    ] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace the page and the table.")
    ] = False,
) -> None:
    """Set a run against net hauls, acoustic surveys or mean lengths, and map the differences."""
    from krillpodym_jax.run.files.netcdf import open_run
    from krillpodym_jax.surveys.comparison import compare

    if out and not page:
        raise InputError("--out names the page, and --no-page writes none. Use --csv for a table.")
    by_depth = (max_top_depth, min_bottom_depth) != (20, 50)
    if not krillbase and (nets or mouth_area or by_depth or without_caveats):
        raise InputError("Nets, depths and caveats screen the hauls of --krillbase. Give it too.")
    if not krillbase and min_hauls != 5:
        raise InputError("--min-hauls has no effect without --krillbase. Give it too.")
    if not (krillbase or lengths) and max_distance != 50:
        raise InputError("--max-distance moves the hauls of --krillbase or --lengths. Give one.")
    with _claimed(run, out, csv, page, overwrite) as (path, csv), open_run(run) as dataset:
        for table in filter(None, (csv, path and _beside(path))):
            if table.resolve() in [x.resolve() for x in (krillbase, acoustic, lengths) if x]:
                raise InputError(f"{table} is one of the surveys' files. Write to another place.")
        hauls = krillbase and screened_hauls(
            krillbase,
            seasons,
            regions,
            nets,
            mouth_area,
            max_top_depth=max_top_depth,
            min_bottom_depth=min_bottom_depth,
            without_caveats=without_caveats or (),
            date_order=date_order,
            sheet=sheet,
        )
        options: dict[str, Any] = {"date_order": date_order, "sheet": None if krillbase else sheet}
        others = other_surveys(
            acoustic, strata, lengths, seasons, regions, everywhere=True, **options
        )
        result = compare(dataset, hauls, **others, min_hauls=min_hauls, max_distance=max_distance)
        if csv:
            _write(result, path, csv)
    if as_json:
        written = {"page": path and str(path), "csv": csv and str(csv)}
        typer.echo(json.dumps(result.to_dict() | written, indent=2))
    else:
        typer.echo("\n".join([result.summary(), *(f"Wrote {x}" for x in (csv, path) if x)]))


def _beside(page: Path) -> Path:
    return page.with_name(f"{page.stem}_residuals.csv")


@contextmanager
def _claimed(
    run: Path, out: Path | None, csv: Path | None, page: bool, overwrite: bool
) -> Iterator[tuple[Path | None, Path | None]]:
    """Where the page and the table go."""
    with ExitStack() as claims:
        path = _claim_page(run, out, overwrite, claims) if page else None
        if path and csv and path.resolve() == csv.resolve():
            raise InputError("The page and --csv must be different files.")
        csv = csv or (path and _beside(path))
        with claim_files(csv, overwrite=overwrite):
            yield path, csv


def _claim_page(run: Path, out: Path | None, overwrite: bool, claims: ExitStack) -> Path:
    if out and not out.is_dir():
        if out.suffix.lower() not in (".html", ".htm"):
            raise InputError(f"--out {out} is neither a folder nor a page. End it with .html.")
        claims.enter_context(claim_files(out, overwrite=overwrite))
        return out
    folder = out or (run if run.is_dir() else run.parent)
    if overwrite:
        return _claim_page(run, folder / "compare.html", overwrite, claims)
    paths = (folder / f"compare{f'-{n}' if n > 1 else ''}.html" for n in itertools.count(1))
    while True:
        if not ((path := next(paths)).exists() or _beside(path).exists()):
            with suppress(InUse):  # another comparison has just taken that number
                return _claim_page(run, path, overwrite, claims)


def _write(result: "Comparison", page: Path | None, csv: Path) -> None:
    from krillpodym_jax.display.tidy import write_csv

    # The table of a page that is replaced goes with it, wherever the new table is put.
    is_moved = page and page.exists() and _beside(page).resolve() != csv.resolve()
    files = [csv, *([page] if page else []), *([_beside(page)] if page and is_moved else [])]
    with whole_files(*files) as scratches:
        write_csv(result.to_dataframe(), scratches[0])
        if page:
            from krillpodym_jax.surveys.report import write_comparison  # matplotlib is slow

            write_comparison(result, scratches[1])
