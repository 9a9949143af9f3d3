"""How many cohorts a run has to step. Spawning is seasonal, so most classes are empty."""

import numpy as np
from jaxtyping import Bool

from krillpodym_jax.core.clock import STEPS_PER_YEAR
from krillpodym_jax.engine.backends.xla import VECTOR_LANES
from krillpodym_jax.engine.biology import LifeCycle

# The oldest cohorts are merged at least this often.
BLOCK_STEPS = 26


def live_classes(
    biology: LifeCycle, first_step: int, steps: int
) -> Bool[np.ndarray, "step classes"]:
    """Which classes hold a cohort of their own before each step, and after the last."""
    born = [biology.spawns(first_step + n) for n in range(steps)]
    history = np.concatenate([biology.live_at_start()[::-1], np.array(born, bool)])
    return np.lib.stride_tricks.sliding_window_view(history, biology.structure.classes)[:, ::-1]


def slots_by_year(biology: LifeCycle, first_step: int, steps: int, devices: int = 1) -> list[int]:
    """The surface slots needed for each 52 steps of a run, in whole vectors for each device."""
    years = -(-steps // STEPS_PER_YEAR)
    live = live_classes(biology, first_step, years * STEPS_PER_YEAR)[:-1]
    in_use = live[:, biology.structure.deep_classes - 1 :].sum(axis=1)
    if biology.structure.keeps_oldest:
        # One slot for those merged, and one for each that has outlived the classes since.
        outlived = (np.cumsum(live[:, -1]) - live[:, -1]).reshape(-1, BLOCK_STEPS)
        in_use += 1 + (outlived - outlived[:, :1]).reshape(-1)
    unit = np.lcm(VECTOR_LANES, devices)
    most = np.maximum(in_use.reshape(years, STEPS_PER_YEAR).max(axis=1), 1)
    return [int(-(-needed // unit) * unit) for needed in most]


def plan_slots(
    biology: LifeCycle, first_step: int, steps: int, devices: int, least_saving: float
) -> list[int]:
    """`slots_by_year`, but shrinking only by `least_saving` or more, or to the lasting size.

    Each size is compiled anew, which on a small grid costs more than stepping empty slots. The
    plan does not depend on the run's length, so a run that is extended later has the same bits.
    """
    horizon = steps + biology.structure.classes + 2 * STEPS_PER_YEAR
    slots = slots_by_year(biology, first_step, horizon, devices)
    sizes = slots[:1]
    for needed in slots[1 : -(-steps // STEPS_PER_YEAR)]:
        worth_it = not 0 <= sizes[-1] - needed < least_saving or needed == slots[-1]
        sizes.append(needed if worth_it else sizes[-1])
    return sizes


def lasting_slots(biology: LifeCycle, first_step: int, devices: int) -> int:
    """The surface slots that a run needs once its first cohorts have gone."""
    horizon = biology.structure.classes + 3 * STEPS_PER_YEAR
    return slots_by_year(biology, first_step, horizon, devices)[-1]


def slots_for_ever(biology: LifeCycle) -> int:
    """Enough surface slots for any run."""
    needed = biology.structure.classes + BLOCK_STEPS
    return needed + -needed % VECTOR_LANES


def needs_deep_flow(biology: LifeCycle, step: int, first_step: int) -> bool:
    """Whether any cohort is in the deep classes during this step."""
    deep, since = biology.structure.deep_classes, step - first_step
    if since < deep and biology.live_at_start()[: deep - since].any():
        return True
    return any(biology.spawns(step - back) for back in range(1, deep + 1))
