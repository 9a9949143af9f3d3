"""The one table of a run's options, behind the commands, experiment files and `simulate`.

It imports nothing heavy, so that `--help` stays quick.

Every command names places by one rule. `--region` chooses where, and `--regions` brings a file of
named polygons. A prefix, as in `--catch-region`, says whose they are.
"""

from typing import Any, NamedTuple

MOST_TONNES = 1e12  # of a year's catch, or in one row of a table
MOST_MORTALITY = 1000.0  # year⁻¹


class Option(NamedTuple):
    """One row of the table, or an option of some other command.

    Attributes:
        name: The keyword in Python, and the key in an experiment file.
        kind: The type that a command reads. A list is a flag that can be repeated.
        metavar: What to type. In an experiment file, a FILE's path counts from the file's folder,
            and so does that of an AREA which is a file of polygons.
        meaning: For `--help`, with {} for the default.
        flag: The flag, where it is not made of the name.
        limits: The lowest and highest of a number. A setting with none must be above 0.
        may_change: Whether a run can be resumed with another value.
        former_flag: A released spelling, which still works and is not shown.
    """

    name: str
    kind: Any
    metavar: str
    meaning: str
    default: Any = None
    flag: str = ""
    limits: tuple[float, float] | None = None
    may_change: bool = False
    former_flag: str = ""


def table(*rows: Option) -> dict[str, Option]:
    """The rows by name, each with its flag and its whole meaning."""
    return {
        row.name: row._replace(
            meaning=row.meaning.format(row.default),
            flag=row.flag or f"--{row.name.replace('_', '-')}",
        )
        for row in rows
    }


