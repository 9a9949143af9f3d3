"""The table of the krill near each colony, taken from a run's Dataset."""

import numpy as np
import pandas as pd
import xarray as xr

from krillpodym_jax._errors import InputError
from krillpodym_jax.run.seasons import FEW_CELLS, FEW_CELLS_NOTE, ratio, with_intervals


def colony_table(run: xr.Dataset) -> pd.DataFrame:
    """The krill in each colony's range in its breeding months: krill_near_colonies.csv.

    With a twin, it has the tonnes `unfished`, and the `loss` and `depletion` against those.
    """
    if "colony" not in run.dims:
        raise InputError("This run has no colonies. Run it with --colonies.")
    run = run.drop_indexes("colony")  # two species can share a site

    def quantities(prefix: str) -> dict[tuple[str, str], xr.DataArray]:
        def mean(name: str) -> xr.DataArray:
            return run[prefix + name].weighted(run.colony_season).mean("week")

        biomass = mean("colony_biomass")
        found = {("biomass", "_t"): biomass, ("density", "_g_m2"): 1e6 * biomass / run.colony_area}
        if "unfished_colony_biomass" in run:
            twin = mean("unfished_colony_biomass")
            found |= {("unfished", "_t"): twin, ("loss", "_t"): twin - biomass}
            found["depletion", ""] = ratio(twin - biomass, twin)
        return found

    columns = {"colony": run.colony}
    columns |= {name: run[f"colony_{name}"] for name in ("species", "latitude", "longitude")}
    columns |= {"adults": run.colony_adults, "range_km": run.colony_range}
    columns |= {"dates": run.colony_dates, "area_km2": run.colony_area / 1e6}
    columns |= {"cells": run.colony_cells, "demand_t": run.colony_demand}
    columns |= with_intervals(run, quantities)
    if "colony_catch" in run:
        columns["catch_t"] = (run.colony_catch * run.colony_season).sum("week")
    table = pd.DataFrame({name: x.values for name, x in columns.items()})
    return table.assign(note=np.where(table.cells < FEW_CELLS, FEW_CELLS_NOTE, ""))
