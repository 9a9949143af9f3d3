"""An experiment: a run's settings, forcing and parameters in one TOML file.

An option that would have no effect beside the others is refused. A default value never counts.
"""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from krillpodym_jax._errors import InputError, unknown_name
from krillpodym_jax._files import PathLike, read_toml
from krillpodym_jax.biology.krillpodym import Krillpodym
from krillpodym_jax.biology.parameters import Parameters
from krillpodym_jax.core.clock import STEPS_PER_YEAR, date_text
from krillpodym_jax.core.packing import packed
from krillpodym_jax.fishing.account import Fishery
from krillpodym_jax.fishing.options import located_options
from krillpodym_jax.forcing.source import Forcing
from krillpodym_jax.model.parameter_files import (
    FORMAT_VERSION,
    format_version,
    named_sets,
    overlaid,
    refuse_idle_values,
    whole_set,
)
from krillpodym_jax.ocean_files.decoding.opening import IN_MEMORY
from krillpodym_jax.ocean_files.overlay import anomaly_tables, located_pathway
from krillpodym_jax.regions.areas import is_polygon_file
from krillpodym_jax.run.identity import replaced_functions
from krillpodym_jax.run.options import FISHING, FORCING, TOP_LEVEL
from krillpodym_jax.run.settings import FILES, Settings

_KEYS = (*TOP_LEVEL, "parameter_file")


@dataclass(frozen=True)
class Experiment:
    """Keyword arguments for `simulate`, `load_forcing`, `Parameters` and `Fishing`.

    Attributes:
        is_record: Whether a run wrote it. It then lists settings whether they had an effect or not.
    """

    settings: dict[str, Any] = field(default_factory=dict)
    forcing: dict[str, Any] = field(default_factory=dict)
    parameters: dict[str, Any] = field(default_factory=dict)
    fishing: dict[str, Any] = field(default_factory=dict)
    is_record: bool = False

    def under(self, other: "Experiment") -> "Experiment":
        """This experiment, changed by whatever the other one sets."""
        return Experiment(
            _changed(self.settings, other.settings),
            _changed(self.forcing, other.forcing),
            overlaid(self.parameters, other.parameters),
            _changed(self.fishing, other.fishing),
        )


