"""Options of a run that would have no effect beside the others. A default value never counts."""

from collections.abc import Mapping

import numpy as np

from krillpodym_jax.biology.parameters import Parameters
from krillpodym_jax.core.clock import STEPS_PER_YEAR, date_text
from krillpodym_jax.forcing.source import Forcing
from krillpodym_jax.model.parameter_files import refuse_idle_values
from krillpodym_jax.run.settings import Settings


def idle_iterations(settings: Settings) -> str | None:
    if settings.scheme == "upwind" or settings.iterations == Settings.iterations:
        return None
    return (
        f"--iterations has no effect with the {settings.scheme} scheme. Leave it out, or add "
        "--scheme upwind."
    )


def skipped_spin_up(forcing: Forcing, settings: Settings) -> str | None:
    """What to say if the run starts when its forcing's spin-up is over."""
    years = forcing.origin.get("options", {}).get("spin_up_years", 0)
    first, end = settings.first_step(forcing), forcing.first_step + years * STEPS_PER_YEAR
    if not years or first < end:
        return None
    return (
        f"--spin-up-years has no effect: the spin-up ends on {date_text(end)}, and --start is not "
        "before that. Leave out one of them."
    )


def refuse_idle_assignments(
    assigned: Mapping[str, float], forcing: Forcing, settings: Settings
) -> None:
    """Those typed with --set. A parameter file lists every value, whether it is used or not."""
    if settings.region is None and not np.any(forcing.eddy_diffusivity):  # a parent may have some
        cause = "with no eddy diffusivity. Give one with --eddy-diffusivity"
        refuse_idle_values(assigned, Parameters, ["eddy_scale"], cause)
    if settings.equilibrium:
        cause = "with --equilibrium, which forgets the start. Run a spin-up instead"
        refuse_idle_values(assigned, Parameters, ["initial_density"], cause)
