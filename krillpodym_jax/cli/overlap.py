"""`krillpodym overlap`."""

from pathlib import Path

import krillpodym_jax as kp
from krillpodym_jax.cli.options import ARGUMENT, OVERWRITE, Typed, command, out_folder
from krillpodym_jax.run.options import Option, table

_OPTIONS = table(
    Option("run", Path, "", "A run's folder, to take the krill from.", flag=ARGUMENT),
    Option("table", Path, "FILE", "Krill, predators and juveniles by unit and month."),
    Option("maps", Path, "FILE", "Or NetCDF maps of them, with --regions."),
    Option("regions", str, "FILE", "The units' polygons."),
    Option("closed", list[str], "AREA", "Close a unit, polygons, or BS:dec-mar. Repeatable."),
    Option("desirability", bool, "", "Favour the units that the fleet has fished."),
    out_folder("krill-overlap"),
    OVERWRITE,
)


@command(*_OPTIONS.values())
def overlap(typed: Typed) -> None:
    """Share a catch limit among units and months, away from predators and young krill.

    This is our reading of CCAMLR's spatial overlap analysis, and not CCAMLR's advice.
    """
    from krillpodym_jax.assessment.overlap.result import FILE_NAMES

    result = kp.overlap(**typed.given(_OPTIONS))
    print(f"Wrote {' and '.join(str(typed.out / name) for name in FILE_NAMES)}.\n{result}")
