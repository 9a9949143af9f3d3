"""Options of a fishing scenario that would have no effect."""

import warnings
from typing import Any

from krillpodym_jax._errors import InputError
from krillpodym_jax.core.clock import STEPS_PER_YEAR, date_text
from krillpodym_jax.fishing.account import Fishery
from krillpodym_jax.fishing.options import FromFile
from krillpodym_jax.fishing.places import Places
from krillpodym_jax.fishing.schedule import SLIVER, Schedule


def idle_options(fishing: Any, places: Places, fishery: Fishery, is_resumed: bool) -> list[str]:
    """Refuse them. In a stored file or a resumed run, which must still work, they get a note."""
    idle, start = {}, fishery.steps.start
    if fishing.closed_catch and not fishing.closed:
        idle["closed_catch"] = (
            "--closed-catch has no effect, since nothing is closed. Close an area with --closed, "
            "or leave it out."
        )
    if places.own and not places.uses_own(fishery.schedule.names if fishery.schedule else ()):
        idle["catch_regions"] = (
            "--catch-regions has no effect, since no catch or closure names its polygons. To fish "
            "only in them, give the file as --catch-area, and to report by them, as --regions."
        )
    if fishing.first_year and fishing.first_year < start // STEPS_PER_YEAR:
        idle["first_year"] = (
            f"--first-fished-year {fishing.first_year} has no effect, since the run begins on "
            f"{date_text(start)}. Give one of the run's years, or leave it out."
        )
    for name, message in idle.items():
        if not (is_resumed or isinstance(getattr(fishing, name), FromFile)):
            raise InputError(message)
        warnings.warn(message, stacklevel=1)
    return list(idle.values())


def closure_notes(plan: Schedule) -> list[str]:
    """That a closure changes nothing is an answer, and no mistake, so it is only said."""
    in_patches = any(x.open.area < (1 - SLIVER) * x.whole.area for x in plan.patches)
    if in_patches or plan.points.shut.any():
        return []
    return ["None of the catch lies in closed water, so the closure changes nothing."]
