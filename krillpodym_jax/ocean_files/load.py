"""The one way in to a forcing, bundled or from a file."""

import os
from typing import Any

import xarray as xr

from krillpodym_jax._errors import InputError
from krillpodym_jax._files import PathLike
from krillpodym_jax.forcing.bundled import BundledForcing
from krillpodym_jax.forcing.source import Forcing
from krillpodym_jax.forcing.variables import VARIABLES
from krillpodym_jax.ocean_files.decoding.spec import FOR_A_FORCING_FILE, advising, is_number
from krillpodym_jax.ocean_files.fields.domain import checked_resolution
from krillpodym_jax.ocean_files.fields.scenario import Scenario, checked_options
from krillpodym_jax.ocean_files.overlay import with_anomalies
from krillpodym_jax.ocean_files.stored import DEFAULT_RESOLUTION, read_forcing


def load_forcing(
    source: PathLike | xr.Dataset | None = None,
    *,
    resolution: float | None = None,
    eddy_diffusivity: float | None = None,
    anomaly: Any = None,
    baseline: Any = None,
    pathway: Any = None,
    **options: Any,
) -> Forcing:
    """The ocean that drives a run.

    Args:
        source: A forcing file or a dataset in its format. By default, or for "bundled", the
            climatology that ships with the package.
        resolution: The model's spacing in degrees. By default a file's own, if that is even,
            and else 0.25.
        eddy_diffusivity: In m² s⁻¹, in place of the forcing's own; 0 is none.
        anomaly: Real years to lay over a repeating forcing, as `{"temperature": "sst.nc"}`. Each
            source is as in `with_fields`, and holds the field, its anomalies or a map of change.
        baseline: The years of those sources that the forcing stands for, such as "1981-2010".
        pathway: What a map of change is multiplied by: a ramp, or "FILE.nc:VARIABLE[:LABEL]".
        **options: Any of these, which `origin["options"]` records:

            - `spin_up_years`: repeats of one year to put before dated forcing.
            - `spin_up_year`: which year that is; by default the first whole one, or the average
              year under anomalies.
            - `warming`: °C to add to both temperatures.
            - `ice_scale`, `chlorophyll_scale`, `production_scale`: factors on those fields.

            The last four may be ramps, such as "2020:0,2100:2" or `{2020: 0, 2100: 2}`.
    """
    options = checked_options(options)
    resolution = None if resolution is None else checked_resolution(resolution)
    mixing = {} if eddy_diffusivity is None else {"eddy_diffusivity": _checked(eddy_diffusivity)}
    forcing: Forcing
    if source is None or (isinstance(source, str) and source == "bundled"):
        resolution = resolution or DEFAULT_RESOLUTION
        forcing = BundledForcing(resolution)
    elif isinstance(source, str | os.PathLike | xr.Dataset):
        with advising(FOR_A_FORCING_FILE):
            forcing = read_forcing(source, resolution)
    else:
        raise InputError(
            f"A forcing is a path or an xarray Dataset, not {type(source).__name__}. "
            "Lay single fields over a forcing with `with_fields`."
        )
    if mixing:
        forcing.eddy_diffusivity = mixing["eddy_diffusivity"]
        forcing.origin["fields"].pop("eddy_diffusivity", None)
    forcing, years = with_anomalies(forcing, anomaly, baseline, pathway)
    if options:
        forcing = Scenario(forcing, options)
    forcing.origin["options"] = (
        ({"resolution": resolution} if resolution else {}) | years | options | mixing
    )
    return forcing


def _checked(diffusivity: Any) -> float:
    row = VARIABLES["eddy_diffusivity"]
    if not is_number(diffusivity) or not row.low <= diffusivity <= row.high:
        raise InputError(
            f"`eddy_diffusivity` must be a number from {row.low:g} to {row.high:,g} m² s⁻¹, not "
            f"{diffusivity!r:.80}. For a map, use `with_fields` or a recipe."
        )
    return float(diffusivity)
