"""A repeating forcing with real years' departures laid over it."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from krillpodym_jax._errors import InputError
from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.forcing.ramps import Ramp
from krillpodym_jax.forcing.source import Fields, Forcing
from krillpodym_jax.forcing.variables import VARIABLES
from krillpodym_jax.ocean_files.decoding.opening import joint_fingerprint
from krillpodym_jax.ocean_files.decoding.spec import FieldSpec
from krillpodym_jax.ocean_files.fields.departures import Departures, steps_in
from krillpodym_jax.ocean_files.fields.field import Cells
from krillpodym_jax.ocean_files.fields.leftovers import unused_notes
from krillpodym_jax.ocean_files.fields.period import period_text

ANOMALY_NOTE = "Anomalies"  # how each of its notes begins
_KEPT_BYTES = 300_000_000  # of the average year, which is then read only once
_HALVINGS = 22  # of the search for the ice's offset, which then has float32's precision


class AnomalousForcing(Forcing):
    """`base` plus departures, for the steps that all of them cover. Before those, it is `base`.

    Args:
        specs: The source of each variable's departures. A `value` of 0 stands for none.
    """

    def __init__(
        self,
        base: Forcing,
        specs: Mapping[str, FieldSpec],
        baseline: range | None,
        pathway: Ramp | None,
    ) -> None:
        if base.end_step is not None:
            raise InputError(
                "Anomalies are laid over one year that repeats, and this forcing has its own "
                "years. Leave out --anomaly, or --forcing."
            )
        for name in specs.keys() - base.names:
            raise InputError(f"An anomaly of {name} would change nothing: the forcing has none.")
        self.base = base
        self.grid, self.names, self.depth = base.grid, base.names, base.depth
        self.eddy_diffusivity, self._knows_faces = base.eddy_diffusivity, base._knows_faces
        self._kept: dict[Any, np.ndarray] = {}
        self._departures = own = {
            name: Departures(name, spec, base.grid, baseline, pathway)
            for name, spec in specs.items()
            if spec.file is not None
        }
        self.first_step, self.end_step = _period(own.values(), baseline, pathway)
        self.origin = self._origin(specs, baseline, pathway)
        self._ice_offsets: list[Cells] = []
        if (ice := own.get("ice_fraction")) and ice.baseline:
            for week in range(STEPS_PER_YEAR):
                changes = [ice.at(step) for step in steps_in(ice.baseline)[week::STEPS_PER_YEAR]]
                usual = self._usual(week, "ice_fraction")
                self._ice_offsets.append(mean_keeping_offset(usual, np.array(changes)))
        if "temperature" in own and "temperature_deep" in base.names - specs.keys():
            own["temperature_deep"] = own["temperature"]
        self.fields(self.first_step, own)  # most faults show in any one step
        self.origin["notes"] = [*base.origin.get("notes", []), *self._notes()]

    def fields(self, step: int, names: Collection[str]) -> Fields:
        week = step % STEPS_PER_YEAR
        fields = {name: self._usual(week, name) for name in names}
        for name in self._departures.keys() & fields.keys() if step >= self.first_step else ():
            departures, usual, row = self._departures[name], fields[name], VARIABLES[name]
            change = departures.at(step) * (usual if departures.is_relative else 1)
            if name == "ice_fraction" and self._ice_offsets:
                usual = self._ice_offsets[week]
            fields[name] = np.clip(usual + change, row.low, row.high)
        return fields

    def faces(self, step: int, u: str, v: str) -> Float[np.ndarray, "2 cell"]:
        week = step % STEPS_PER_YEAR
        return self._once((week, u, v), lambda: self.base.faces(week, u, v))

    def repeat_key(self, step: int) -> int | None:
        return self.base.repeat_key(step) if step < self.first_step else None

    def _usual(self, week: int, name: str) -> Cells:
        return self._once((week, name), lambda: self.base.fields(week, [name])[name])

    def _once(self, key: Any, read: Callable[[], np.ndarray]) -> np.ndarray:
        if key in self._kept:
            return self._kept[key].copy()
        found = read()
        if (len(self._kept) + 1) * 8 * self.grid.n_cells < _KEPT_BYTES:
            self._kept[key] = found.copy()
        return found

    def _origin(
        self, specs: Mapping[str, FieldSpec], baseline: range | None, pathway: Ramp | None
    ) -> dict[str, Any]:
        origin = self.base.origin
        identity = repr((origin["fingerprint"], baseline, pathway))
        fields = dict(origin["fields"])
        for name, each in self._departures.items():
            usual, own = fields.get(name, {}), each.field.origin
            added = {key: own[key] for key in ("credit", "terms") if own[key] != "not stated"}
            added["source"] = f"plus anomalies from {own['source']}"
            joined = {key: "; ".join(filter(None, [usual.get(key), x])) for key, x in added.items()}
            fields[name] = usual | joined
        return origin | {"fingerprint": joint_fingerprint(identity, specs), "fields": fields}

    def _notes(self) -> list[str]:
        assert self.end_step is not None
        notes = [f"{ANOMALY_NOTE} give the years {period_text((self.first_step, self.end_step))}."]
        for name, each in self._departures.items():
            if name != each.name:
                how = f"the same as those of {each.name}; to have none, add --anomaly {name}=0"
            else:
                how = "; ".join([_how(each), *each.field.notes()])
            notes.append(f"{ANOMALY_NOTE} of {name}: {how}.")
        held = ", ".join(name for name in VARIABLES if name in self.names - self._departures.keys())
        notes.append(f"{ANOMALY_NOTE} leave these as in the average year: {held}.")
        series = {each.name: each.series for each in self._departures.values()}
        return notes + [f"{ANOMALY_NOTE}: {note}" for note in unused_notes(series.values())]


def mean_keeping_offset(usual: Cells, changes: Float[np.ndarray, "year cell"]) -> Cells:
    """The s nearest to `usual` for which the years' mean of clip(s + change, 0, 1) is `usual`.

    With s = `usual`, clipping would add ice to open water and take it from full cover.
    """
    excess = np.clip(usual + changes, 0, 1).mean(axis=0, dtype=float) - usual
    cells = np.flatnonzero(np.abs(excess) > 1e-6)
    wanted, changes, side = usual[cells], changes[:, cells], np.sign(excess[cells])
    near, far = wanted, wanted - 2 * side.astype(np.float32)
    for _ in range(_HALVINGS):
        middle = (near + far) / 2
        too_near = side * (np.clip(middle + changes, 0, 1).mean(axis=0) - wanted) > 0
        near, far = np.where(too_near, middle, near), np.where(too_near, far, middle)
    offset = usual.copy()
    offset[cells] = far
    return offset


def _period(
    departures: Collection[Departures], baseline: range | None, pathway: Ramp | None
) -> tuple[int, int]:
    """The steps that all cover. A baseline or pathway that none uses is refused."""
    if not departures:
        raise InputError("An anomaly of 0 alone has no effect. Name a file, or leave it out.")
    if pathway and not any(each.pathway for each in departures):
        raise InputError("--pathway has no effect: it scales a map, and these files have years.")
    spans = {x.series.where: period_text((x.steps.start, x.steps.stop)) for x in departures}
    covered = "; ".join(f"{where} covers {span}" for where, span in spans.items())
    if baseline and not any(each.baseline for each in departures):
        raise InputError(
            f"--baseline has no effect: {covered}. Choose years within that, or leave it out to "
            "take these changes as they stand."
        )
    first, end = max(x.steps.start for x in departures), min(x.steps.stop for x in departures)
    if end <= first:
        raise InputError(f"The anomalies share no week: {covered}. Give files of the same years.")
    return first, end


def _how(each: Departures) -> str:
    words = each.series.where + " times the pathway" * bool(each.pathway)
    if not each.baseline:
        return f"{words}, taken as a change from the average year" + (
            ", and cut to between 0 and 1" * (each.name == "ice_fraction")
        )
    how = "as a ratio to" if each.is_relative and not each.is_ready else "less"
    words += f", {how} its mean of {each.baseline[0]}-{each.baseline[-1]}"
    return words + ", in which the ice keeps its usual mean" * (each.name == "ice_fraction")
