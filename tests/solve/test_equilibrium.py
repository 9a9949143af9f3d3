"""The equilibrium against long spin-ups, and its gradient against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from small_model import SHORT_LIFE, RandomOcean

import krillpodym_jax as kp
from krillpodym_jax.solve.equilibrium import year_class

OCEAN = RandomOcean()
OCEAN.eddy_diffusivity = 15_000.0
# They must outlive a year to spawn, and many pass into the last class.
LIFE = SHORT_LIFE.replace(
    mortality_intercept=0.9, habitat_slope=6, temperature_softness=0.4, chlorophyll_softness=0.3
)
NET = {"selection_length": 15, "selection_range": 3}


@kp.process(jostling=kp.parameter(0.5, "year-1", 0, 20, "Deaths for each e-fold of density"))
def jostle(cell, p):
    return kp.Deaths(p.jostling * jnp.log1p(cell.density() / 1000))


def distance(found, wanted):
    return float(np.abs(found - wanted).sum() / np.abs(wanted).sum())


@pytest.fixture(scope="module")
def model():
    return kp.Model(OCEAN, LIFE, equilibrium=True)


def test_it_is_where_a_long_run_ends_in_every_week(model):
    long = kp.simulate(OCEAN, LIFE, years=25, map_every=1)
    answer = model.settle()
    assert answer.converged and answer.residual < 1e-4 and not answer.died_out
    assert distance(answer.weekly[:, 0], OCEAN.grid.to_cells(long.postlarval_density.values)) < 5e-4


@pytest.mark.slow
def test_a_warm_start_saves_sweeps_and_a_stock_that_dies_out_is_zero(model):
    first, nearby = model.settle(), LIFE.replace(mortality_scale=1.001)
    cold, warm = model.settle(nearby), model.settle(nearby, start=first)
    assert warm.sweeps < cold.sweeps and distance(warm.weekly, cold.weekly) < 3e-4
    gone = model.settle(LIFE.replace(recruitment_rate=0.01))
    assert gone.died_out and gone.converged and not gone.weekly.any()
    assert distance(model.settle(start=gone).weekly, first.weekly) < 1e-6
    with pytest.warns(UserWarning, match="dies out"):
        run = kp.simulate(OCEAN, LIFE.replace(recruitment_rate=0.01), equilibrium=True)
    assert not run.total_biomass.any()


@pytest.mark.slow
def test_a_start_in_which_some_seas_are_empty_leads_to_the_answer_of_a_cold_one():
    forcing = kp.load_forcing(resolution=5)
    model = kp.Model(forcing, equilibrium=True)
    thin = model.settle(kp.Parameters(recruitment_rate=270))
    assert not thin.died_out
    for rate in 450, 700:
        p = kp.Parameters(recruitment_rate=rate)
        wanted = model.settle(p, tolerance=1e-5).weekly
        for tolerance in 4e-3, 1e-4:
            answer = model.settle(p, start=thin, tolerance=tolerance)
            assert answer.sweeps < 30 and distance(answer.weekly, wanted) < 10 * tolerance


@pytest.mark.slow
@pytest.mark.parametrize(
    "p, options",
    [
        (LIFE.replace(processes=[jostle], mortality_scale=0.2), {"start": "02-10"}),
        (LIFE.replace(diffusivity=5000, spawning_first_day=60), {}),
        (
            LIFE,
            {
                "fishing": {
                    "mortality": 0.3,
                    "catch": pd.DataFrame([{"region": "48", "month": 4, "catch": 3e7}]),
                    **NET,
                }
            },
        ),
    ],
)
def test_simulate_gives_a_long_runs_last_year(p, options):
    found, long = (
        kp.simulate(OCEAN, p, **options, **x) for x in ({"equilibrium": True}, {"years": 40})
    )
    assert found.sizes["step_time"] == 52 and found.equilibrium_residual < 1e-4
    for name in {"total_biomass", "unfished_total_biomass", "total_catch"} & set(long):
        assert distance(found[name].values, long[name].values[-52:]) < 1e-3
    assert distance(*(np.nan_to_num(x.krill_adults.values) for x in (found, long))) < 1e-3


@pytest.mark.slow
def test_a_fished_run_starts_from_it_and_resumes(tmp_path):
    options = {"equilibrium": True, "fishing": kp.Fishing(mortality=2.0, first_year=2, **NET)}
    whole = kp.simulate(OCEAN, LIFE, years=2.5, **options)
    twin = whole.unfished_total_biomass.values
    assert distance(twin[52:104], twin[:52]) < 3e-4 < distance(whole.total_biomass.values, twin)
    kp.simulate(OCEAN, LIFE, years=1.5, out=tmp_path, **options)
    resumed = kp.simulate(OCEAN, LIFE, years=2.5, out=tmp_path, resume=True, **options)
    np.testing.assert_array_equal(resumed.total_biomass, whole.total_biomass)
    assert resumed.equilibrium_sweeps == whole.equilibrium_sweeps


@pytest.mark.slow
def test_a_stock_that_cycles_is_refused():
    def ricker(adults, p):
        return p.recruitment_rate * adults * jnp.exp(-p.recruitment_saturation * adults)

    still = RandomOcean(**dict.fromkeys(["u", "v", "u_deep", "v_deep", "u_ice", "v_ice"], 0.0))
    cycling = LIFE.replace(recruitment=ricker, recruitment_rate=1e5)
    with pytest.raises(kp.RunError, match="does not settle"):
        kp.simulate(still, cycling, equilibrium=True)


def test_what_cannot_settle_is_refused_at_once():
    class Dated(RandomOcean):
        def repeat_key(self, step):
            return None

    class Own(kp.Krillpodym):
        def react(self, state, conditions):
            return super().react(state, conditions)

    with pytest.raises(kp.InputError, match="--spin-up-years 1"):
        kp.simulate(Dated(), LIFE, equilibrium=True)
    with pytest.raises(kp.InputError, match="as a process"):
        kp.Model(OCEAN, Own(LIFE), equilibrium=True)
    with pytest.raises(kp.InputError, match="equilibrium=True"):
        kp.Model(OCEAN, LIFE, years=0.1).settle()


def log_total(factors, model, names, tolerance):
    p = model.biology.parameters
    p = p.replace({name: x * getattr(p, name) for name, x in zip(names, factors, strict=True)})
    pattern = jnp.cos(jnp.arange(model.grid.n_cells)) + 1.1
    return jnp.log((model.settle(p, tolerance=tolerance).weekly[::9, 1] @ pattern).sum())


@pytest.mark.slow
def test_its_gradient_is_that_of_float64_differences(monkeypatch):
    names = (
        "mortality_scale",
        "recruitment_rate",
        "suitable_temperature",
        "growth_rate",
        "jostling",
        "ice_weight",
        "eddy_scale",
    )
    p = LIFE.replace(processes=[jostle])
    with jax.enable_x64():
        monkeypatch.setattr(year_class, "_MOST_TRAIL", 0)
        model, ones = kp.Model(OCEAN, p, equilibrium=True), jnp.ones(len(names))
        both = jax.jit(jax.value_and_grad(lambda x, model: log_total(x, model, names, 1e-11)))
        steps = 1e-5 * jnp.eye(len(names))
        differences = [(both(ones + h, model)[0] - both(ones - h, model)[0]) / 2e-5 for h in steps]
        np.testing.assert_allclose(both(ones, model)[1], differences, rtol=1e-4)
    monkeypatch.undo()
    single = jax.grad(log_total)(jnp.ones(5), kp.Model(OCEAN, p, equilibrium=True), names[:5], 1e-4)
    np.testing.assert_allclose(single, differences[:5], rtol=1e-3)


@pytest.mark.slow
def test_a_gradient_does_not_depend_on_those_taken_before_it(model):
    def total(values):
        return model.settle(LIFE.replace(values), tolerance=1e-5).weekly[-1, 1].sum()

    rate = LIFE.recruitment_rate
    up, down = (total({"recruitment_rate": x * rate}) for x in (1.03, 0.97))
    for others in ([], ["mortality_scale", "habitat_slope"]):
        slopes = jax.grad(total)({n: getattr(LIFE, n) for n in ["recruitment_rate", *others]})
        np.testing.assert_allclose(slopes["recruitment_rate"], (up - down) / (0.06 * rate), 0.02)


@pytest.mark.slow
def test_its_gradient_lowers_for_cuda_with_no_host_callback(model):
    leaves, structure = jax.tree.flatten(model)

    def slopes(x, leaves):
        names = ("mortality_scale", "ice_weight")
        return jax.grad(log_total)(x, structure.unflatten(leaves), names, 1e-4)

    text = jax.export.export(jax.jit(slopes), platforms=["cuda"])(jnp.ones(2), leaves).mlir_module()
    assert "stablehlo.while" in text and "custom_call" not in text
