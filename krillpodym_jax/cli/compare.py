"""`krillpodym compare`, and the options that name and screen surveys for any command."""

import itertools
import json
import math
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import krillpodym_jax as kp
from krillpodym_jax._errors import InputError
from krillpodym_jax.cli import options as shared
from krillpodym_jax.cli.options import ARGUMENT, REQUIRED, Typed, command
from krillpodym_jax.results.lock import InUse
from krillpodym_jax.results.writing import claim_files, whole_files
from krillpodym_jax.run.options import Option, table

KRILLBASE = Option("krillbase", Path, "FILE", "KRILLBASE, or your own hauls, as CSV or xlsx.")
LENGTH_FREQUENCIES = Option(
    "length_frequencies", list[Path], "FILE", "Lengths by area and season, or by haul."
)
MIN_HAULS = Option("min_hauls", int, "N", "Hauls a 2° block needs to count.", 5)
OF_A_TABLE = table(
    Option("date_order", str, "dmy|mdy", "For dates such as 01/02/2008."),
    Option("sheet", str, "NAME", "The workbook's sheet to read."),
)
_OF_NETS = table(
    Option("nets", list[str], "NAME", "Keep a net type.", flag="--net"),
    Option("mouth_area", str, "RANGE", "Net mouths to keep, in m2, as in 3-8 or 3-."),
    Option("max_top_depth", float, "M", "Hauls must reach up to this depth.", 20.0),
    Option("min_bottom_depth", float, "M", "Hauls must reach down to this depth.", 50.0),
    Option("without_caveats", list[str], "WORDS", "Drop hauls whose caveat has these.",
           flag="--without-caveat"),
)  # fmt: skip
SURVEY_FILES = table(
    KRILLBASE,
    Option("acoustic", list[Path], "FILE", "Acoustic transects, or a table of strata."),
    Option("strata", Path, "FILE", "The surveys' polygons: GeoJSON or a shapefile."),
    Option("lengths", Path, "FILE", "Hauls' mean lengths: KRILLBASE's, or your own."),
    *OF_A_TABLE.values(),
)
SCREENS = table(
    Option("seasons", str, "RANGE", "Seasons to keep, as in 1976-2016, 1990- or 2008."),
    Option("regions", list[str], "AREA", "Keep the surveys in a subarea, or in a file's polygons.",
           flag="--region"),
    *_OF_NETS.values(),
    Option(
        "max_distance", float, "KM", "How far a haul may move from land to the model's sea.", 50.0
    ),
)  # fmt: skip


def read_surveys(typed: Typed, everywhere: bool) -> dict[str, Any]:
    """Those that were typed, screened as was typed, by their names in Python."""
    from krillpodym_jax.surveys import reading

    screen, nets = typed.given(["regions", *OF_A_TABLE]), typed.given(_OF_NETS)
    screen["seasons"] = number_range(typed.seasons, "--seasons", "1976-2016")
    nets["mouth_area"] = number_range(typed.mouth_area, "--mouth-area", "3-8")
    frequencies = getattr(typed, "length_frequencies", None) or None
    files = typed.krillbase, typed.acoustic, typed.strata, typed.lengths, frequencies
    return reading.read_surveys(*files, everywhere=everywhere, of_nets=nets, **screen).given()


def refuse_idle_screens(typed: Typed) -> None:
    changed = {name for name, row in SCREENS.items() if getattr(typed, name) != row.default}
    if not typed.krillbase and changed & _OF_NETS.keys():
        raise InputError("Nets, depths and caveats screen the hauls of --krillbase. Give it too.")
    has_hauls = typed.krillbase or typed.lengths or getattr(typed, "length_frequencies", None)
    if not has_hauls and "max_distance" in changed:
        raise InputError("--max-distance moves the hauls of --krillbase or --lengths. Give one.")


def number_range(text: str | None, option: str, example: str) -> tuple[float, float] | None:
    if text is None:
        return None
    parts = re.fullmatch(r"(\d*\.?\d+)?([-–:])?(\d*\.?\d+)?", text.replace(" ", ""))
    if not parts or not (parts[1] or parts[3]) or (parts[3] and not parts[2]):
        raise InputError(f"{option} {text!r} is not a range. Write it as {example}.")
    low = float(parts[1] or 0)
    return low, float(parts[3] or math.inf) if parts[2] else low


@command(
    {
        "What to compare": [
            Option("run", Path, "DIR", "A run's folder, or its krill.nc.", REQUIRED, ARGUMENT),
            *SURVEY_FILES.values(),
            LENGTH_FREQUENCIES,
        ],
        "Which surveys count": [*SCREENS.values(), MIN_HAULS],
        "Output": [
            Option("out", Path, "FILE",
                   "The page. Default: DIR/compare.html, numbered if that exists."),
            Option("page", bool, "", "Write the page of maps and plots, as is the default.", True,
                   "--page/--no-page"),
            Option("csv", Path, "FILE",
                   "The table of observed and modelled values. Default: beside the page."),
            shared.JSON,
            Option("overwrite", bool, "", "Replace the page and the table."),
        ],
    },
    example="compare krill-run --krillbase krillbase.csv --region 48 --seasons 1976-2016",
)  # fmt: skip
def compare(typed: Typed) -> None:
    """Set a run against net hauls, acoustic surveys or lengths, and map the differences."""
    if typed.out and not typed.page:
        raise InputError("--out names the page, and --no-page writes none. Use --csv for a table.")
    refuse_idle_screens(typed)
    if not typed.krillbase and typed.min_hauls != MIN_HAULS.default:
        raise InputError("--min-hauls has no effect without --krillbase. Give it too.")
    repeated = [*(typed.acoustic or []), *(typed.length_frequencies or [])]
    surveys = [x.resolve() for x in (*typed.given(["krillbase", "lengths"]).values(), *repeated)]
    with _claimed(typed) as (path, csv), kp.open_run(typed.run) as dataset:
        for file in filter(None, (csv, path and _beside(path))):
            if file.resolve() in surveys:
                raise InputError(f"{file} is one of the surveys' files. Write to another place.")
        options = read_surveys(typed, everywhere=True) | typed.given(["min_hauls", "max_distance"])
        result = kp.compare(dataset, **options)
        if csv:
            _write(result, path, csv)
    if typed.json:
        written = {"page": path and str(path), "csv": csv and str(csv)}
        print(json.dumps(result.to_dict() | written, indent=2))
    else:
        print(*(f"Wrote {x}" for x in (csv, path) if x), result.summary(), sep="\n")


def _beside(page: Path) -> Path:
    return page.with_name(f"{page.stem}_residuals.csv")


@contextmanager
def _claimed(typed: Typed) -> Iterator[tuple[Path | None, Path | None]]:
    """Where the page and the table go."""
    with ExitStack() as claims:
        path = _claim_page(typed.run, typed.out, typed.overwrite, claims) if typed.page else None
        if path and typed.csv and path.resolve() == typed.csv.resolve():
            raise InputError("The page and --csv must be different files.")
        csv = typed.csv or (path and _beside(path))
        with claim_files(csv, overwrite=typed.overwrite):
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


def _write(result: Any, page: Path | None, csv: Path) -> None:
    # The table of a page that is replaced goes with it, wherever the new table is put.
    is_moved = page and page.exists() and _beside(page).resolve() != csv.resolve()
    files = [csv, *([page] if page else []), *([_beside(page)] if page and is_moved else [])]
    with whole_files(*files) as scratches:
        kp.write_csv(result.to_dataframe(), scratches[0])
        if page:
            kp.write_comparison(result, scratches[1])
