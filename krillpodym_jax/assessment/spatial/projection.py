"""Trials of the box model. Its state is the share of each box's year class that fishing has cost.

Each trial is measured against its own unfished twin, which has the same good and bad years. So
with no catch the state stays 0, and the population is the engine's, scaled by year-class strength.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from krillpodym_jax.assessment.parameters import YieldParameters
from krillpodym_jax.assessment.recruits import Recruitment, log_recruits
from krillpodym_jax.assessment.spatial.measuring import Boxes
from krillpodym_jax.assessment.yield_model import UNFISHED_STATES, survey_errors
from krillpodym_jax.engine.backends.compiling import quick_jit

_OLDER = 4  # year classes within the last age that have their own strength, after its youngest
_NOTHING = 1e-20


class Trials(NamedTuple):
    """Trials that share one box model."""

    boxes: Boxes
    strength: Float[Array, "year age trial"]  # of each year class from year 0, with a mean of 1
    surveyed: Float[Array, " trial"]  # tonnes in all the regions in year 0, with the error
    unfished: Float[Array, "trial region"]  # SSB0


def draw_trials(
    p: YieldParameters, boxes: Boxes, recruitment: Recruitment, random: np.random.Generator
) -> Trials:
    n_ages, count = len(boxes.last), len(recruitment.mortality)
    span = n_ages + _OLDER
    scores = random.standard_normal((span * (UNFISHED_STATES + 1) + p.years, count), np.float32)
    recruits = np.asarray(_recruits(p, recruitment, scores))
    series, states = recruits[: span + p.years], recruits[span + p.years :]

    # Which year classes make up each age, the youngest first.
    joining, staying = boxes.last[-2:] @ (boxes.spawning[..., -1].sum(axis=(0, 1, 2)) > 0)
    tail = (staying / max(joining + staying, _NOTHING)) ** np.arange(_OLDER + 1)
    mix = np.eye(n_ages, span)
    mix[-1, n_ages - 1 :] = tail / tail.sum()
    strength = np.stack([mix @ series[year : year + span][::-1] for year in range(p.years + 1)])

    spawning = mix.T @ boxes.spawning.sum(axis=(0, 1, 3))
    stocks = np.tensordot(spawning.astype("f"), states.reshape(span, -1, count), (0, 0))
    error = np.asarray(survey_errors(p, jnp.asarray(random.standard_normal(count))))
    surveyed = boxes.surveyed[:, -1] @ strength[0] * error
    drawn: Any = strength, surveyed, np.median(stocks, axis=1).T
    return Trials(boxes, *drawn)


@quick_jit
def _recruits(p: YieldParameters, recruitment: Recruitment, scores: Array) -> Array:
    return jnp.exp(log_recruits(recruitment, scores, p.age_classes))


def _sum(rule: str, *arrays: Array) -> Array:
    """A product in full precision, which is not a GPU's default."""
    return jnp.einsum(rule, *arrays, precision="highest")


@quick_jit
def project(
    trials: Trials, catch: Float[Array, " source"], most_effort: float
) -> tuple[Float[Array, "year trial region"], Float[Array, "year trial region"], Array]:
    """From year 0, the unfished spawning stock and what is lost of it; and the mean landings.

    `catch` multiplies each source's tonnes. It and the landings are for each surveyed tonne.
    `most_effort` is the largest F in a year, which is shared among the seasons as the effort is.
    """
    boxes = trials.boxes
    asked = catch * trials.surveyed[:, None]  # (trial, source)
    season = boxes.effort / jnp.maximum(boxes.effort.sum(axis=(0, 1)), _NOTHING)
    most = -jnp.expm1(-most_effort * season) / jnp.maximum(boxes.effort, _NOTHING)
    joining = boxes.last[-2] / jnp.maximum(boxes.last[-2:].sum(axis=0), _NOTHING)

    def one_year(lost: Array, strength: Array) -> tuple[Array, tuple[Array, Array]]:
        size = strength[:, :, None]  # `lost` is (age, trial, box)

        def felt(lost: Array, parts: Array) -> Array:
            """The loss among the krill of several ages together."""
            weights = size * parts[:, None]
            return sum(weights * lost) / jnp.maximum(sum(weights), _NOTHING)

        def summed(share: Array, tonnes: Array) -> Array:
            return (size * _sum("atb,abs->ats", share, tonnes)).sum(axis=0)

        def unspawned(lost: Array, spawning: Array) -> Array:
            none = jnp.zeros((lost.shape[1], spawning.shape[-1]))
            return jax.lax.cond(spawning.any(), lambda: summed(lost, spawning), lambda: none)

        def fish(lost: Array, caught: Array, killed: Array, most: Array) -> tuple[Array, Array]:
            on_offer = summed(1 - lost, caught)
            wanted = asked * caught.sum(axis=(0, 1))
            effort = jnp.minimum(wanted / jnp.maximum(on_offer, _NOTHING), most)
            # Term by term, since a GPU's compiler fails on so small a product of matrices here.
            terms = zip(effort.T, jnp.moveaxis(killed, -1, 0), strict=True)
            taken = jnp.minimum(sum(x[:, None] * share[:, None] for x, share in terms), 1)
            return lost + (1 - lost) * taken, effort * on_offer

        def one_quarter(lost: Array, now: Any) -> tuple[Array, tuple[Array, Array]]:
            exchange, spawning, born, crowd, relief, *catches = now
            missing = unspawned(lost, spawning[0])
            parents = felt(lost, boxes.parents)
            fewer = boxes.elasticity * parents
            unborn = fewer / jnp.maximum(1 - parents + fewer, _NOTHING)
            lost = lost.at[0].add(born * (unborn - lost[0]))
            lost, early = fish(lost, *(x[0] for x in catches))
            if exchange is not None:
                lost = _sum("atb,abc->atc", lost, exchange)
            if relief is not None:
                eased = jnp.minimum(relief[:, None] * felt(lost, crowd), 0.99)
                lost = (lost - eased) / (1 - eased)
            lost, late = fish(lost, *(x[1] for x in catches))
            return lost, (missing + unspawned(lost, spawning[1]), early + late)

        quarters = (boxes.exchange, boxes.spawning, boxes.born, boxes.crowd, boxes.relief)
        lost, sums = jax.lax.scan(one_quarter, lost, (*quarters, boxes.caught, boxes.killed, most))
        oldest = lost[-1] + joining * (lost[-2] - lost[-1])
        aged = jnp.concatenate([jnp.zeros_like(lost[:1]), lost[:-2], oldest[None]])
        return aged, jax.tree.map(lambda x: x.sum(axis=0), sums)

    start = jnp.zeros((*trials.strength.shape[1:], boxes.last.shape[1]))
    missing, landed = jax.lax.scan(one_year, start, trials.strength[1:])[1]
    # Not `_sum`, for which XLA's GPU compiler finds no tiling at these shapes.
    by_age = boxes.spawning.sum(axis=(0, 1, 3))
    unfished = (trials.strength[..., None] * by_age[:, None]).sum(axis=1)
    missing = jnp.concatenate([jnp.zeros_like(missing[:1]), missing])
    landed /= jnp.maximum(trials.surveyed, _NOTHING)[:, None]
    return unfished, missing, landed.mean(axis=(0, 1))
