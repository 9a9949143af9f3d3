"""Laying a user's own fields over any forcing."""

import difflib
from typing import Any

from krillpodym_jax._errors import InputError
from krillpodym_jax.core.parameters import is_traced
from krillpodym_jax.forcing.faces import centres_note
from krillpodym_jax.forcing.source import OPEN_ENDED, Forcing
from krillpodym_jax.forcing.variables import READABLE
from krillpodym_jax.ocean_files.decoding.opening import joint_fingerprint
from krillpodym_jax.ocean_files.decoding.spec import field_spec
from krillpodym_jax.ocean_files.fields.advice import FOR_WITH_FIELDS, advising
from krillpodym_jax.ocean_files.fields.derive import complete
from krillpodym_jax.ocean_files.fields.domain import require_coverage
from krillpodym_jax.ocean_files.fields.land import Survey
from krillpodym_jax.ocean_files.fields.layered import LayeredForcing
from krillpodym_jax.ocean_files.fields.leftovers import doubt_notes, unused_notes
from krillpodym_jax.ocean_files.fields.period import choose_period, dated_timeline, timeline_for
from krillpodym_jax.ocean_files.fields.reading import borrowed, file_fields, open_series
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
    period = choose_period(series.values())
    dated = [each for each in series.values() if dated_timeline(each)]
    if period and forcing.end_step is not None:
        spin_up = getattr(forcing, "spin_up", None)
        period = spin_up.until if spin_up else forcing.first_step, forcing.end_step
    timelines = {}
    for name, each in series.items():
        require_coverage(each, forcing.grid)
        timelines[name] = timeline_for(each, period if each in dated else None)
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
