"""A nested region as a subject of a run: a parent beside each of its populations."""

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import sparse

from krillpodym_jax._errors import InputError
from krillpodym_jax.biology.krillpodym import Krillpodym
from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.core.grid import Grid
from krillpodym_jax.engine.step import Week
from krillpodym_jax.fishing.account import Fishery
from krillpodym_jax.fishing.scenario import Fishing
from krillpodym_jax.forcing.source import Forcing
from krillpodym_jax.nesting.budget import Budget, by_month
from krillpodym_jax.nesting.buffer_zone import Interpolation, with_boundary_values, with_buffer_zone
from krillpodym_jax.nesting.parent import WALLS, check_parent, parent_forcing
from krillpodym_jax.nesting.region import EDGES, Box, block_in, region_box
from krillpodym_jax.ocean_files.decoding.opening import IN_MEMORY
from krillpodym_jax.ocean_files.fields.domain import edges_text
from krillpodym_jax.predators.account import Predation
from krillpodym_jax.regions.polygons import coverage
from krillpodym_jax.run.identity import digest
from krillpodym_jax.run.populations import MAIN, Domain, Part, Population
from krillpodym_jax.run.subjects import Arrays, Steppers
from krillpodym_jax.solve.ocean import OceanReader, count_steps
from krillpodym_jax.solve.stream import Stepper

_PARENT = "parent of "


class Nest(NamedTuple):
    """A region made ready for one run. It comes after the subjects that add populations."""

    window: Forcing  # on the region and its buffer zone
    part: Part
    parent: Forcing
    biology: Krillpodym
    settings: dict[str, Any]  # that repeat it
    of_parent: tuple[Fishery | Predation, ...] = ()  # the subjects that change its krill

    @classmethod
    def of(
        cls,
        forcing: Forcing,
        biology: Krillpodym,
        steps: range,
        region: Any,
        parent: Any = None,
        parent_resolution: float | None = None,
    ) -> "Nest":
        """Check everything, and find the parent and the buffer zone."""
        box = region_box(region)
        block, is_cut = block_in(forcing.grid, box)
        coarse = parent_forcing(forcing, block, parent, parent_resolution)
        check_parent(coarse, forcing.grid.block(*block))
        OceanReader(forcing, biology, steps.start)  # so that its own faults are told as its own
        try:
            OceanReader(coarse, biology, steps.start)
            count_steps(coarse, len(steps) / STEPS_PER_YEAR, steps.start)
        except InputError as error:
            raise InputError(f"The parent does not suit: {error} Name one with --parent.") from None
        window, part = with_buffer_zone(forcing, block, coarse.grid, biology, steps.start)
        if part.holds(window.grid).all():
            raise InputError(f"The region {box} has no open edge. Run it without --region.")
        notes = [note for note in forcing.origin.get("notes", []) if WALLS not in note]
        if is_cut and box.south > -90:
            notes.append(f"The region is cut to the forcing's grid: {edges_text(part.grid)}.")
        if coarse is forcing and parent is None:
            notes.append("A forcing made in memory is its own parent. Pass a coarser parent=.")
        window.origin = forcing.origin | {"notes": notes}
        settings: dict[str, Any] = {"region": str(Box.of(part.grid))}
        if isinstance(parent, Forcing):
            settings["parent"] = IN_MEMORY
        elif coarse is not forcing:
            settings["parent"] = parent and coarse.origin["source"]
            settings["parent_resolution"] = coarse.origin["options"]["resolution"]
        return cls(window, part, coarse, biology, settings)

    def fished(self, fishing: Fishing, fishery: Fishery) -> tuple["Nest", Fishery]:
        """This nest with a fishery prepared for its parent, and the region's part of it."""
        grid = self.window.grid
        own = fishing.nested(fishery, grid, self.part.holds(grid))
        return self._replace(of_parent=(*self.of_parent, fishery)), own

    def preyed(self, predation: Predation) -> tuple["Nest", Predation]:
        """The same for predators."""
        own = predation.nested(self.window.grid, self.parent.grid)
        return self._replace(of_parent=(*self.of_parent, predation)), own

    def populations(self, others: list[Population]) -> list[Population]:
        parents = [Population(MAIN, self.parent, self.biology)]
        for subject in self.of_parent:
            parents = subject.populations(parents)
        return [
            *(p._replace(part=self.part) for p in others),
            *(
                p._replace(name=_PARENT + p.name, same_as=p.same_as and _PARENT + p.same_as)
                for p in parents
            ),
        ]

    def recorder(self, domains: Mapping[str, Domain]) -> "Edges":
        return Edges(domains[MAIN], domains[_PARENT + MAIN])

    def identity(self) -> dict[str, Any]:
        parent = self.parent
        changes = {name: x for subject in self.of_parent for name, x in subject.identity().items()}
        return {
            "region": str(Box.of(self.part.grid)),
            "parent's grid size": list(parent.grid.shape),
            "parent's fingerprint": digest([parent.origin["fingerprint"], parent.eddy_diffusivity]),
            **{f"parent's {name}": value for name, value in changes.items()},
        }

    def describe(self) -> tuple[dict[str, Any], dict[str, str]]:
        (n_rows, n_columns), (_, rows, columns) = self.window.grid.shape, self.part
        widths = columns.start, n_columns - columns.stop, rows.start, n_rows - rows.stop
        about = {
            "region": Box.of(self.part.grid),
            "rim_cells": dict(zip(EDGES, widths, strict=True)),
            "parent": self.parent.origin.get("source"),
            "parent_resolution": self.parent.grid.dlat,
        }
        labels = {"edge": np.array(EDGES), "month": np.arange(1, 13, dtype=np.int32)}
        return labels, {"nesting": json.dumps(about, ensure_ascii=False)}


