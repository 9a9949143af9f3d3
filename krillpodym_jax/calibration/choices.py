"""What a calibration fits unless told otherwise, and which choices make no sense."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

from krillpodym_jax._errors import InputError, unknown_name
from krillpodym_jax._files import PathLike, read_toml
from krillpodym_jax.biology.parameters import Parameters
from krillpodym_jax.biology.processes import Process
from krillpodym_jax.calibration.likelihood import HaulParameters
from krillpodym_jax.calibration.losses.joint import MORTALITY, RESILIENCE
from krillpodym_jax.calibration.losses.misfit import HAUL_PRIORS
from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.fit.free import Choice, Free, Space, as_choice
from krillpodym_jax.run.identity import replaced_functions

SATURATION, CATCHABILITY = "recruitment_saturation", "catchability"
RATE, _MORTALITY = "recruitment_rate", "mortality_scale"
LOG, HAULS = LOSSES = "log", "hauls"
# What earned a place on held-out surveys, as changes to the paper's parameters.
KEPT = {"ice_weight": 0.6, "retention": 0.9}


def _about(name: str, **prior: float) -> dict[str, Free]:
    return {name: Free(**{"centre": getattr(Parameters, name)} | prior)}


# For the likelihood of hauls: wide priors about the paper's values. β sets the total, and has none.
_WIDE = {
    SATURATION: Free(),
    **_about("recruitment_rate", factor=10),
    **_about("mortality_scale", factor=1.4),
    **_about("habitat_slope", sd=4),
    **_about("marginal_habitat", sd=0.2),
    **_about("spawning_production", factor=10),
    **_about("suitable_temperature", sd=1.5),
    **_about("lethal_temperature", sd=1.5),
    **_about("free_larvae_chlorophyll", factor=2.5),
    **_about("free_larvae_ice", sd=0.25),
    **_about("late_larvae_chlorophyll", factor=2.5),
    **_about("late_larvae_ice", sd=0.2),
    **_about("ice_weight", sd=0.3),
    **_about("temperature_softness", centre=0.3, factor=2),
    **_about("chlorophyll_softness", centre=0.3, factor=2),
    **_about("ice_softness", centre=0.05, factor=2),
}
# For the loss on logarithms. The thermal limits are held near what is known of krill, so that
# temperature does not stand in for depth or food. docs/calibration.md gives the sources.
_INFORMED = {
    SATURATION: Free(),
    **_about(RATE, factor=10),
    **_about("mortality_scale", centre=0.8, factor=1.5),
    **_about("marginal_habitat", sd=0.15),
    **_about("spawning_production", factor=5),
    **_about("suitable_temperature", sd=0.4, low=2, high=4),
    **_about("lethal_temperature", sd=0.4, low=4, high=6),
    **_about("free_larvae_chlorophyll", factor=2),
    **_about("free_larvae_ice", sd=0.2),
    **_about("late_larvae_chlorophyll", factor=2),
    **_about("late_larvae_ice", sd=0.15),
    **_about("chlorophyll_softness", centre=0.3, factor=1.5),
}
DEFAULT_FREE = {LOG: _INFORMED, HAULS: _WIDE}
# Those of the added processes, which are free whenever their process is on.
_OF_PROCESSES = {
    "offshore_spawning": Free(centre=0, sd=1),
    "offshore_deaths": Free(centre=1, factor=3),
    "crowding_deaths": Free(centre=0.2, factor=2.5),
    "exposed_deaths": Free(centre=1, factor=3),
    "sheltering_ice": Free(centre=0.3, factor=2),
    "hunger_deaths": Free(centre=0.3, factor=3),
    "hunger_chlorophyll": Free(centre=0.2, factor=1.5),
}
# Those that are free only on request.
_OTHER_PRIORS = {
    **_about("spawning_temperature", sd=1.5),
    **_about("young_larvae_temperature", sd=1.5),
    # Each doubling of the upper bound adds to the cost of every run.
    "diffusivity": Free(high=2000),
    "eddy_scale": Free(centre=1, factor=2),
    "retention": Free(centre=0.7, sd=0.2),
    **_about("retention_chlorophyll", factor=1.5),
}
# Each softness, the width that it gets if it is 0, and the thresholds that need it.
_SOFTNESS = {
    "temperature_softness": (
        0.3,
        ("young_larvae_temperature", "suitable_temperature", "lethal_temperature"),
    ),
    "chlorophyll_softness": (0.3, ("free_larvae_chlorophyll", "late_larvae_chlorophyll")),
    "ice_softness": (0.05, ("free_larvae_ice", "late_larvae_ice")),
    "drift_ice_softness": (0.05, ("drift_ice_threshold",)),
}
_SIZE_ONLY = ("length_max", "growth_rate", "growth_season", "weight_coefficient", "weight_exponent")


class Choices(NamedTuple):
    """The start, and what is free: in the model, and in the likelihood of hauls.

    Attributes:
        free_catchability: Whether the loss on logarithms may move it.
        stock_priors: Those of `STOCK_PRIORS` that apply.
    """

    parameters: Parameters
    free: dict[str, Free]
    haul_parameters: HaulParameters
    haul_free: dict[str, Free]
    free_catchability: bool
    stock_priors: tuple[str, ...]
    notes: list[str]


def with_processes(parameters: Parameters, processes: Any) -> Parameters:
    """The start with the processes asked for, or else its own."""
    if processes is None:
        processes = parameters.processes
    elif not isinstance(processes, str | Process):
        processes = list(processes)
    return parameters.replace(processes=processes, draws={}, assimilated={})


def kept_values(
    start: Parameters, fixed: Collection[str], fields: Collection[str]
) -> dict[str, float]:
    """Those of `KEPT` for which the start has the paper's value, and was not told to keep it."""
    possible = [n for n in KEPT if n not in fixed and (n != "retention" or "chlorophyll" in fields)]
    return {n: KEPT[n] for n in possible if getattr(start, n) == getattr(Parameters, n)}


