"""`krillpodym sources`."""

import sys
from pathlib import Path
from typing import Annotated

from krillpodym_jax.cli.options import option
from krillpodym_jax.results.writing import claim_folder

DEFAULT_FOLDER = Path("krill-sources")


def sources(
    region: Annotated[
        list[str],
        option("--region", "AREA", "A subarea, a polygon's name or a polygon file. Repeatable."),
    ],
    polygons: Annotated[
        Path | None,
        option("--polygons", "FILE", "GeoJSON or a shapefile. Default: CCAMLR's areas."),
    ] = None,
    forcing: Annotated[str | None, option("--forcing", "FILE", "Default: bundled.")] = None,
    resolution: Annotated[
        float | None, option("--resolution", "DEG", "Default: the file's, or 1.")
    ] = None,
    years: Annotated[
        int | None, option("--years", "N", "Default: 12, or all of a dated file.")
    ] = None,
    spin_up_years: Annotated[
        int | None, option("--spin-up-years", "N", "Repeats before dated forcing.")
    ] = None,
    parameters: Annotated[
        str, option("--parameters", "FILE", "A parameter file, or a named set such as krillbase.")
    ] = "paper",
    assignments: Annotated[
        list[str] | None, option("--set", "NAME=VALUE", "Set one parameter. Repeatable.")
    ] = None,
    later_years: Annotated[
        int, option("--later-years", "N", "Years to follow a catch. Default: 5.")
    ] = 5,
    months: Annotated[
        list[int] | None,
        option("--month", "1-12", "A month of that catch. Repeatable. Default: all."),
    ] = None,
    selection_length: Annotated[
        float, option("--selection-length", "MM", "Half are kept. Default: 35.")
    ] = 35.0,
    selection_range: Annotated[
        float, option("--selection-range", "MM", "From 25 to 75%. Default: 5.")
    ] = 5.0,
    out: Annotated[Path, option("--out", "DIR", f"Default: {DEFAULT_FOLDER}.")] = DEFAULT_FOLDER,
    overwrite: Annotated[bool, option("--overwrite", None, "Replace the results.")] = False,
    quiet: Annotated[bool, option("--quiet", None, "Print no progress.")] = False,
) -> None:
    """Map where a region's krill were spawned, and what a catch anywhere costs it."""
    from krillpodym_jax.connectivity import report as report_sources
    from krillpodym_jax.connectivity.sources import RESOLUTION, sources
    from krillpodym_jax.model.compile_cache import use_compile_cache
    from krillpodym_jax.model.parameter_files import load_parameters, parse_assignments
    from krillpodym_jax.ocean_files.load import load_forcing

    chosen = load_parameters(parameters).replace(parse_assignments(assignments or []))
    if resolution is None and forcing in (None, "bundled"):
        resolution = RESOLUTION
    use_compile_cache()
    with claim_folder(out, report_sources.FILE_NAMES, overwrite):
        result = sources(
            region,
            load_forcing(forcing, resolution=resolution, spin_up_years=spin_up_years),
            chosen,
            years=years,
            polygons=polygons,
            later_years=later_years,
            months=months or (),
            selection_length=selection_length,
            selection_range=selection_range,
            progress=lambda text: None if quiet else print(text, file=sys.stderr, flush=True),
        )
        page = report_sources.write_sources(result, out, overwrite=overwrite)
    print(f"{report_sources.sources_summary(result)}\nWrote {page}")
