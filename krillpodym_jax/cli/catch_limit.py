"""`krillpodym catch-limit`."""

import json
from pathlib import Path
from typing import Annotated, Any

from krillpodym_jax._errors import InputError
from krillpodym_jax.cli import options as shared
from krillpodym_jax.cli.cycles import Assignments, Overwrite
from krillpodym_jax.cli.options import option
from krillpodym_jax.results.writing import claim_folder

DEFAULT_FOLDER = Path("krill-catch-limit")
_NEEDS_A_CATCH = "is for the moving population, which needs a catch: add --catch or --catch-total."


def catch_limit(
    assignments: Assignments = None,
    parameters: Annotated[
        str | None,
        option("--parameters", "FILE", "The yield model's; with a catch, the population's set."),
    ] = None,
    biomass: Annotated[
        float | None, option("--biomass", "TONNES", "The surveyed biomass, to give a catch.")
    ] = None,
    catch: Annotated[
        str | None, option("--catch", "FILE", "CCAMLR's Catch.csv, or your table.")
    ] = None,
    catch_years: shared.CatchYears = None,
    catch_total: shared.CatchTotal = None,
    catch_area: shared.CatchArea = None,
    catch_regions: shared.CatchRegions = None,
    closed: shared.Closed = None,
    closed_catch: shared.ClosedCatch = None,
    selection_length: shared.SelectionLength = None,
    selection_range: shared.SelectionRange = None,
    regions: Annotated[
        list[str] | None,
        option("--regions", "AREA", "Names or polygons. Repeatable. Default: fished subareas."),
    ] = None,
    forcing: Annotated[str | None, option("--forcing", "FILE", "Default: bundled.")] = None,
    resolution: Annotated[
        float | None, option("--resolution", "DEG", "Default: the file's, or 1.")
    ] = None,
    draws: Annotated[
        int | None, option("--draws", "N", "Of a fitted set. Default: up to 20; 0 is none.")
    ] = None,
    seed: Annotated[int, option("--seed", "N", "For the trials. Default: 0.")] = 0,
    as_json: Annotated[bool, option("--json", None, "Print the results as JSON.")] = False,
    out: Annotated[
        Path | None, option("--out", "DIR", f"Default: {DEFAULT_FOLDER}, or no files with --json.")
    ] = None,
    overwrite: Overwrite = False,
    quiet: Annotated[bool, option("--quiet", None, "Print no progress.")] = False,
) -> None:
    """Find the catch that CCAMLR's decision rules allow.

    Alone, this is CCAMLR's yield model of one area. Given a pattern of catch, it applies the same
    rules to each region of the moving population: that is our extension, not CCAMLR's advice.
    """
    from krillpodym_jax.assessment import report
    from krillpodym_jax.model.compile_cache import use_compile_cache
    from krillpodym_jax.model.parameter_files import parse_assignments

    moving = catch is not None or catch_total is not None
    fishing = {
        "catch": catch,
        "catch_years": catch_years,
        "catch_total": catch_total,
        "catch_area": catch_area,
        "catch_regions": catch_regions,
        "closed": closed,
        "closed_catch": closed_catch,
        "selection_length": selection_length,
        "selection_range": selection_range,
    }
    ocean = {"regions": regions, "forcing": forcing, "resolution": resolution, "draws": draws}
    for name, value in (fishing | ocean).items():
        if value is not None and not moving:
            raise InputError(f"--{name.replace('_', '-')} {_NEEDS_A_CATCH}")
    folder = out or (None if as_json else DEFAULT_FOLDER)
    if overwrite and not folder:
        raise InputError("--overwrite has no effect, since --json writes no files. Add --out DIR.")
    values = parse_assignments(assignments or [])
    given: dict[str, Any] = {"biomass": biomass, "seed": seed}
    use_compile_cache()
    with claim_folder(folder, report.FILE_NAMES, overwrite):
        if moving:
            given |= {
                "fishing": fishing,
                "regions": regions or (),
                "draws": draws,
                "progress": not quiet,
            }
            result, write, summary = _moving(parameters, values, forcing, resolution, given)
        else:
            result, write, summary = _one_area(parameters, values, given)
        page = folder and write(result, folder, overwrite=overwrite)
    if as_json:
        print(json.dumps(result.to_dict() | {"page": page and str(page)}, indent=2))
    else:
        print(f"{summary(result)}\nWrote {page}")


def _one_area(file: str | None, values: dict[str, Any], given: dict[str, Any]) -> tuple[Any, ...]:
    from krillpodym_jax.assessment import one_area, report
    from krillpodym_jax.assessment.parameters import YieldParameters
    from krillpodym_jax.model.parameter_files import named_sets, read_parameter_values

    if file in named_sets() and not Path(file).is_file():
        raise InputError(f"The set {file} {_NEEDS_A_CATCH}")
    p = YieldParameters(**(read_parameter_values(Path(file).absolute()) if file else {}) | values)
    return one_area.catch_limit(p, **given), report.write_catch_limit, report.catch_limit_summary


def _moving(
    file: str | None,
    values: dict[str, Any],
    forcing: str | None,
    resolution: float | None,
    given: dict[str, Any],
) -> tuple[Any, ...]:
    from krillpodym_jax.assessment.spatial import limits, report
    from krillpodym_jax.model.parameter_files import load_parameters
    from krillpodym_jax.ocean_files.load import load_forcing

    p = load_parameters(file or "paper")
    p = p.replace({name: values.pop(name) for name in values.keys() & p.specs().keys()})
    limits.check_settings(values, p.specs())
    if resolution is None and forcing in (None, "bundled"):
        resolution = limits.RESOLUTION
    ocean = load_forcing(forcing, resolution=resolution)
    result = limits.spatial_catch_limit(forcing=ocean, parameters=p, **given, **values)
    return result, report.write_spatial_catch_limit, report.spatial_summary
