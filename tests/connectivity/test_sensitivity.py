"""Gradients by forcing fields, against runs in float64 on a forcing that was itself changed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from small_model import SHORT_LIFE, RandomOcean

import krillpodym_jax as kp

SOFT = SHORT_LIFE.replace(temperature_softness=0.4, chlorophyll_softness=0.3, ice_softness=0.1)
GRID, NUDGE = RandomOcean().grid, 1e-3
PATTERN = np.random.default_rng(1).random((52, GRID.n_cells))


@pytest.fixture(params=["compiled", "jax"])
def backend(request, monkeypatch):
    monkeypatch.setenv("KRILLPODYM_KERNEL", request.param)
    jax.clear_caches()
    yield
    jax.clear_caches()


def difference(measure, field, pattern, **options):
    ends = []
    with jax.enable_x64():
        for sign in (-1, 1):
            ocean = RandomOcean()
            ocean.data[field] = ocean.data[field].astype(float) + sign * NUDGE * pattern
            ends.append(measure(kp.Model(ocean, SOFT, reverse_mode=False, **options)))
        return float(ends[1] - ends[0]) / (2 * NUDGE)


@pytest.mark.slow
def test_a_map_of_sensitivity_agrees_with_differences(backend):
    area = kp.ccamlr_regions(GRID).share("48.6") * GRID.area

    def log_biomass(model):
        return jnp.log(model.settle(tolerance=1e-10).weekly[:, 1].mean(axis=0) @ area)

    fields = ["temperature", "primary_production"]
    result = kp.sensitivity(RandomOcean(), SOFT, region="48.6", fields=fields)
    assert list(result) == fields and not result.notes
    assert kp.plot_sensitivity(result).axes[0].get_title() == "temperature, for 1 °C more"
    wanted = difference(log_biomass, "temperature", PATTERN[0], equilibrium=True)
    found = GRID.to_cells(result.temperature.values) @ PATTERN[0]
    assert found == pytest.approx(wanted, rel=1e-3)


@pytest.mark.slow
def test_a_runs_gradient_by_each_week_of_a_field_agrees_with_differences(backend):
    def log_biomass(model, anomalies=None):
        return jnp.log(model.run(anomalies=anomalies).postlarval_biomass.sum())

    model = kp.Model(RandomOcean(), SOFT, years=0.5)
    slopes = jax.jit(jax.grad(log_biomass, 1))(model, {"temperature": 0 * PATTERN})
    wanted = difference(log_biomass, "temperature", PATTERN, years=0.5)
    assert float((slopes["temperature"] * PATTERN).sum()) == pytest.approx(wanted, rel=1e-3)


@pytest.mark.slow
def test_what_is_softened_or_left_out_is_said_in_the_result_and_its_plot():
    with pytest.warns(UserWarning, match="ice_softness = 0.03.*drift with the ice"):
        result = kp.sensitivity(RandomOcean(), SHORT_LIFE, fields="ice_fraction")
    assert "drift" in result.ice_fraction.leaves_out and np.nanmax(abs(result.ice_fraction)) > 0
    assert any("drift" in text.get_text() for text in kp.plot_sensitivity(result).texts)


@pytest.mark.parametrize("field, cause", [("u", "no gradient by it"), ("salt", "do not feel")])
def test_a_gradient_that_is_not_computed_is_an_error(field, cause):
    with pytest.raises(kp.InputError, match=cause):
        kp.sensitivity(RandomOcean(), SOFT, fields=[field])


def test_a_subclass_is_not_taken_for_the_papers_model():
    class Own(kp.Krillpodym):
        def react(self, state, conditions):
            return super().react(state, conditions)

    with pytest.raises(kp.InputError, match="as a process"):
        kp.sensitivity(RandomOcean(), Own(SOFT))


def test_a_traced_field_laid_over_a_forcing_is_told_the_way():
    with pytest.raises(kp.InputError, match="anomalies"):
        jax.grad(lambda x: kp.with_fields(RandomOcean(), temperature=x))(1.0)


@pytest.mark.slow
def test_gradients_by_a_models_currents_and_some_second_derivatives_are_errors():
    model = kp.Model(RandomOcean(), SOFT, equilibrium=True)
    with pytest.raises(kp.InputError, match="nor by its currents"):
        jax.grad(lambda model: model.settle().weekly.sum(), allow_int=True)(model)
    with pytest.raises(kp.InputError, match="differences of its gradients"):
        jax.hessian(lambda x: model.settle(SOFT.replace(mortality_scale=x)).weekly.sum())(1.0)
    run = kp.Model(RandomOcean(), SOFT, years=0.1).run
    with pytest.raises(kp.InputError, match="by a parameter of transport"):
        jax.hessian(lambda x: run(SOFT.replace(ice_weight=x)).postlarval_density.sum())(0.3)


@pytest.mark.slow
def test_a_runs_hessian_is_the_slope_of_its_gradient():
    model = kp.Model(RandomOcean(), SOFT, years=0.25)

    def total(x):
        return jnp.log(model.run(SOFT.replace(mortality_scale=x)).postlarval_density.sum())

    slope = jax.jit(jax.grad(total))
    wanted = float(slope(1.02) - slope(0.98)) / 0.04
    assert float(jax.jit(jax.hessian(total))(1.0)) == pytest.approx(wanted, rel=5e-3)
