"""`anomaly`, `baseline` and `pathway`: from what a user gives to a forcing, and to its record."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from krillpodym_jax._errors import InputError, blaming, unknown_name
from krillpodym_jax.core.clock import year_span
from krillpodym_jax.forcing.ramps import Ramp
from krillpodym_jax.forcing.source import Forcing
from krillpodym_jax.forcing.variables import VARIABLES
from krillpodym_jax.ocean_files.decoding import calendars
from krillpodym_jax.ocean_files.decoding.opening import IN_MEMORY, open_all
from krillpodym_jax.ocean_files.decoding.spec import FieldSpec, field_table
from krillpodym_jax.ocean_files.fields.advice import FOR_AN_ANOMALY, advising
from krillpodym_jax.ocean_files.fields.anomalies import AnomalousForcing
from krillpodym_jax.ocean_files.fields.departures import LARGEST_DIFFERENCE, LEAST_BASELINE

NAMES = (*LARGEST_DIFFERENCE, *LEAST_BASELINE)


def with_anomalies(
    forcing: Forcing, anomaly: Any, baseline: Any, pathway: Any
) -> tuple[Forcing, dict[str, Any]]:
    """The forcing, and the options as a run records them."""
    if anomaly is None or (isinstance(anomaly, list | tuple | dict) and not anomaly):
        if baseline is not None or pathway is not None:
            idle = "pathway" if baseline is None else "baseline"
            raise InputError(f"--{idle} has no effect without --anomaly NAME=FILE.")
        return forcing, {}
    tables = anomaly_tables(anomaly, Path.cwd())
    stored: dict[str, Any] = {"anomaly": {name: _stored(x) for name, x in tables.items()}}
    years = ramp = None
    if baseline is not None:
        first, last = year_span(baseline)
        years, stored["baseline"] = range(first, last + 1), f"{first}-{last}"
    if pathway is not None:
        pathway = located_pathway(pathway, Path.cwd())
        ramp = _read_pathway(pathway) if _names_a_file(pathway) else Ramp.of("pathway", pathway)
        stored["pathway"] = pathway if _names_a_file(pathway) else str(ramp)
    specs = {name: FieldSpec(**table) for name, table in tables.items()}
    with advising(FOR_AN_ANOMALY):
        return AnomalousForcing(forcing, specs, years, ramp), stored


def anomaly_tables(given: Any, folder: Path) -> dict[str, dict[str, Any]]:
    """A recipe's table for each variable, with paths that count from `folder`."""
    if isinstance(given, Mapping) and not isinstance(given, xr.Dataset):
        pairs = list(given.items())
    else:
        texts = given if isinstance(given, list | tuple) else [given]
        for text in (x for x in texts if not isinstance(x, str) or "=" not in x):
            raise InputError(f"Write an anomaly as NAME=FILE[:VARIABLE], not {text!r:.80}.")
        pairs = [text.split("=", 1) for text in texts]
    tables: dict[str, dict[str, Any]] = {}
    for name, source in pairs:
        table = _located(name, field_table(name, source), folder)
        if before := tables.get(name):
            if "file" not in table or before | {"file": None} != table | {"file": None}:
                raise InputError(f"The files of {name} are joined, so give all the same :VARIABLE.")
            table["file"] = before["file"] + table["file"]
        tables[name] = table
    return tables


def _located(name: str, table: dict[str, Any], folder: Path) -> dict[str, Any]:
    if name in VARIABLES.keys() - NAMES:
        raise InputError(
            f"There are anomalies of {', '.join(NAMES)}, and none of {name}. For that, build a "
            "dated forcing with `krillpodym forcing build`."
        )
    if name not in NAMES:
        raise unknown_name("anomaly", str(name), NAMES)
    if "file" not in table:
        if (name, table) != ("temperature_deep", {"value": 0}):
            raise InputError(f"The anomaly of {name} needs a file. For a number, see --warming.")
        return table
    if isinstance(file := table["file"], xr.DataArray | xr.Dataset):
        return table
    if file == IN_MEMORY:
        raise InputError(f"The anomaly of {name} was {IN_MEMORY}. Give it again, from Python.")
    paths = file if isinstance(file, list | tuple) else [file]
    return table | {"file": [str((folder / Path(x).expanduser()).resolve()) for x in paths]}


def _stored(table: dict[str, Any]) -> dict[str, Any]:
    table = table | ({"file": IN_MEMORY} if FieldSpec(**table).in_memory else {})
    return {key: list(x) if isinstance(x, tuple) else x for key, x in table.items()}


def _names_a_file(pathway: Any) -> bool:
    return isinstance(pathway, str) and ".nc" in pathway


def located_pathway(pathway: Any, folder: Path) -> Any:
    return str(folder / Path(pathway).expanduser()) if _names_a_file(pathway) else pathway


def _read_pathway(text: str) -> Ramp:
    """FILE.nc:VARIABLE is a series of yearly means, and a further :LABEL picks one of several."""
    stem, suffix, rest = text.rpartition(".nc")
    ending, variable, label = (*rest.split(":", 2), "", "")[:3]
    opened = next(open_all(stem + suffix + ending))
    with opened.dataset as dataset, blaming(opened.label):
        if variable not in dataset.data_vars:
            held = ", ".join(str(key) for key, x in dataset.data_vars.items() if x.ndim <= 2)
            raise InputError(f"name the pathway as FILE:VARIABLE. The file has {held}")
        series = dataset[variable]
        labels = {str(x): {dim: x} for dim in series.dims for x in series[dim].values}
        labels = {x: place for x, place in labels.items() if not x[:1].isdigit()}
        series = series.sel(labels.get(label))
        if series.ndim != 1 or (label and label not in labels):
            choice = f" Add :LABEL, one of {', '.join(labels)}" if labels else " Give another"
            raise InputError(f"{variable} must be one series by year.{choice}")
        timeline = calendars.timeline(calendars.read_stamps(dataset, str(series.dims[0])))
        middles = (timeline.starts + timeline.ends) / 2
        return Ramp.of("pathway", dict(zip(middles.tolist(), series.values.tolist(), strict=True)))
