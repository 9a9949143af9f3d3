"""What a run is, in words: its scenario, forcing, parameter set and version, and what to cite."""

import json
import math
import re
from pathlib import PurePath
from typing import Any

import xarray as xr

from krillpodym_jax._errors import InputError
from krillpodym_jax.biology.corrections import notes_on, notes_on_grid
from krillpodym_jax.biology.parameters import Parameters
from krillpodym_jax.biology.year_classes import year_classes
from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.forcing.source import forcing_changes, forcing_name
from krillpodym_jax.ocean_files.fields.domain import edges_text
from krillpodym_jax.results.page import Section, Table
from krillpodym_jax.run.report.figures import run_grid

UNFITTED = (
    "The parameters are unfitted, and so are these tonnes: for amounts, use --parameters atlas."
)
UNSETTLED = (
    "began with krill everywhere, and the first ten years or so show that start dying away: to "
    "leave that out, use --equilibrium or a spin-up."
)
_LESS_ICE = (
    "Less ice tends to give the model more krill, since its larvae feed only where there is "
    "little, and no survey has tested that."
)
_UNKNOWN = "not recorded"
_GREEN = (
    "Green, D. B., Titaud, O., Bestley, S., Corney, S. P., Hindell, M. A., Trebilco, R., Conchon, "
    "A. and Lehodey, P. (2023). KRILLPODYM: a mechanistic, spatially resolved model of Antarctic "
    "krill distribution and abundance. Frontiers in Marine Science 10:1218003. "
    "https://doi.org/10.3389/fmars.2023.1218003"
)
_KRILLBASE = (
    "The set was fitted to KRILLBASE: Atkinson et al. (2017). Earth System Science Data "
    "9:193–210. https://doi.org/10.5194/essd-9-193-2017"
)
_OTHER_SURVEYS = (
    "It was also fitted to KRILLBASE's length-frequency database (British Antarctic Survey), "
    "and to the acoustic estimates that CCAMLR's WG-ASAM compiled in 2021."
)
_FITTED_TO = {
    "krillbase": [_KRILLBASE],
    "surveys": [_KRILLBASE, _OTHER_SURVEYS],
    "atlas": [_KRILLBASE, _OTHER_SURVEYS],
}
_FATES = {
    "moved": "its catch moved",
    "lost": "its catch lost",
    "within": "its catch moved only within its own region",
}


def stored(run: xr.Dataset, name: str) -> dict[str, Any]:
    """An attribute that holds JSON, such as "forcing". It is empty if the run has none."""
    return json.loads(run.attrs.get(name, "{}"))


def set_of(run: xr.Dataset) -> tuple[str, dict[str, Any]]:
    """The name and values of the parameters of any result that has a run's attributes."""
    return run.attrs.get("parameter_set", _UNKNOWN), stored(run, "parameters")


def is_unfitted(name: str, values: dict[str, Any]) -> bool:
    """Whether a set is made from the paper's, or keeps its recruitment, which sets the amount."""
    paper, recruitment = Parameters.specs(), ("recruitment_rate", "recruitment_saturation")
    return name.partition(",")[0] == "paper" or all(
        math.isclose(values.get(x, math.nan), paper[x].default, rel_tol=1e-6) for x in recruitment
    )


def starts_settled(run: xr.Dataset) -> bool:
    """Whether it began from an equilibrium or a spin-up, and not with krill everywhere."""
    options = stored(run, "forcing").get("options", {})
    return "equilibrium_residual" in run or "spin_up_years" in options


def is_by_season(run: xr.Dataset) -> bool:
    """Whether the user chose its regions or its seasons."""
    return "regions" in run.attrs or "seasons" in stored(run, "settings")


def length_text(run: xr.Dataset) -> str:
    """Such as "12 years"."""
    steps = run.sizes["step_time"]
    count, unit = (steps / STEPS_PER_YEAR, "year") if steps >= STEPS_PER_YEAR else (steps, "week")
    return f"{count:.4g} {unit}{'' if count == 1 else 's'}"


def title(run: xr.Dataset) -> str:
    """What was asked, such as "Krill from 2020 to 2100: temperature +0 °C in 2020 to …"."""
    words, changes, grid = ["Krill"], _changes(run), run_grid(run)
    words += ["and predators"] * ("predators" in run.attrs)
    words += ["near colonies"] * ("colonies" in run.attrs)
    if is_by_season(run):
        words.append("and by season" if "colonies" in run.attrs else "by season")
    if "regions" in run.attrs:
        words.append(f"in {_short(stored(run, 'regions')['file'])}")
    elif not grid.periodic:
        words.append(f"in the region {edges_text(grid)}")
    length = length_text(run) if changes else f"a spin-up of {length_text(run)}"
    when = "at equilibrium" if "equilibrium_residual" in run else f"after {length}"
    if "year" in run.dims:
        when = f"from {int(run.year[0])} to {int(run.year[-1])}"
        if year_classes.name in stored(run, "parameters").get("processes", ()):
            changes.insert(0, "a replay of the year classes")
    return f"{' '.join(words)}{',' * (len(words) > 1)} {when}: {'; '.join(changes)}".rstrip(": ")


def _changes(run: xr.Dataset) -> list[str]:
    ocean, fishing = forcing_changes(stored(run, "forcing")), _fishing_words(stored(run, "fishing"))
    return [*ocean, *stored(run, "predators").get("change", []), *fishing]


