"""The variables of a run's output: dimensions, unit and meaning."""

from typing import NamedTuple

from krillpodym_jax.biology.habitats import HABITATS
from krillpodym_jax.biology.parameters import STAGES

_PLACE = ("latitude", "longitude")
_MAP = ("time", *_PLACE)
_BY_COLONY = ("week", "colony")
_BY_EDGE, _BY_MONTH = (("step_time", "edge", "stage"), ("month", "edge", "stage"))

POSTLARVAL = ["juveniles", "adults"]
LARVAL = [stage for stage in STAGES if stage not in POSTLARVAL]
LARVAL_CAUTION = (
    "Larval biomass is not to be quoted: no survey tests it, and the paper's growth curve makes "
    "larvae far too heavy."
)
# Post-larvae gain the recruits, the growth and the net drift, and lose the last three.
BUDGET_TERMS = (
    *("start", "recruits", "growth", "inflow", "outflow", "net_drift"),
    *("deaths", "predation", "catch"),
)


class OutputVariable(NamedTuple):
    dims: tuple[str, ...]
    unit: str | None
    meaning: str
    standard_name: str | None = None
    comment: str | None = None

    @property
    def attributes(self) -> dict[str, str]:
        named = {"long_name": self.meaning, "units": self.unit, "standard_name": self.standard_name}
        named["comment"] = self.comment
        return {name: value for name, value in named.items() if value is not None}


def _words(name: str) -> str:
    return name.replace("_", " ")


_V = OutputVariable
OUTPUT_VARIABLES = {
    "time": _V(("time",), None, "Time of the maps", "time"),
    "step_time": _V(("step_time",), None, "End of each step", "time"),
    "latitude": _V(("latitude",), "degrees_north", "Latitude", "latitude"),
    "longitude": _V(("longitude",), "degrees_east", "Longitude", "longitude"),
    "stage": _V(("stage",), None, "Life stage"),
    "region": _V(("region",), None, "CCAMLR subarea or division, or a polygon"),
    "age_class": _V(("age_class",), "1", "Weekly age class, counted from 1"),
    "ocean_mask": _V(_PLACE, "1", "1 on sea, 0 on land", "sea_binary_mask"),
    "cell_area": _V(_PLACE, "m2", "Area of the cell", "cell_area"),
    "depth": _V(_PLACE, "m", "Depth of the sea", "sea_floor_depth_below_sea_surface"),
    **{f"krill_{s}": _V(_MAP, "g m-2", f"Wet biomass of {_words(s)}") for s in STAGES},
    "postlarval_density": _V(_MAP, "m-2", "Number of juveniles and adults"),
    "mean_length": _V(_MAP, "mm", "Mean length of the post-larvae in a net, or 0 if none"),
    **{f"habitat_{h}": _V(_MAP, "1", f"Habitat score: {_words(h)}") for h in HABITATS},
    "class_density": _V(("time", "age_class", *_PLACE), "m-2", "Number in one age class"),
    "class_length": _V(("age_class",), "mm", "Length of the class"),
    "total_biomass": _V(("step_time", "stage"), "t", "Wet biomass of each stage"),
    "total_number": _V(("step_time", "stage"), "1", "Number in each stage"),
    "region_biomass": _V(("step_time", "region", "stage"), "t", "Wet biomass in each region"),
    "region_area": _V(("region",), "m2", "Sea area of each region"),
    "region_cells": _V(("region",), "1", "Number of sea cells in each region"),
    "week": _V(("week",), "1", "Week of the year, in the run's last 52"),
    "term": _V(("term",), None, "Term of the post-larvae's budget"),
    "total_budget": _V(("week", "term"), "t", "Budget of post-larval biomass"),
    "region_budget": _V(("week", "region", "term"), "t", "Budget of post-larvae in each region"),
    # A nested region has these too, and `births`, `natural_deaths` and `catch_number` throughout.
    "edge": _V(("edge",), None, "Edge of the region"),
    "month": _V(("month",), "1", "Calendar month"),
    "inflow_biomass": _V(_BY_EDGE, "t", "Wet biomass carried into the region in the step"),
    "outflow_biomass": _V(_BY_EDGE, "t", "Wet biomass carried out of the region in the step"),
    "inflow_number": _V(_BY_EDGE, "1", "Number carried into the region in the step"),
    "outflow_number": _V(_BY_EDGE, "1", "Number carried out of the region in the step"),
    "monthly_inflow": _V(_BY_MONTH, "t", "Wet biomass carried in, in the run's last year"),
    "monthly_outflow": _V(_BY_MONTH, "t", "Wet biomass carried out, in the run's last year"),
    # A run that began at its equilibrium has these too.
    "equilibrium_residual": _V((), "1", "Relative change in the last generation of the search"),
    "equilibrium_sweeps": _V((), "1", "Generations that the search followed"),
    # A run through two or more calendar years has these too.
    "year": _V(("year",), "1", "Calendar year"),
    "yearly_postlarval_biomass": _V(
        ("year", *_PLACE), "g m-2", "Juveniles and adults, as a mean of every fourth week"
    ),
    # A fished run has these too.
    "ground": _V(("ground",), None, "Region for which a catch was reported"),
    "catch_reported": _V(("step_time", "ground"), "t", "Catch to take in the step"),
    "catch_landed": _V(("step_time", "ground"), "t", "Part of the reported catch that was taken"),
    "catch_shortfall": _V(("step_time", "ground"), "t", "Part that could not be taken"),
    "catch_moved": _V(("step_time", "ground"), "t", "Catch moved here from closed water, or away"),
    "catch_closed": _V(("step_time", "ground"), "t", "Part of the shortfall in closed water"),
    "catch_off_grid": _V(
        ("step_time", "ground"), "t", "Part of the shortfall where there is no sea"
    ),
    "total_catch": _V(("step_time",), "t", "All catch, with that of fishing mortality"),
    "region_catch": _V(("step_time", "region"), "t", "All catch taken in each region"),
    "region_catch_spread": _V(
        ("region",), "1", "1 if some of its catch was a larger ground's, spread by biomass"
    ),
    "catch_map": _V(_PLACE, "t", "All catch in the cell over the whole run"),
    "births": _V(("step_time",), "1", "Number born in the step"),
    "natural_deaths": _V(("step_time",), "1", "Number that died in the step"),
    "catch_number": _V(("step_time",), "1", "Number caught in the step"),
    "depletion": _V(_MAP, "1", "Share of the unfished post-larval biomass that is missing"),
    "unfished_postlarval_biomass": _V(_MAP, "g m-2", "Juveniles and adults with no fishing"),
    "unfished_total_biomass": _V(("step_time", "stage"), "t", "Wet biomass with no fishing"),
    "unfished_total_number": _V(("step_time", "stage"), "1", "Number with no fishing"),
    "unfished_region_biomass": _V(
        ("step_time", "region", "stage"), "t", "Wet biomass in each region with no fishing"
    ),
    # A run with predators has these too. If they change, it has a twin, as a fished run does.
    "predator": _V(("predator",), None, "Predator"),
    **{
        f"{where}_{name}": _V(("step_time", *region, *by), "t", meaning + words)
        for where, region, words in (("total", (), ""), ("region", ("region",), ", by region"))
        for name, by, meaning in (
            ("demand", ("predator",), "Krill that predators would eat if there were no limit"),
            ("demand_today", ("predator",), "The demand that the natural mortality holds"),
            ("eaten", ("predator",), "Krill that predators ate"),
            ("predation", (), "Krill eaten beyond what today's predators would eat"),
        )
    },
    # A run with colonies has these too.
    "colony": _V(("colony",), None, "Site of the colony"),
    "colony_species": _V(("colony",), None, "Species"),
    "colony_latitude": _V(("colony",), "degree", "Latitude of the colony, north"),
    "colony_longitude": _V(("colony",), "degree", "Longitude of the colony, east"),
    "colony_adults": _V(("colony",), "1", "Number of breeding adults"),
    "colony_range": _V(("colony",), "km", "Foraging range"),
    "colony_dates": _V(("colony",), None, "Breeding season"),
    "colony_season": _V(_BY_COLONY, "1", "Share of the week that is in the breeding season"),
    "colony_demand": _V(("colony",), "t", "Most that the adults eat in the breeding season"),
    "colony_area": _V(("colony",), "m2", "Sea area within range"),
    "colony_cells": _V(("colony",), "1", "Number of sea cells within range"),
    "colony_biomass": _V(_BY_COLONY, "t", "Juveniles and adults within range"),
    "unfished_colony_biomass": _V(_BY_COLONY, "t", "Juveniles and adults within range in the twin"),
    "colony_catch": _V(_BY_COLONY, "t", "Catch within range"),
}

