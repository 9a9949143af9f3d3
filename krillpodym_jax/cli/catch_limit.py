"""`krillpodym catch-limit`."""

import json
from pathlib import Path
from typing import Any

import krillpodym_jax as kp
from krillpodym_jax._errors import InputError
from krillpodym_jax.cli import options as shared
from krillpodym_jax.cli.options import Typed, command
from krillpodym_jax.results.writing import claim_folder
from krillpodym_jax.run.options import FISHING, SCENARIOS, Option, table

DEFAULT_FOLDER = Path("krill-catch-limit")
_NEEDS_A_CATCH = "is for the moving population, which needs a catch: add --catch or --catch-total."
# What is assessed is a catch in tonnes and an ocean that are both the same every year.
_FISHING = table(*shared.unset(shared.without(FISHING, "mortality", "first_year")))
_STEADY = [row._replace(metavar=row.metavar.removesuffix("|RAMP")) for row in SCENARIOS.values()]
_MOVING = table(
    Option("regions", list[str], "AREA",
           "Apply the rules here, or to each polygon of a file. Default: the fished subareas.",
           flag="--region", former_flag="--regions"),
    Option("draws", int, "N", "How many of a fitted set's draws to use. Default: up to 20."),
    *shared.COARSE_OCEAN.values(),
    *_STEADY,
    _STEADY[0]._replace(meaning="Add to both temperatures."),
)  # fmt: skip
_OF_A_CATCH = _FISHING | _MOVING


@command(
    {
        "The stock and the rules": [
            Option("biomass", float, "TONNES", "The surveyed biomass, to give a catch in tonnes."),
            shared.PARAMETERS._replace(
                meaning="The yield model's file or, with a catch, the population's set or file."
            ),
            shared.SET,
            Option("seed", int, "N", "For the trials.", 0),
        ],
        "A catch to assess, with movement": _FISHING.values(),
        "The moving population": _MOVING.values(),
        "Output": [
            Option("out", Path, "DIR", f"Default: {DEFAULT_FOLDER}, or no files with --json."),
            shared.JSON,
            shared.OVERWRITE,
            shared.QUIET,
        ],
    },
    example="catch-limit --catch-total 620000 --catch-region 48 --region 48.1 --region 48.3 "
    "--parameters surveys",
)
def catch_limit(typed: Typed) -> None:
    """Find the catch that CCAMLR's decision rules allow.

    Alone, this is CCAMLR's yield model of one area. Given a pattern of catch, it applies the same
    rules to each region of the moving population: that is our extension, not CCAMLR's advice.
    """
    from krillpodym_jax.assessment.report import FILE_NAMES

    moving = typed.catch is not None or typed.catch_total is not None
    if not moving and (idle := [*typed.given(_OF_A_CATCH)]):
        raise InputError(f"{_OF_A_CATCH[idle[0]].flag} {_NEEDS_A_CATCH}")
    folder = typed.out or (None if typed.json else DEFAULT_FOLDER)
    if typed.overwrite and not folder:
        raise InputError("--overwrite has no effect, since --json writes no files. Add --out DIR.")
    kp.use_compile_cache()
    with claim_folder(folder, FILE_NAMES, typed.overwrite):
        result, write, summary = _moving(typed) if moving else _one_area(typed)
        page = folder and write(result, folder, overwrite=typed.overwrite)
    if typed.json:
        print(json.dumps(result.to_dict() | {"page": page and str(page)}, indent=2))
    else:
        print(f"Wrote {page}\n\n{summary(result)}")


def _one_area(typed: Typed) -> tuple[Any, ...]:
    from krillpodym_jax.assessment.report import catch_limit_summary
    from krillpodym_jax.model.parameter_files import named_sets

    if typed.parameters in named_sets() and not Path(typed.parameters).is_file():
        raise InputError(f"The set {typed.parameters} {_NEEDS_A_CATCH}")
    p = kp.YieldParameters(**typed.parameter_values())
    result = kp.catch_limit(p, biomass=typed.biomass, seed=typed.seed)
    return result, kp.write_catch_limit, catch_limit_summary


def _moving(typed: Typed) -> tuple[Any, ...]:
    from krillpodym_jax.assessment.spatial.limits import RESOLUTION, check_settings
    from krillpodym_jax.assessment.spatial.report import spatial_summary

    values, p = typed.assigned(), kp.load_parameters(typed.parameters or "paper")
    p = p.replace({name: values.pop(name) for name in values.keys() & p.specs().keys()})
    check_settings(values, p.specs())
    values |= typed.given(["regions", "draws", "biomass", "seed"])
    values |= {"forcing": typed.forcing(RESOLUTION), "parameters": p, "progress": not typed.quiet}
    result = kp.spatial_catch_limit(typed.given(_FISHING), **values)
    return result, kp.write_spatial_catch_limit, spatial_summary
