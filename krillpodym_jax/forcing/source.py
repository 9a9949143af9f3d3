"""What the model asks of any forcing: a grid, and the ocean one step at a time."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from krillpodym_jax.core.clock import date_text
from krillpodym_jax.core.grid import Grid
from krillpodym_jax.core.summary import Summarised, Summary
from krillpodym_jax.forcing.ramps import in_words
from krillpodym_jax.forcing.variables import READABLE, VARIABLES

Fields = dict[str, Float[np.ndarray, " cell"]]

# Each option's subject, the form of its values, and the value at which it changes nothing.
_CHANGES = {
    "warming": ("temperature", "{:+g} °C", 0),
    "ice_scale": ("sea ice", "× {:g}", 1),
    "chlorophyll_scale": ("chlorophyll", "× {:g}", 1),
    "production_scale": ("production", "× {:g}", 1),
    "eddy_diffusivity": ("eddy diffusivity", "{:,g} m² s⁻¹", None),
}
OPEN_ENDED = "open_ended"  # in `origin`, if the dates are a ramp's and a run may go beyond them


class Forcing(Summarised, ABC):
    """The ocean on the model's sea cells, as means over steps.

    Steps are absolute: step n begins at year n / 52. Every method may be called from several
    threads, and in any order.

    Attributes:
        grid: The model grid.
        names: The time-varying variables that `fields` and `faces` can give.
        depth: The sea's depth in m, if known.
        eddy_diffusivity: In m² s⁻¹, the mixing by eddies that the currents do not resolve: one
            number, or one for each cell.
        first_step: Where a run starts unless told otherwise.
        end_step: The step at which the data end, or None if they repeat for ever.
        origin: Where the data came from, as JSON values. `origin["source"]` is "bundled" or a
            path, `origin["fingerprint"]` changes whenever the data do, and `origin["fields"]`
            maps each variable to its `kind`, `source`, `credit` and `terms`.
    """

    grid: Grid
    names: frozenset[str]
    depth: Float[np.ndarray, " cell"] | None
    eddy_diffusivity: float | Float[np.ndarray, " cell"] = 0.0
    first_step: int
    end_step: int | None
    origin: dict[str, Any]
    _knows_faces = False  # whether any velocity is known at the faces, not found from the centres

    @abstractmethod
    def fields(self, step: int, names: Collection[str]) -> Fields:
        """Finite float32 values at the cell centres, in the units of a forcing file.

        Steps before the data begin give what suits a running mean that looks back from the start.
        """

    @abstractmethod
    def faces(self, step: int, u: str, v: str) -> Float[np.ndarray, "2 cell"]:
        """The velocity named by `u` and `v` through each cell's east and north face, in m s⁻¹.

        Transport closes the faces that touch land, whatever they hold.
        """

    @abstractmethod
    def repeat_key(self, step: int) -> int | None:
        """A key shared by all steps of a repeated year that have the same data, else None."""

    def narrowed(self, rows: range, columns: range) -> "Forcing":
        """This ocean, or a cheaper one on a block of its grid that holds these cells."""
        return self

    def _summary(self) -> Summary:
        dates = "one year that repeats"
        if self.end_step is not None:
            dates = f"from {date_text(self.first_step)} to {date_text(self.end_step)}"
        about = self.origin.get("fields", {})
        own = {name: READABLE[name] for name in sorted(self.names - READABLE.keys())}
        rows = [
            (name, row.unit, about.get(name, {}).get("kind"), row.meaning)
            for name, row in (VARIABLES | own).items()
            if name in self.names or name in about
        ]
        changes = "".join(f"; {change}" for change in forcing_changes(self.origin))
        title = (
            f"Forcing: {forcing_name(self.origin)}{changes}; {dates}; {self.grid.n_cells:,} sea "
            f"cells of {self.grid.dlat:.3g}° × {self.grid.dlon:.3g}°"
        )
        return Summary(title, ("field", "unit", "kind", "meaning"), rows)


def forcing_name(origin: Mapping[str, Any]) -> str:
    source = origin.get("source", "not recorded")
    return "the bundled climatology" if source == "bundled" else str(source)


def has_anomalies_or_ramps(options: Mapping[str, Any]) -> bool:
    return "anomaly" in options or any(isinstance(options.get(name), str) for name in _CHANGES)


def forcing_changes(origin: Mapping[str, Any]) -> list[str]:
    """What a scenario does to the forcing, each in a few words."""
    options = origin.get("options", {})
    varied = [name for name, table in options.get("anomaly", {}).items() if "file" in table]
    return [f"anomalies of {', '.join(varied)}"] * bool(varied) + [
        f"{subject} {in_words(options[name], form)}"
        for name, (subject, form, unchanged) in _CHANGES.items()
        if options.get(name, unchanged) != unchanged
    ]
