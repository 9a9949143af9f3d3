"""The year-by-year adjoint, against the gradient of the same run as one program."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from small_model import SHORT_LIFE, RandomOcean

import krillpodym_jax as kp
from krillpodym_jax.solve import year_by_year

SOFT = SHORT_LIFE.replace(temperature_softness=0.4, processes=["crowding"])


class DatedOcean(RandomOcean):
    """No two years are alike."""

    def __init__(self):
        super().__init__()
        self.end_step = 52 * 4

    def fields(self, step, names):
        return {
            name: x * (0.8 + 0.1 * (step // 52)) for name, x in super().fields(step, names).items()
        }

    def repeat_key(self, step):
        return None


def loss(values, model):
    anomalies = {"temperature": values["warming"]}
    p = SOFT.replace({name: x for name, x in values.items() if name != "warming"})
    result = model.run(p, anomalies=anomalies, observe=biomass_and_step)
    history, steps = result.observed
    return jnp.log(result.postlarval_biomass.sum()) + jnp.log(history) @ jnp.cos(steps) / 50


def biomass_and_step(biology, state, record):
    return biology.postlarval_biomass(state)[::3].sum(), state.step


@pytest.mark.slow
@pytest.mark.parametrize(
    "ocean, transport, most_kept", [(DatedOcean, {}, 0), (RandomOcean, {"ice_weight": 0.4}, 1e9)]
)
def test_it_gives_the_value_and_gradient_of_one_program(monkeypatch, ocean, transport, most_kept):
    monkeypatch.setattr(year_by_year, "MOST_KEPT", most_kept)
    whole, yearly = (kp.Model(ocean(), SOFT, years=1.25, year_by_year=x) for x in (False, True))
    values = {"mortality_scale": 1.1, "initial_density": 2.0, "crowding_deaths": 0.5, **transport}
    values["warming"] = jnp.linspace(-0.2, 0.2, whole.grid.n_cells)
    wanted = jax.jit(jax.value_and_grad(loss))(values, whole)
    found = jax.value_and_grad(loss)(values, yearly)
    for a, b in zip(*map(jax.tree.leaves, (found, wanted)), strict=True):
        np.testing.assert_allclose(a, b, rtol=0, atol=1e-4 * np.abs(b).max())
        assert np.abs(b).max() > 0


@pytest.mark.slow
def test_it_holds_one_year_of_weeks_and_an_objective_can_use_it(monkeypatch):
    held, year = [], year_by_year._Passes._year

    def counted(self, *arguments):
        operations = year(self, *arguments)
        held.append(len(self._weeks))
        return operations

    def total(p, model):
        return jnp.log(model.run(p).postlarval_biomass.sum())

    monkeypatch.setattr(year_by_year._Passes, "_year", counted)
    model = kp.Model(DatedOcean(), SHORT_LIFE, year_by_year=True)
    objective = kp.Objective(total, SHORT_LIFE, ["mortality_scale"], [model])
    _, (slope,) = objective.loss(objective.space.read(SHORT_LIFE))
    assert slope < 0 and held == [52] * 6


@pytest.mark.slow
def test_one_run_can_be_pulled_back_twice():
    model = kp.Model(RandomOcean(), SHORT_LIFE, years=0.1, year_by_year=True)

    def total(start):
        p = SHORT_LIFE.replace(initial_density=start, recruitment_rate=0)
        return model.run(p).postlarval_density.sum()

    value, pull_back = jax.vjp(total, 1.0)  # with no births, the run is linear in its start
    for weight in (1.0, 2.0):
        np.testing.assert_allclose(pull_back(jnp.float32(weight))[0], weight * value, rtol=1e-5)


def test_jit_and_an_equilibrium_are_refused_with_the_remedy():
    model = kp.Model(RandomOcean(), SHORT_LIFE, years=0.1, year_by_year=True)
    with pytest.raises(kp.InputError, match="no jit"):
        jax.jit(lambda model: model.run().postlarval_biomass)(model)
    with pytest.raises(kp.InputError, match="not for an equilibrium"):
        kp.Model(RandomOcean(), SHORT_LIFE, equilibrium=True, year_by_year=True)