def scenario_text(run: xr.Dataset) -> str:
    """How the run's ocean was changed and fished, such as 'temperature +1 °C; no fishing'."""
    return "; ".join(_changes(run) + ["no fishing"] * (not stored(run, "fishing")))


def _short(names: Any) -> str:
    """Files without their folders."""
    return ", ".join(PurePath(str(x)).name for x in (names if isinstance(names, list) else [names]))


def _fishing_words(options: dict[str, Any]) -> list[str]:
    words = []
    years = options.get("catch_year") or options.get("catch_years")
    table = "catch" in options and f"the catch {f'of {years} ' if years else ''}"
    table = table and f"{table}in {_short(options['catch'])}"
    area = f" from {_short(options['catch_area'])}" if options.get("catch_area") else ""
    if "catch_total" in options:
        spread = f", spread as {table}" if table else ""
        words.append(f"{options['catch_total']:,.0f} t a year{area}{spread}")
    elif table:
        words.append(f"{table}{area}{', every year' if years else ''}")
    if options.get("catch_scale", 1) != 1:
        words.append(f"catch × {options['catch_scale']:g}")
    if (rate := options.get("mortality")) is not None:
        size = f"{rate:g} a year" if isinstance(rate, int | float) else f"from {_short(rate)}"
        words.append(f"fishing mortality {size}")
    if options.get("closed"):
        fate = options.get("closed_catch", "moved" if "catch_total" in options else "within")
        has_catch = table or "catch_total" in options
        words.append(f"{_short(options['closed'])} closed" + f", {_FATES[fate]}" * bool(has_catch))
    if "first_year" in options:
        words.append(f"fished from year {options['first_year']}")
    return words


def trust_in_tonnes(name: str, values: dict[str, Any]) -> str:
    """The sentence that goes with the tonnes of a parameter set."""
    if is_unfitted(name, values):
        return UNFITTED
    limit = {
        "krillbase": "whose net hauls fix them only within a factor of about four",
        **dict.fromkeys(("surveys", "atlas"), "which suits large areas and not one island's shelf"),
    }.get(name.partition(",")[0], "and are no better than its fit to surveys")
    return f"The tonnes rest on the set “{name}”, {limit}."


def notes_on_set(run: xr.Dataset) -> list[str]:
    spacing = (
        abs(float(run.latitude[1] - run.latitude[0])) if run.sizes.get("latitude", 0) > 1 else 0
    )
    values = stored(run, "parameters")
    return [*notes_on(values), *notes_on_grid(values, spacing)]


def notes_on_ice(run: xr.Dataset) -> list[str]:
    """Most readers expect krill to fall with the ice."""
    options = stored(run, "forcing").get("options", {})
    is_changed = options.get("ice_scale", 1) != 1 or "ice_fraction" in options.get("anomaly", {})
    return [_LESS_ICE] * is_changed


def about(run: xr.Dataset) -> dict[str, str]:
    """What a reader needs first. `run` may be any result with a run's attributes."""
    origin = stored(run, "forcing")
    laid_over = [note for note in origin.get("notes", []) if str(note).startswith("Laid over")]
    name, notes = run.attrs.get("parameter_set", _UNKNOWN), " ".join(notes_on_set(run))
    rows = {
        "Scenario": scenario_text(run),
        "Forcing": ". ".join([forcing_name(origin), *laid_over]),
        "Parameter set": f"{name}. {notes}" if notes else name,
        "Version": f"krillpodym-jax {run.attrs.get('package_version', _UNKNOWN)}",
    }
    if "settings" in run.attrs and "step_time" in run.dims:  # a stepped run, of any release
        backend = run.attrs.get("backend", _UNKNOWN), run.attrs.get("backend_reason")
        rows["Backend"] = ". ".join(filter(None, backend))
    return rows


def about_section(run: xr.Dataset, title: str = "This run") -> Section:
    return Section(title, [Table(["", ""], list(about(run).items()))])


def citation(run: xr.Dataset) -> str:
    """A sentence that says how a run was made, and the papers and data that it rests on."""
    if "package_version" not in getattr(run, "attrs", {}) or "forcing" not in run.attrs:
        raise InputError("This is not a whole run. Give what `simulate` or `open_run` returns.")
    return "\n\n".join(citation_paragraphs(run))


def citation_paragraphs(run: xr.Dataset) -> list[str]:
    origin, name = stored(run, "forcing"), run.attrs.get("parameter_set", _UNKNOWN)
    spacing = abs(float(run.latitude[1] - run.latitude[0]))
    paragraphs = [
        f"Krill were simulated with krillpodym-jax {run.attrs.get('package_version', '')}, an "
        f"implementation of KRILLPODYM (Green et al. 2023), on cells of {spacing:.3g}°. The "
        f"parameter set was “{name}”, and the forcing was {forcing_name(origin)}. Scenario: "
        f"{scenario_text(run)}.",
        _GREEN,
        *_FITTED_TO.get(name.partition(",")[0], []),
    ]
    # A field that is made from several sources lists their credits with semicolons.
    credits = (str(x.get("credit") or "") for x in origin.get("fields", {}).values())
    distinct = dict.fromkeys(x for text in credits for x in re.split(r"; (?![^(]*\))", text) if x)
    if distinct:
        paragraphs.append(f"Ocean data: {'; '.join(distinct)}.")
    if "catch" in stored(run, "fishing"):
        paragraphs.append(
            "If the catches are CCAMLR's, cite that volume of its Statistical Bulletin."
        )
    return paragraphs