def choose(
    parameters: Parameters,
    free: Choice | None = None,
    fixed: Iterable[str] = (),
    catchability: float = 1.0,
    *,
    also_free: Choice = (),
    loss: str = LOG,
    sizes_seen: bool = False,
) -> Choices:
    """Complete and check a user's choices. A bare name gets its default prior, if it has one.

    `sizes_seen` says whether any survey weighs or measures the krill.
    """
    own = {name: x for name, x in _OF_PROCESSES.items() if name in parameters.specs()}
    usual = DEFAULT_FREE[loss] | own
    defaults = _WIDE | _OTHER_PRIORS | HAUL_PRIORS | usual
    asked = (dict.fromkeys(usual) if free is None else _named(free)) | _named(also_free)
    fixed = list(_named(fixed))
    chosen = as_choice({n: defaults.get(n) if x is None else x for n, x in asked.items()})
    known = parameters.specs() | HaulParameters.specs()
    for name in [*chosen, *fixed]:
        if name not in known:
            raise unknown_name("parameter", name, known)
        if known[name].shape and name not in fixed:
            raise InputError(f"calibrate cannot free the array {name}. Fit it with an Objective.")
    chosen = {name: x for name, x in (HAUL_PRIORS | chosen).items() if name not in fixed}
    haul_free = {name: chosen.pop(name) for name in HaulParameters.specs() if name in chosen}
    if loss == HAULS and "recruitment" not in replaced_functions(parameters):
        _refuse_two_levels([*chosen, *haul_free])
    if not replaced_functions(parameters) and not sizes_seen:
        _refuse_sizes(chosen)
    notes = []
    for softness, (width, thresholds) in _SOFTNESS.items():
        if getattr(parameters, softness) == 0 and chosen.keys() & {softness, *thresholds}:
            parameters = parameters.replace({softness: width})
            if softness not in chosen:
                notes.append(f"{softness} is set to {width:g}: a hard threshold has no gradient.")
    moved = _into_usual_bounds(parameters, {n: chosen[n] for n in chosen if asked[n] is None})
    notes += [
        f"{name} starts at {x:g}: {getattr(parameters, name):g} is outside its usual bounds. To "
        "start there, give it bounds with --priors."
        for name, x in moved.items()
    ]
    parameters = parameters.replace(moved)
    haul_parameters = HaulParameters(catchability=catchability)
    Space(parameters, chosen).check_start(parameters)
    Space(haul_parameters, haul_free).check_start(haul_parameters)
    priors = _stock_priors(parameters, chosen) if loss == LOG and _is_usual(parameters) else ()
    is_free = CATCHABILITY not in fixed
    return Choices(parameters, chosen, haul_parameters, haul_free, is_free, priors, notes)


def _stock_priors(p: Parameters, chosen: dict[str, Free]) -> tuple[str, ...]:
    """Each applies while the parameters that steer it are free, with their usual priors."""
    steered = {MORTALITY: [_MORTALITY], RESILIENCE: [RATE, SATURATION]}
    if "recruitment" in replaced_functions(p):
        del steered[RESILIENCE]
    return tuple(k for k, by in steered.items() if all(chosen.get(n) == _INFORMED[n] for n in by))


def _named(free: Choice) -> dict[str, Any]:
    if isinstance(free, Mapping):
        return dict(free)
    return dict.fromkeys([free] if isinstance(free, str) else free)


def _into_usual_bounds(parameters: Parameters, free: dict[str, Free]) -> dict[str, Any]:
    """A start beyond bounds that the user did not choose moves to its prior's centre."""
    if not free:
        return {}
    complete = Space(parameters, free).free
    outside = [n for n, f in complete.items() if not f.low <= getattr(parameters, n) <= f.high]
    return {n: free[n].centre for n in outside if free[n].centre is not None}


def _is_usual(p: Parameters) -> bool:
    """Whether the post-larvae of 1 January are the krill of one year and over."""
    return 13 <= p.late_larvae_last_class <= 44 and p.age_classes > 2 * STEPS_PER_YEAR


def _refuse_two_levels(names: list[str]) -> None:
    if SATURATION in names and CATCHABILITY in names:
        raise InputError(
            f"{SATURATION} (β) and {CATCHABILITY} cannot both be free: dividing β by any number "
            "multiplies all densities by it, which a catchability undoes. Fix one of them."
        )


def _refuse_sizes(names: Iterable[str]) -> None:
    for name in set(_SIZE_ONLY).intersection(names):
        raise InputError(
            f"{name} changes the krill's size and not their number, so hauls cannot determine "
            "it. Fix it, or add --lengths or --acoustic."
        )


def read_priors(path: PathLike) -> dict[str, Free]:
    """A TOML file with a table of bounds and prior for each free parameter."""
    content = read_toml(path)
    try:
        return as_choice(content)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
