"""The one table of a run's options, behind the commands, experiment files and `simulate`.

It imports nothing heavy, so that `--help` stays quick.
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
    """

    name: str
    kind: Any
    metavar: str
    meaning: str
    default: Any = None
    flag: str = ""
    limits: tuple[float, float] | None = None
    may_change: bool = False


def table(*rows: Option) -> dict[str, Option]:
    """The rows by name, each with its flag and its whole meaning."""
    return {
        row.name: row._replace(
            meaning=row.meaning.format(row.default),
            flag=row.flag or f"--{row.name.replace('_', '-')}",
        )
        for row in rows
    }


SETTINGS = table(
    Option("years", float, "N", "Default: 12, or all of a dated file.", may_change=True),
    Option("start", str, "[YYYY-]MM-DD", "Default: the forcing's start.", may_change=True),
    Option("equilibrium", bool, "", "Solve for the repeating year, with no spin-up."),
    Option("scheme", str, "NAME", "{} (default) or upwind.", "remap"),
    Option("iterations", int, "N", "Upwind's, each step. Default: {}.", 28),
    Option("precision", str, "NAME", "{} (default) or float64.", "float32"),
    Option("draws", int, "N", "Run N of a fitted set's draws too, for intervals.",
           may_change=True),
    # The regions are known by their fingerprint, so their file may move.
    Option("regions", str, "FILE", "Report by these polygons: GeoJSON, a shapefile or a table.",
           may_change=True),
    Option("seasons", list[str], "NAME=MONTHS", "Report by these: breeding=dec-feb. Repeatable.",
           flag="--season", may_change=True),
    Option("map_every", int, "N", "Steps between maps. Default: {}.", 4, may_change=True),
    Option("map_years", float, "N", "Last years to map. Default: {}.", 1, may_change=True),
    Option("periods", str, "YEARS,YEARS", "Two to compare: 1985-2014,2081-2100.",
           may_change=True),
    Option("habitats", bool, "", "Map the habitats too.", False),
    Option("classes", list[int], "N", "Map one age class. Repeatable.", (), "--class"),
)  # fmt: skip
NESTING = table(
    Option("region", str, "W,E,S,N|NAME", "Run only this, nested in a circumpolar parent."),
    Option("parent", str, "FILE", "Its forcing. Default: the same, or bundled."),
    Option("parent_resolution", float, "DEG", "Default: twice the region's, 0.5 to 1."),
)
# A run knows these by their fingerprints, so their files may move.
PREDATORS = table(*(row._replace(may_change=True) for row in (
    Option("predators", list[str], "FILE", "Today's demand, as a table or a map. Repeatable."),
    Option("predator_regions", str, "FILE", "Polygons that a table of demand names."),
    Option("predator_scale", list[str], "NAME=FACTOR|RAMP",
           "Change a predator's demand: whales=2. Repeatable."),
    Option("predator_year", int, "YEAR", "Which of the table's is today. Default: its first."),
    Option("half_saturation", list[str], "NAME=GM2",
           "The krill density at which it gets half its demand. Repeatable."),
    Option("colonies", str, "FILE", "Report the krill near these, as MAPPPD lists them."),
    Option("foraging_range", list[str], "NAME=KM[:MONTHS]",
           "A species' range from its colonies: chinstrap=60. Repeatable."),
)))  # fmt: skip
# `load_forcing` checks these three tables.
ANOMALIES = table(
    Option("anomaly", list[str], "NAME=FILE[:VAR]", "Lay a file's years over it. Repeatable."),
    Option("baseline", str, "YEARS", "Those files' years that it stands for: 1981-2010."),
    Option("pathway", str, "RAMP|FILE:VAR", "Multiply an anomaly that is one map by this."),
)
SCENARIOS = table(
    Option("warming", str, "DEGC|RAMP", "Add to both temperatures: 1, or 2020:0,2100:2."),
    Option("ice_scale", str, "FACTOR|RAMP", "Scale the ice fraction."),
    Option("chlorophyll_scale", str, "FACTOR|RAMP", "Scale chlorophyll."),
    Option("production_scale", str, "FACTOR|RAMP", "Scale primary production."),
)
FORCING = table(
    Option("source", str, "FILE", "A forcing file. Default: bundled.", flag="--forcing"),
    Option("resolution", float, "DEG", "Default: the file's, or 0.25."),
    Option("spin_up_years", int, "N", "Repeats before dated forcing."),
    Option("spin_up_year", int, "YEAR", "The year to repeat."),
    *ANOMALIES.values(),
    *SCENARIOS.values(),
    Option("eddy_diffusivity", float, "M2S", "Default: the forcing's; 0 is none."),
)
FISHING = table(
    Option("catch", str, "FILE", "CCAMLR's Catch.csv, or your table."),
    Option("catch_year", int, "YEAR", "Take this year's every year.", limits=(1, 9999)),
    Option("catch_years", str, "YEARS", "Take the mean of a span every year: 2015-2024."),
    Option("catch_total", float, "TONNES", "A year's total, spread as that catch is.",
           limits=(0, MOST_TONNES)),
    Option("catch_area", list[str], "AREA", "Fish only here. Repeatable.", ()),
    Option("catch_scale", float, "FACTOR", "Scale the catch.", 1.0, limits=(0, 1e6)),
    Option("catch_regions", str, "FILE", "Polygons that the table or areas name."),
    Option("catch_pattern", str, "FILE", "Place it by a map of effort, or shares by unit."),
    Option("mortality", str, "F|FILE", "Per year: a number, or a NetCDF map.",
           flag="--fishing-mortality", limits=(0, MOST_MORTALITY)),
    Option("closed", list[str], "AREA",
           "Close 48.1, a file's polygons, or 48.1:dec-mar. Repeatable.", ()),
    Option("closed_catch", str, "FATE", "moved, lost, or moved only within its own region."),
    Option("selection_length", float, "MM", "Half are kept. Default: {:g}.", 35.0, limits=(0, 100)),
    Option("selection_range", float, "MM", "From 25 to 75%. Default: {:g}.", 5.0, limits=(0, 100)),
    Option("first_year", int, "YEAR", "Default: the run's first.",
           flag="--first-fished-year", limits=(0, 20_000)),
)  # fmt: skip

# An experiment file has these at its top, and the others under [forcing] and [fishing].
TOP_LEVEL = SETTINGS | NESTING | PREDATORS
FREE_TO_CHANGE = tuple(name for name, row in TOP_LEVEL.items() if row.may_change)