def _changed(mine: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """An option goes with the choice that it belonged to, or that is now made in another way."""
    given = {name: x for name, x in changes.items() if x is not None}
    goes = {
        "iterations": mine.get("scheme") == "upwind" and given.get("scheme") == "remap",
        "spin_up_year": given.get("spin_up_years") == 0,
        "catch_year": "catch_years" in given,
        "catch_years": "catch_year" in given,
    }
    return {name: x for name, x in mine.items() if not goes.get(name)} | given


def read_experiment(path: PathLike) -> Experiment:
    """Paths in the file count from its own folder."""
    path = Path(path)
    content = read_toml(path, FORMAT_VERSION)
    try:
        return _parsed(content, path.parent)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _parsed(content: dict[str, Any], folder: Path) -> Experiment:
    if content.get("replaced_functions"):
        raise InputError("this run has functions written in Python, so run it from Python.")
    tables = {
        "forcing": FORCING,
        "parameters": [*Parameters.specs(), "processes"],
        "fishing": FISHING,
    }
    for name in content.keys() - {*_KEYS, *tables}:
        for table in (table for table, keys in tables.items() if name in keys):
            raise InputError(f"{name} belongs under a line that says [{table}].")
        raise unknown_name("setting", name, [*_KEYS, *tables])
    for name in tables:
        if not isinstance(content.setdefault(name, {}), dict):
            raise InputError(f"{name} must be a table, under a line that says [{name}].")
        for setting in content[name].keys() & _KEYS:
            if name == "parameters" and isinstance(content[name][setting], dict):
                continue  # the values of the draws
            raise InputError(f"{setting} belongs at the top, above [{name}].")
    forcing, parameters, fishing = (content.pop(name) for name in tables)

    def located(value: Any, built_in: list[str]) -> str:
        if not isinstance(value, str):
            raise InputError(f"Put the path {value} in quotes.")
        return value if value in built_in else str(folder / Path(value).expanduser())

    if "source" in forcing:
        forcing["source"] = located(forcing["source"], ["bundled"])
    if "anomaly" in forcing:
        forcing["anomaly"] = anomaly_tables(forcing["anomaly"], folder)
    if "pathway" in forcing:
        forcing["pathway"] = located_pathway(forcing["pathway"], folder)
    for name in content.keys() & FILES:
        is_list = isinstance(files := content[name], list)
        content[name] = [located(x, []) for x in files] if is_list else located(files, [])
    if content.get("parent", IN_MEMORY) != IN_MEMORY:
        content["parent"] = located(content["parent"], ["bundled"])
    if is_polygon_file(content.get("region", "")):
        content["region"] = located(content["region"], [])
    if "parameter_file" in content:
        source = located(content.pop("parameter_file"), named_sets())
        parameters = overlaid(whole_set(source), parameters)
    is_record = content.keys() >= Settings.of().to_dict().keys()
    settings = Settings.of(**content)
    if is_record and (idle := idle_iterations(settings)):
        warnings.warn(idle, stacklevel=2)
        del content["iterations"]
    Parameters(**parameters)
    return Experiment(content, forcing, parameters, located_options(fishing, folder), is_record)


def experiment_text(
    forcing: Forcing, biology: Krillpodym, settings: Settings, fishery: Fishery | None = None
) -> str:
    """The file that repeats a run, and from which `--resume` takes its settings."""
    origin = forcing.origin
    draws = biology.parameters.draws if settings.draws else {}
    used = {name: packed(x[: settings.draws]) for name, x in draws.items()}
    content = {
        "format_version": format_version(biology.parameters, used),
        **settings.to_dict(),
        "forcing": {"source": origin.get("source", "data in memory"), **origin.get("options", {})},
        "parameters": biology.parameters.to_dict(),
    }
    if biology.parameters.origin:
        content["parameters"]["origin"] = biology.parameters.origin
    if used:
        content["parameters"]["draws"] = used
    if fishery:
        content["fishing"] = fishery.options
    if functions := replaced_functions(biology.parameters):
        content["replaced_functions"] = functions
    return tomli_w.dumps(content)


def idle_iterations(settings: Settings) -> str | None:
    if settings.scheme == "upwind" or settings.iterations == TOP_LEVEL["iterations"].default:
        return None
    return (
        f"--iterations has no effect with the {settings.scheme} scheme. Leave it out, or add "
        "--scheme upwind."
    )


def skipped_spin_up(forcing: Forcing, settings: Settings) -> str | None:
    """What to say if the run starts when its forcing's spin-up is over."""
    years = forcing.origin.get("options", {}).get("spin_up_years", 0)
    first, end = settings.first_step(forcing), forcing.first_step + years * STEPS_PER_YEAR
    if not years or first < end:
        return None
    return (
        f"--spin-up-years has no effect: the spin-up ends on {date_text(end)}, and --start is not "
        "before that. Leave out one of them."
    )


def refuse_idle_assignments(
    assigned: Mapping[str, float], forcing: Forcing, settings: Settings
) -> None:
    """Those typed with --set. A parameter file lists every value, whether it is used or not."""
    if settings.region is None and not np.any(forcing.eddy_diffusivity):  # a parent may have some
        cause = "with no eddy diffusivity. Give one with --eddy-diffusivity"
        refuse_idle_values(assigned, Parameters, ["eddy_scale"], cause)
    if settings.equilibrium:
        cause = "with --equilibrium, which forgets the start. Run a spin-up instead"
        refuse_idle_values(assigned, Parameters, ["initial_density"], cause)