STEPPING = table(
    Option("years", float, "N", "How long to run. Default: 12, or all of a dated forcing.",
           may_change=True),
    Option("start", str, "[YYYY-]MM-DD", "The first day. Default: the forcing's.", may_change=True),
    Option("equilibrium", bool, "", "Solve for the repeating year, with no spin-up."),
    Option("scheme", str, "NAME", "For transport: {} (default) or upwind.", "remap"),
    Option("iterations", int, "N", "Of the upwind scheme in each step. Default: {}.", 28),
    Option("precision", str, "NAME", "{} (default) or float64.", "float32"),
)  # fmt: skip
REPORTING = table(
    Option("draws", int, "N", "Run N of a fitted set's draws too, for intervals.",
           may_change=True),
    # The regions are known by their fingerprint, so their file may move.
    Option("regions", str, "FILE", "Report by these polygons: GeoJSON, a shapefile or a table. "
           "Default: CCAMLR's subareas.", may_change=True),
    Option("seasons", list[str], "NAME=MONTHS", "Report by this season, as in breeding=dec-feb.",
           flag="--season", may_change=True),
    Option("map_every", int, "N", "Weeks between maps. Default: {}.", 4, may_change=True),
    Option("map_years", float, "N", "Map the last N years. Default: {}.", 1, may_change=True),
    Option("periods", str, "YEARS,YEARS", "Compare two periods, as in 1985-2014,2081-2100.",
           may_change=True),
    Option("habitats", bool, "", "Map the habitats too.", False),
    Option("classes", list[int], "N", "Map this age class too.", (), "--class"),
)  # fmt: skip
SETTINGS = STEPPING | REPORTING
NESTING = table(
    Option("region", str, "AREA|W,E,S,N", "Run only here, nested in a circumpolar parent."),
    Option("parent", str, "FILE", "The parent's forcing. Default: the same, or the bundled one."),
    Option("parent_resolution", float, "DEG",
           "The parent's spacing. Default: twice the region's, from 0.5 to 1."),
)  # fmt: skip
# A run knows these by their fingerprints, so their files may move.
PREDATORS = table(*(row._replace(may_change=True) for row in (
    Option("predators", list[str], "FILE", "Today's demand for krill, as a table or a map."),
    Option("predator_regions", str, "FILE", "Polygons that a table of demand names."),
    Option("predator_scale", list[str], "NAME=FACTOR|RAMP",
           "Change a predator's demand, as in whales=2."),
    Option("predator_year", int, "YEAR", "The table's year that is today. Default: its first."),
    Option("half_saturation", list[str], "NAME=GM2",
           "The krill density at which a predator gets half its demand."),
    Option("colonies", str, "FILE", "Report the krill near these, listed as MAPPPD does."),
    Option("foraging_range", list[str], "NAME=KM[:MONTHS]",
           "A species' range from its colonies, as in chinstrap=60."),
)))  # fmt: skip
# `load_forcing` checks the tables from here to FORCING.
OCEAN = table(
    Option("source", str, "FILE", "A forcing file. Default: the bundled climatology.",
           flag="--forcing"),
    Option("resolution", float, "DEG", "The grid's spacing. Default: the file's, or 0.25."),
    Option("eddy_diffusivity", float, "M2S", "Mixing by eddies, or 0. Default: the forcing's."),
)  # fmt: skip
SPIN_UP = table(
    Option("spin_up_years", int, "N", "Repeat one year N times before a dated forcing."),
    Option("spin_up_year", int, "YEAR", "The year to repeat. Default: the first whole one."),
)
ANOMALIES = table(
    Option("anomaly", list[str], "NAME=FILE[:VAR]", "Lay a file's years over this field."),
    Option("baseline", str, "YEARS",
           "The years of those files that the forcing stands for, as in 1981-2010."),
    Option("pathway", str, "RAMP|FILE:VAR", "Multiply an anomaly that is one map by this."),
)  # fmt: skip
SCENARIOS = table(
    Option("warming", str, "DEGC|RAMP", "Add to both temperatures, as in 1 or 2020:0,2100:2."),
    Option("ice_scale", str, "FACTOR|RAMP", "Scale the ice fraction."),
    Option("chlorophyll_scale", str, "FACTOR|RAMP", "Scale chlorophyll."),
    Option("production_scale", str, "FACTOR|RAMP", "Scale primary production."),
)
FORCING = OCEAN | SPIN_UP | ANOMALIES | SCENARIOS
FISHING = table(
    Option("catch", str, "FILE", "CCAMLR's Catch.csv, or your own table."),
    Option("catch_year", int, "YEAR", "Take this year's catch every year.", limits=(1, 9999)),
    Option("catch_years", str, "YEARS", "Take these years' mean every year, as in 2015-2024."),
    Option("catch_total", float, "TONNES", "A year's total, spread as any --catch is.",
           limits=(0, MOST_TONNES)),
    Option("catch_area", list[str], "AREA", "Fish only here.", (), "--catch-region",
           former_flag="--catch-area"),
    Option("catch_scale", float, "FACTOR", "Scale the catch.", 1.0, limits=(0, 1e6)),
    Option("catch_regions", str, "FILE", "Polygons that the catch and the closures may name."),
    Option("catch_pattern", str, "FILE", "Place the catch by a map of effort, or shares by unit."),
    Option("mortality", str, "F|FILE", "Fish at this rate a year: a number, or a NetCDF map.",
           flag="--fishing-mortality", limits=(0, MOST_MORTALITY)),
    Option("closed", list[str], "AREA", "Close this, all year or as in 48.1:dec-mar.", ()),
    Option("closed_catch", str, "FATE",
           "What becomes of a closure's catch: moved, lost, or moved within its own region."),
    Option("selection_length", float, "MM",
           "The length at which the nets keep half. Default: {:g}.", 35.0, limits=(0, 100)),
    Option("selection_range", float, "MM",
           "From the length at which they keep 25% to 75%. Default: {:g}.", 5.0, limits=(0, 100)),
    Option("first_year", int, "YEAR", "When fishing starts. Default: the run's first year.",
           flag="--first-fished-year", limits=(0, 20_000)),
)  # fmt: skip

# An experiment file has these at its top, and the others under [forcing] and [fishing].
TOP_LEVEL = SETTINGS | NESTING | PREDATORS
FREE_TO_CHANGE = tuple(name for name, row in TOP_LEVEL.items() if row.may_change)