# A run with draws has each draw's totals, and the mean of its last year's maps.
_DRAWN = (
    *("total_biomass", "region_biomass", "total_catch", "region_catch"),
    *("unfished_total_biomass", "unfished_region_biomass"),
    *("colony_biomass", "unfished_colony_biomass"),
)
_YEARLY = "Juveniles and adults over the last year"
OUTPUT_VARIABLES |= {
    "draw": _V(("draw",), "1", "Draw of the fitted parameters, counted from 1"),
    "parameter": _V(("parameter",), None, "Parameter that differs between draws"),
    "draw_parameters": _V(("draw", "parameter"), None, "Value of the parameter, in its own unit"),
    **{
        f"draw_{name}": _V(("draw", *x.dims), x.unit, f"{x.meaning}, by draw")
        for name, x in OUTPUT_VARIABLES.items()
        if name in _DRAWN
    },
    "draw_postlarval_biomass": _V(("draw", *_PLACE), "g m-2", f"{_YEARLY}, by draw"),
    "draw_unfished_postlarval_biomass": _V(("draw", *_PLACE), "g m-2", f"{_YEARLY}, unfished"),
    "postlarval_biomass_lower": _V(_PLACE, "g m-2", f"{_YEARLY}: 2.5th percentile of the draws"),
    "postlarval_biomass_upper": _V(_PLACE, "g m-2", f"{_YEARLY}: 97.5th percentile of the draws"),
}
OUTPUT_VARIABLES |= {
    name: x._replace(comment=LARVAL_CAUTION)
    for name, x in OUTPUT_VARIABLES.items()
    if name.removeprefix("krill_") in LARVAL or ("stage" in x.dims and x.unit == "t")
}
