"""Laying a user's own fields, or the anomalies of real years, over any forcing."""

import difflib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from krillpodym_jax._errors import InputError, blaming, unknown_name
from krillpodym_jax.core.clock import year_span
from krillpodym_jax.core.parameters import is_traced
from krillpodym_jax.forcing.faces import centres_note
from krillpodym_jax.forcing.ramps import Ramp
from krillpodym_jax.forcing.source import OPEN_ENDED, Forcing
from krillpodym_jax.forcing.variables import READABLE, VARIABLES
from krillpodym_jax.ocean_files.decoding import calendars
from krillpodym_jax.ocean_files.decoding.opening import IN_MEMORY, joint_fingerprint, open_all
from krillpodym_jax.ocean_files.decoding.recognise import unused_notes
from krillpodym_jax.ocean_files.decoding.spec import (
    FOR_AN_ANOMALY,
    FOR_WITH_FIELDS,
    FieldSpec,
    advising,
    field_spec,
    field_table,
)
from krillpodym_jax.ocean_files.fields import domain
from krillpodym_jax.ocean_files.fields.anomalies import ANOMALIES, AnomalousForcing
from krillpodym_jax.ocean_files.fields.land import Survey, doubt_notes
from krillpodym_jax.ocean_files.fields.layered import LayeredForcing
from krillpodym_jax.ocean_files.fields.reading import borrowed, complete, file_fields, open_series
from krillpodym_jax.ocean_files.fields.scenario import Scenario, checked_options


def with_fields(
    forcing: Forcing,
    /,
    *,
    spin_up_years: int | None = None,
    spin_up_year: int | None = None,
    **fields: Any,
) -> Forcing:
    """`forcing`, with some variables replaced or added, such as a ready habitat.

    Each is a DataArray on any grid, a number, a path, or a table as in a recipe. One without
    time is held, and one year repeats. Longer ones are dated, and must cover dated forcing.
    Where they bring the dates, `spin_up_years` and `spin_up_year` are as in `load_forcing`.

    A name that is no forcing variable adds a field of your own, in its own unit, which a process
    reads as `cell.ocean[name]`. Its −999 and −9999 count as missing. A run warns of one that no
    process reads.
    """
    options = checked_options({"spin_up_years": spin_up_years, "spin_up_year": spin_up_year})
    if options and getattr(forcing, "spin_up", None):
        raise InputError("This forcing has a spin-up already. Ask for it in one place.")
    with advising(FOR_WITH_FIELDS):
        layered = _laid_over(forcing, fields)
    if not options:
        return layered
    spun_up = Scenario(layered, options)
    spun_up.origin["options"] = forcing.origin.get("options", {}) | options
    return spun_up


def _laid_over(forcing: Forcing, fields: dict[str, Any]) -> Forcing:
    if "ocean_mask" in fields:
        raise InputError("A forcing's ocean_mask is fixed. Build one with `build_forcing`.")
    if is_traced(*fields.values()):
        raise InputError("For a gradient by a field, use the `anomalies` of `Model.run`.")
    for name in fields.keys() - READABLE.keys():
        if name in ("latitude", "longitude", "year"):
            raise InputError(f"A process has cell.{name} already. Give your field another name.")
        for near in difflib.get_close_matches(name.lower(), READABLE, n=1, cutoff=0.85):
            raise InputError(
                f"Unknown forcing variable {name!r}. Did you mean {near!r}? A field of your own "
                "needs a name less like that."
            )
    specs = {name: field_spec(name, given) for name, given in fields.items()}
    series = open_series(specs)
    period = domain.choose_period(series.values())
    dated = [each for each in series.values() if domain.dated_timeline(each)]
    if period and forcing.end_step is not None:
        spin_up = getattr(forcing, "spin_up", None)
        period = spin_up.until if spin_up else forcing.first_step, forcing.end_step
    timelines = {}
    for name, each in series.items():
        domain.require_coverage(each, forcing.grid)
        timelines[name] = domain.timeline_for(each, period if each in dated else None)
    surveys = {name: Survey(each, forcing.grid) for name, each in series.items()}
    own = file_fields(surveys, forcing.grid, timelines)
    others = {name: borrowed(forcing, name) for name in forcing.names}
    own = complete(own, specs, forcing.grid, others)

    notes = [f"Laid over the forcing: {', '.join(own)}.", *doubt_notes(surveys)]
    origin: dict[str, Any] = forcing.origin | {
        "fingerprint": joint_fingerprint(forcing.origin["fingerprint"], specs),
        "notes": [*forcing.origin.get("notes", []), *notes, *unused_notes(series.values())],
    }
    if period:
        origin.pop(OPEN_ENDED, None)
    layered = LayeredForcing(forcing.grid, own, period, origin, base=forcing)
    layered.fields(layered.first_step, layered.own)  # most faults show in any one step
    origin["notes"] += centres_note(layered.lost_faces(), "Laid over")
    return layered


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
    if name in VARIABLES.keys() - ANOMALIES:
        raise InputError(
            f"There are anomalies of {', '.join(ANOMALIES)}, and none of {name}. For that, build "
            "a dated forcing with `krillpodym forcing build`."
        )
    if name not in ANOMALIES:
        raise unknown_name("anomaly", str(name), ANOMALIES)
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
