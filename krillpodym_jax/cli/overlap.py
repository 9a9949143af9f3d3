"""`krillpodym overlap`."""

from pathlib import Path

import krillpodym_jax as kp
from krillpodym_jax.cli.options import ARGUMENT, OVERWRITE, Typed, command, out_folder
from krillpodym_jax.run.options import Option


@command(
    {
        "Krill, predators and juveniles": [
            Option("run", Path, "", "A run's folder, to take the krill from.", flag=ARGUMENT),
            Option("table", Path, "FILE", "A table of them by unit and month."),
            Option("maps", Path, "FILE", "NetCDF maps of them, with --regions."),
            Option("regions", str, "FILE", "The units' polygons."),
        ],
        "The fishery": [
            Option("closed", list[str], "AREA",
                   "Close a unit or a file's polygons, all year or as in BS:dec-mar."),
            Option("desirability", bool, "", "Favour the units that the fleet has fished."),
        ],
        "Output": [out_folder("krill-overlap"), OVERWRITE],
    },
    example="overlap --table inputs.csv --desirability",
)  # fmt: skip
def overlap(typed: Typed) -> None:
    """Share a catch limit among units and months, away from predators and young krill.

    This is our reading of CCAMLR's spatial overlap analysis, and not CCAMLR's advice.
    """
    from krillpodym_jax.assessment.overlap.result import FILE_NAMES

    result = kp.overlap(**typed.given(vars(typed)))
    print(f"Wrote {' and '.join(str(typed.out / name) for name in FILE_NAMES)}.\n\n{result}")
