"""Processes that a user writes: run, fished, differentiated, stored and fitted."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from small_model import SHORT_LIFE, RandomOcean

import krillpodym_jax as kp
from krillpodym_jax.biology.life_history import habitat_multiplier
from krillpodym_jax.engine.state import initial_state
from krillpodym_jax.solve.ocean import OceanReader


@kp.process(
    jostling=kp.parameter(0.5, "year-1", 0, 20, "Deaths for each e-fold of density above 1 m-2")
)
def jostle(cell, p):
    density = cell.density("juveniles", "adults")
    return kp.Deaths(p.jostling * jnp.log1p(density), cell.stage("juveniles", "adults"))


@kp.process(shelf=kp.parameter(0.5, "1", 0, 1, "Spawning over deep water"))
def shelf_spawning(cell, p):
    warm = cell.recent("temperature", 3) > 2
    return [kp.Habitat("spawning", jnp.where(cell.depth > 1000, p.shelf, 1)), kp.Deaths(2.0 * warm)]


@kp.process()
def cannibals(cell, p):
    factor = 1 / (1 + 0.01 * cell.density("adults"))
    return kp.Habitat("free_larvae", factor), kp.Habitat("spawning", factor)


OCEAN = RandomOcean()
OCEAN.depth = np.linspace(100, 3000, OCEAN.grid.n_cells)
JOSTLED = SHORT_LIFE.replace(processes=[jostle], jostling=2)
NET = {"selection_length": 15, "selection_range": 3}


def reacted(p):
    """The survivors by class and the births, in a week of the spawning season."""
    biology = kp.Krillpodym(p)
    state = initial_state(biology, OCEAN.grid.n_cells, 52, 40)
    ocean = jax.device_put(OceanReader(OCEAN, biology, 52).fields(52))
    conditions = biology.conditions(ocean, jnp.int32(0))
    (deep, surface), born, *_ = jax.jit(kp.Krillpodym.react)(biology, state, conditions)
    left = state._replace(deep=deep, surface=surface).by_class("numbers", 40)
    return np.asarray(left), np.asarray(born["numbers"]), conditions


def test_deaths_by_density_are_those_of_the_equation():
    (plain, *_), (left, born, conditions) = reacted(SHORT_LIFE), reacted(JOSTLED)
    plain = plain.copy()
    plain[:, 12:] *= np.exp(-2 * np.log1p(plain[:, 12:].sum(axis=1, keepdims=True)) / 52)
    np.testing.assert_allclose(left, plain, rtol=1e-5)
    adults = plain[:, 20:].sum(axis=1)
    larvae = conditions.spawning * 1400 * adults / (1 + 0.01 * adults)
    np.testing.assert_allclose(born, larvae, rtol=1e-5)


def test_a_process_sees_the_depth_and_the_recent_ocean():
    plain, _, before = reacted(SHORT_LIFE)
    left, _, after = reacted(SHORT_LIFE.replace(processes=shelf_spawning, shelf=0.2))
    warm = OCEAN.data["temperature"][[50, 51, 0]].mean(axis=0) > 2
    np.testing.assert_allclose(left, plain * np.exp(-2 * warm / 52)[:, None], rtol=1e-5)
    np.testing.assert_allclose(
        after.spawning, before.spawning * np.where(OCEAN.depth > 1000, 0.2, 1)
    )


def test_the_krill_can_scale_a_habitat():
    plain, before, _ = reacted(SHORT_LIFE)
    left, born, conditions = reacted(SHORT_LIFE.replace(processes=[cannibals]))
    factor = 1 / (1 + 0.01 * plain[:, 20:].sum(axis=1))
    multiplier = habitat_multiplier(conditions.seen.habitats["free_larvae"] * factor, SHORT_LIFE)
    mortality = SHORT_LIFE.mortality(jnp.asarray(SHORT_LIFE.class_ages[4:8]), SHORT_LIFE)
    np.testing.assert_allclose(left[:, 4:8], np.exp(-np.outer(multiplier, mortality)), 1e-4, 1e-20)
    np.testing.assert_allclose(born, before * factor, rtol=1e-5)


def test_its_parameters_are_like_any_other(tmp_path):
    assert JOSTLED.specs()["jostling"].unit == "year-1"
    assert "jostling" not in kp.Parameters.specs()
    assert JOSTLED.replace(processes=[]) == SHORT_LIFE
    assert pickle.loads(pickle.dumps(SHORT_LIFE)) == SHORT_LIFE
    with pytest.raises(kp.InputError, match="0 to 20 year-1"):
        JOSTLED.replace(jostling=21)
    kp.save_parameters(JOSTLED, tmp_path / "p.toml")
    assert kp.load_parameters(tmp_path / "p.toml", processes=[jostle]) == JOSTLED
    with pytest.raises(kp.InputError, match="process 'jostle' is missing"):
        kp.load_parameters(tmp_path / "p.toml")


@pytest.mark.parametrize(
    "function, cause",
    [
        (lambda cell, p: 1.0, "must return Deaths"),
        (lambda cell, p: kp.Habitat("eggs", 1.0), "Unknown habitat"),
        (lambda cell, p: kp.Deaths(cell.depth[:, None] * cell.age), "list of Deaths"),
        (lambda cell, p: kp.Deaths(cell.density("adult")), "'adults'"),
        (lambda cell, p: kp.Deaths(cell.ocean["salinity"]), "lacks salinity"),
    ],
)
def test_a_mistake_in_a_process_is_named(function, cause):
    with pytest.raises(kp.InputError, match=cause):
        kp.simulate(OCEAN, SHORT_LIFE.replace(processes=[kp.process()(function)]))


def test_a_taken_name_or_a_bare_function_is_refused():
    taken = kp.process(ice_weight=kp.parameter(0, "1", 0, 1, "Again"))(jostle.function)
    with pytest.raises(kp.InputError, match="ice_weight"):
        kp.Parameters(processes=[taken])
    with pytest.raises(kp.InputError, match=r"@kp\.process"):
        kp.Parameters(processes=[jostle.function])


@pytest.mark.slow
def test_it_is_fished_and_resumed_and_missed_by_name(tmp_path, cli):
    fishing = kp.Fishing(mortality=1.0, **NET)
    whole = kp.simulate(OCEAN, JOSTLED, years=0.5, fishing=fishing)
    model = kp.Model(OCEAN, fishing.biology(OCEAN, JOSTLED, years=0.5), years=0.5)
    mapped = OCEAN.grid.to_cells(whole.postlarval_density.values[-1])
    np.testing.assert_allclose(mapped, model.run().postlarval_density, rtol=1e-4, atol=1e-20)
    change = whole.births - whole.natural_deaths - whole.catch_number
    np.testing.assert_allclose(np.diff(whole.total_number.sum("stage")), change[1:], rtol=1e-3)

    kp.simulate(OCEAN, JOSTLED, years=0.25, fishing=fishing, out=tmp_path).close()
    with pytest.raises(kp.InputError, match="jostle"):
        kp.simulate(OCEAN, SHORT_LIFE, years=0.5, fishing=fishing, out=tmp_path, resume=True)
    status, _, message = cli("run", "--resume", "--out", tmp_path)
    assert status == 2 and "process 'jostle' is missing" in message
    with kp.simulate(OCEAN, JOSTLED, years=0.5, fishing=fishing, out=tmp_path, resume=True) as run:
        np.testing.assert_array_equal(run.total_biomass, whole.total_biomass)


@pytest.mark.slow
def test_a_fished_run_has_its_gradient():
    with jax.enable_x64():
        fished = kp.Fishing(mortality=1.0, **NET).biology(OCEAN, JOSTLED, years=0.5)
        model = kp.Model(OCEAN, fished, years=0.5)

        @jax.jit
        def total(x):
            p = JOSTLED.replace(jostling=x[0], mortality_scale=x[1])
            return jnp.log(model.run(p).postlarval_biomass.sum())

        x = jnp.array([2.0, 1.0])
        differences = [(total(x + h) - total(x - h)) / 2e-5 for h in 1e-5 * jnp.eye(2)]
        np.testing.assert_allclose(jax.grad(total)(x), differences, rtol=1e-6)
    assert differences[0] < 0


@pytest.mark.slow
def test_made_up_hauls_give_its_parameter_back():
    forcing, rng = kp.load_forcing(resolution=8), np.random.default_rng(0)
    truth = JOSTLED.replace(jostling=1.5, recruitment_rate=0, initial_density=5)
    density = kp.simulate(forcing, truth, years=1).postlarval_density.values[-1]
    grid = forcing.grid
    cells = rng.choice(np.flatnonzero(grid.cell_latitude < -55), 1500)
    places = kp.Hauls(
        latitude=grid.cell_latitude[cells],
        longitude=grid.cell_longitude[cells],
        density=np.zeros(1500),
        season=rng.integers(1980, 2010, 1500).astype(float),
        mouth_area=np.full(1500, 8.0),
        net=np.full(1500, ""),
        source="made up",
    )
    scatter = kp.HaulParameters(block_spread=0.2, season_spread=0.2, haul_spread=0.5)
    hauls = kp.simulate_hauls(places, grid, grid.to_cells(density), scatter, 0)
    start = truth.replace(jostling=0.5)
    options = {"free": "jostling", "loss": "hauls", "years": 1, "sectors": 0}
    fit = kp.calibrate(hauls, forcing, start, **options)
    assert fit.parameters.jostling == pytest.approx(1.5, rel=0.15)


@pytest.mark.slow
def test_sources_add_up_under_processes():
    p = JOSTLED.replace(processes=[jostle, shelf_spawning, cannibals])
    found = kp.sources("48.1", OCEAN, p, years=2, later_years=0, **NET)
    by_source = found.biomass_by_source.sum("spawning_region")
    np.testing.assert_allclose(by_source, found.present_biomass, rtol=1e-4)