class Edges:
    """It sets the boundary values before each step, and records what crosses the region's edges."""

    def __init__(self, fine: Domain, parent: Domain) -> None:
        self._zone, self._budget = Interpolation.between(parent, fine), Budget(fine)
        self._names, self._steps = [p.name for p in fine.populations], fine.steps
        own, theirs = (getattr(x.biology, "catches", None) for x in (fine, parent))
        self._catch = own and CatchShare(own, theirs, fine.part.grid, parent.forcing.grid)

    def couple(self, steppers: Steppers, weeks: Mapping[str, Week]) -> None:
        main = steppers[MAIN]
        self._zone = main.placed(self._zone)
        # A fished population and its twin are one until fishing begins.
        for fine, parent in {steppers[x]: steppers[_PARENT + x] for x in self._names}.items():
            fine.state = fine.call(with_boundary_values, fine.state, parent.state, self._zone)
        if self._catch and hasattr(main.biology, "catches"):
            steppers[_PARENT + MAIN].propose(weeks[_PARENT + MAIN])
            self._catch.set(main, steppers[_PARENT + MAIN])
        self._budget.begin(main, weeks[MAIN])

    def add_rows(self, steppers: Steppers, rows: Arrays) -> None:
        rows |= self._budget.rows(steppers[MAIN], rows["total_number"].sum())

    def add_maps(self, steppers: Steppers, maps: Arrays) -> None:
        pass

    def summary(self, series: Arrays) -> Arrays:
        return {
            f"monthly_{way}": by_month(series[f"{way}_biomass"], self._steps.stop)
            for way in ("inflow", "outflow")
        }


def _reported_for(catches: Any) -> Float[np.ndarray, "ground cell"]:
    """Each cell's share in each ground, with any closed part whose catch is lost."""
    return np.asarray(catches.grounds + (0 if catches.shut is None else catches.shut))


class CatchShare:
    """A region's part of the catch that is reported for a whole ground, such as a subarea.

    A ground is fished at one rate, so the region's share of its stock is that of its catch.
    """

    def __init__(self, fine: Any, coarse: Any, region: Grid, parent: Grid) -> None:
        """`fine` and `coarse` are the `Catches` on the region's grid and on the parent's."""
        whole, here = _reported_for(coarse), _reported_for(fine).sum(axis=1) > 0
        within = np.minimum(whole, parent.to_cells(coverage(Box.of(region).shape, parent)))
        self._parts = sparse.csr_array(within * here[:, None]), sparse.csr_array(whole)
        self._tonnes = np.asarray(fine.tonnes)
        # A ground with no krill is shared by area, and one with no sea in the parent is all here.
        self._by_area = self._share(parent.area, here.astype(float))

    def set(self, fine: Stepper, parent: Stepper) -> None:
        """Give the fine population its tonnes for the step that the parent has just proposed."""
        fished: Any = fine.biology
        share = self._share(np.asarray(parent.record["stock"], float), self._by_area)
        tonnes = fine.placed(self._tonnes * share.astype(self._tonnes.dtype))
        fine.biology = replace(fished, catches=fished.catches._replace(tonnes=tonnes))

    def _share(
        self, amount: Float[np.ndarray, " cell"], otherwise: Float[np.ndarray, " ground"]
    ) -> Float[np.ndarray, " ground"]:
        within, whole = (part @ amount for part in self._parts)
        return np.divide(within, whole, out=otherwise.copy(), where=whole > 0)
