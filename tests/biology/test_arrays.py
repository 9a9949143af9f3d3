"""Parameters that are arrays, and processes that read the place, the year and a user's fields."""

import json
import pickle
import tomllib
import warnings

import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from made_up_oceans import field
from scipy.interpolate import RegularGridInterpolator
from small_model import SHORT_LIFE, RandomOcean

import krillpodym_jax as kp
from krillpodym_jax.solve.ocean import OceanReader

RANDOM = np.random.default_rng(0)
MAP = xr.DataArray(
    RANDOM.uniform(0.5, 2, (2, 3)), {"latitude": [-70, -55], "longitude": [-120, 0, 120]}
)
TABLE = xr.DataArray([0.9, 0.5, 0.7], {"year": [1, 2, 3]})
OCEAN = RandomOcean()


def deaths_by(default):
    @kp.process(predation=kp.parameter(default, "year-1", 0, 10, "Deaths"))
    def predators(cell, p):
        return kp.Deaths(p.predation)

    return predators


@kp.process(
    predation=kp.parameter(MAP, "year-1", 0, 10, "Deaths of adults"),
    weights=kp.parameter([0.1, -0.2], "year-1", -1, 1, "A line in temperature"),
)
def predators(cell, p):
    line = p.weights[0] * cell.ocean["temperature"] + p.weights[1]
    return kp.Deaths(p.predation + jnp.tanh(line), cell.stage("adults"))


@kp.process(strength=kp.parameter(TABLE, "1", 0, 5, "Factor on spawning"))
def year_classes(cell, p):
    return kp.Habitat("spawning", p.strength)


P = SHORT_LIFE.replace(processes=[predators, year_classes])


def rates(process, forcing, year=1):
    """A process's deaths per year in each cell."""
    biology = kp.Krillpodym(SHORT_LIFE.replace(processes=[process]))
    ocean = jax.device_put(OceanReader(forcing, biology, 52).fields(52))
    conditions = biology.conditions(ocean, jnp.int32(0))
    return 52 * np.asarray(biology.effects(conditions, jnp.int32(52 * year), jnp.sum).rate[0])


@pytest.fixture(scope="module")
def bundled():
    return kp.load_forcing(resolution=8)


@pytest.mark.parametrize("flipped", [False, True])
def test_a_map_is_one_function_of_position_on_any_grid(bundled, flipped):
    latitude, longitude = [-72, -66, -50], np.arange(20, 360, 45)
    values = np.random.default_rng(1).random((3, 8))
    given = xr.DataArray(values, {"lat": latitude, "lon": longitude})
    process = deaths_by(given[::-1, ::-1].T if flipped else given)
    closed = RegularGridInterpolator((latitude, [*longitude, 380]), np.c_[values, values[:, 0]])
    for forcing in OCEAN, bundled:
        grid = forcing.grid
        places = np.clip(grid.cell_latitude, -72, -50), (grid.cell_longitude - 20) % 360 + 20
        np.testing.assert_allclose(rates(process, forcing), closed(places), atol=1e-5)


def test_beyond_its_coordinates_the_nearest_edge_holds():
    across_the_date_line = xr.DataArray([1.0, 3.0], {"longitude": [160, 200]})
    east = OCEAN.grid.cell_longitude % 360
    wanted = np.clip(1 + (east - 160) / 20, 1, 3)
    np.testing.assert_allclose(rates(deaths_by(across_the_date_line), OCEAN), wanted, 1e-5)
    table = deaths_by(xr.DataArray([1.0, 2.0, 6.0], {"year": [1990, 1991, 1995]}))
    found = [rates(table, OCEAN, year)[0] for year in (1, 1991, 1992, 2050)]
    np.testing.assert_allclose(found, [1, 2, 3, 6], 1e-5)


def test_a_process_sees_the_place_the_year_and_a_field_of_your_own(bundled):
    @kp.process(table=kp.parameter(np.array([1.0, 2.0]), "1", 0, 5, "By year"))
    def everything(cell, p):
        place = cell.latitude + cell.longitude / 1000
        return kp.Deaths(place + p.table[cell.year - 1990] * cell.recent("whales", 2))

    whales = field("sightings", "whales/km2", spacing=1, time=None, pattern=lambda _, x: x)
    whales[-1] = -999
    forcing, grid = kp.with_fields(bundled, whales=whales), bundled.grid
    laid = forcing.fields(52, ["whales"])["whales"]
    np.testing.assert_allclose(laid, grid.cell_longitude, atol=1e-3)
    with warnings.catch_warnings(action="error"):
        found = rates(everything, forcing, 1991)
    wanted = grid.cell_latitude + grid.cell_longitude / 1000 + 2 * laid
    np.testing.assert_allclose(found, wanted, 1e-5)
    assert "whales" in repr(forcing)


@pytest.mark.slow
def test_a_habitat_that_the_year_scales_is_as_if_scaled_by_a_number():
    def survivors(factor):
        scaled = kp.process()(lambda cell, p: kp.Habitat("adults", factor(cell)))
        model = kp.Model(OCEAN, SHORT_LIFE.replace(processes=[scaled]), years=1 / 52)
        return model.run().postlarval_density

    by_year = survivors(lambda cell: 0.6 * cell.year)
    np.testing.assert_allclose(by_year, survivors(lambda _: 0.6), 1e-4, 1e-20)


def test_a_field_that_is_misspelt_or_unread_is_named(bundled):
    with pytest.raises(kp.InputError, match="Did you mean 'temperature'"):
        kp.with_fields(bundled, temprature=1)
    with pytest.warns(UserWarning, match="field sst has no effect"):
        rates(predators, kp.with_fields(bundled, sst=1))


@pytest.mark.parametrize(
    "value, cause",
    [
        (1.0, r"shape, \(2, 3\), not \(\)"),
        (MAP + 9, "0 to 10 year-1"),
        (MAP.where(MAP.latitude < -60), "missing"),
        (np.ma.masked_greater(MAP.values, 1), "missing"),
        ([[1, 2, 3], [1, 2]], "even rows"),
        (MAP.assign_coords(latitude=[-70, -50]), "other coordinates"),
        (MAP.rename(latitude="y"), "axes y, longitude"),
        (MAP.drop_vars("latitude"), "with coordinates"),
        (MAP.assign_coords(longitude=[120, -120, 0]), "date line"),
    ],
)
def test_a_bad_array_is_refused(value, cause):
    with pytest.raises(kp.InputError, match=cause):
        P.replace(predation=value)


def test_arrays_compare_show_and_travel_like_numbers(tmp_path):
    changed = P.replace(predation=MAP.T / 3, draws={"predation": [MAP, 2 * MAP.values]})
    np.testing.assert_array_equal(changed.predation, MAP / 3)
    assert len({P, P.replace(weights=np.array([0.1, -0.2])), changed}) == 2
    assert "2 × 3 values from" in repr(changed) and len(repr(changed)) < 1500
    assert changed.named("a").replace(weights=[0, 0]).set_name == "a, with weights changed"
    with pytest.raises(kp.InputError, match="shape"):
        jax.jit(lambda x: P.replace(weights=x))(jnp.ones(3))

    kp.save_parameters(changed, file := tmp_path / "p.toml")
    kp.save_parameters(SHORT_LIFE, plain := tmp_path / "plain.toml")
    assert [tomllib.loads(x.read_text())["format_version"] for x in (plain, file)] == [1, 2]
    loaded = kp.load_parameters(file, processes=P.processes)
    assert loaded == changed == pickle.loads(pickle.dumps(changed))
    np.testing.assert_array_equal(loaded.drawn()[1].predation, 2 * MAP)
    moved = kp.process(
        predation=kp.parameter(MAP.assign_coords(latitude=[-70, -50]), "1", 0, 10, ""),
        weights=kp.parameter([0, 0], "1", -1, 1, ""),
    )(predators.function)
    with pytest.raises(kp.InputError, match="other coordinates"):
        kp.load_parameters(file, processes=[moved, year_classes])


def test_a_fit_takes_each_value_and_resumes(tmp_path):
    def loss(p):
        return jnp.sum((p.predation - 3) ** 2) / 2 + (p.ice_weight - 0.5) ** 2

    objective = kp.Objective(loss, P, {"predation": kp.Free(sd=1), "ice_weight": None})
    options = {"checkpoint": tmp_path / "fit.json", "tolerance": 1e-8}
    kp.minimise(objective, steps=2, **options)
    fit = kp.minimise(objective, resume=True, **options)
    assert fit.history == kp.minimise(objective, tolerance=1e-8).history
    # A normal prior about the start, as wide as the data's error, meets them half way.
    np.testing.assert_allclose(fit.parameters.predation, (MAP + 3) / 2, 1e-3)
    errors = kp.uncertainty(objective, fit.parameters).table.standard_error
    assert errors["predation[1, 2]"] == pytest.approx(0.5**0.5, 1e-2)
    with pytest.raises(kp.InputError, match="5,001 values are free"):
        kp.Objective(loss, kp.Parameters(processes=[deaths_by(np.ones(5001))]), "predation")


def log_total(values, model):
    return jnp.log(model.run(P.replace(values)).postlarval_biomass.sum())


@pytest.mark.slow
@pytest.mark.parametrize("run", [{"years": 2.5}, {"equilibrium": True}], ids=str)
def test_gradients_by_arrays_are_those_of_differences(run, monkeypatch, on_cpu):
    values = {name: getattr(P, name) for name in ("predation", "strength", "weights")}
    with jax.enable_x64():
        flat, unflatten = jax.flatten_util.ravel_pytree(values)
        model, total = kp.Model(OCEAN, P, **run), jax.jit(log_total)
        ends = [[total(unflatten(flat + h), model) for h in x * np.eye(11)] for x in (1e-4, -1e-4)]
        differences = np.subtract(*np.array(ends)) / 2e-4
    for kernel in "", "jax":
        monkeypatch.setenv("KRILLPODYM_KERNEL", kernel)
        jax.clear_caches()
        found = jax.jit(jax.grad(log_total))(values, kp.Model(OCEAN, P, **run))
        assert found["predation"].shape == MAP.shape
        found = jax.flatten_util.ravel_pytree(found)[0]
        np.testing.assert_allclose(found, differences, rtol=1e-3)
    jax.clear_caches()


@pytest.mark.slow
def test_an_objective_recovers_a_map():
    model = kp.Model(OCEAN, P, years=0.5)

    def loss(p, model, seen):
        return jnp.sum((jnp.log1p(model.run(p).postlarval_density) - seen) ** 2) * 1e3

    seen = jnp.log1p(model.run().postlarval_density)
    objective = kp.Objective(loss, P.replace(predation=np.ones((2, 3))), "predation", (model, seen))
    np.testing.assert_allclose(kp.minimise(objective).parameters.predation, MAP, rtol=0.01)


@pytest.mark.slow
def test_ensembles_and_elasticities_take_arrays():
    model = kp.Model(OCEAN, P, years=0.5)
    up, down = kp.ensemble(model, {"predation": [MAP * 1.05, MAP.values * 0.95]}) @ OCEAN.grid.area
    table = kp.elasticities(OCEAN, P, names=["predation"], years=0.5)
    assert table.Total["predation"] == pytest.approx(np.log(up / down) / 0.1, rel=0.1)


@pytest.mark.slow
def test_a_run_with_arrays_has_draws_resumes_and_is_compared(tmp_path):
    p, out = P.replace(draws={"predation": [MAP, 2 * MAP]}), tmp_path / "run"
    kp.simulate(OCEAN, p, years=0.75, out=out).close()
    with pytest.raises(kp.InputError, match="predation was 2 × 3 values") as refusal:
        kp.simulate(OCEAN, p.replace(predation=2 * MAP), years=1.5, out=out, resume=True)
    assert len(str(refusal.value)) < 400
    with kp.simulate(OCEAN, p, years=1.5, out=out, resume=True, draws=2) as run:
        doubled = kp.simulate(OCEAN, P.replace(predation=2 * MAP), years=1.5)
        whole = [kp.simulate(OCEAN, P, years=1.5).total_biomass, doubled.total_biomass]
        np.testing.assert_array_equal(run.total_biomass, whole[0])
        np.testing.assert_allclose(run.draw_total_biomass, whole, 1e-5)
        assert run.draw_parameters.sel(draw=2, parameter="predation[0, 1]") == 2 * MAP[0, 1]
        assert json.loads(run.attrs["parameters"])["predation"]["latitude"] == [-70, -55]
        assert (run.attrs["format_version"], doubled.attrs["format_version"]) == (2, 2)
    written = tomllib.loads((out / "run.toml").read_text())["parameters"]
    assert kp.Parameters(**written | {"processes": P.processes}).drawn() == p.drawn()
    kp.diff(out, doubled, out=tmp_path / "diff")
    assert "2 × 3 values" in next((tmp_path / "diff").glob("*.html")).read_text()


@pytest.mark.slow
def test_an_equilibrium_is_that_of_the_first_year_and_a_run_goes_on_from_it():
    steady = kp.simulate(OCEAN, P.replace(strength=[0.9] * 3), equilibrium=True, years=2)
    run = kp.simulate(OCEAN, P, equilibrium=True, years=2)
    np.testing.assert_allclose(run.total_number[:52], steady.total_number[:52], 1e-5)
    # In the second year's first week, 0.5 of 0.9 as many are born.
    lost = (steady.total_number - run.total_number)[52].sum()
    half = kp.simulate(OCEAN, P.replace(strength=[0.9, 0, 0]), equilibrium=True, years=2)
    born = (steady.total_number - half.total_number)[52].sum()
    assert lost / born == pytest.approx(0.4 / 0.9, rel=1e-3)


@pytest.mark.slow
def test_lethal_cells_sources_and_catch_limits_with_maps_and_years(tmp_path):
    heat = np.where(OCEAN.grid.cell_longitude < -60, 20, 1)  # a third of the sea is lethal
    ocean = RandomOcean(temperature=heat, temperature_deep=heat, ice_fraction=0)
    every_cell = kp.Model(ocean, P, years=2).run().postlarval_density
    mapped = ocean.grid.to_cells(kp.simulate(ocean, P, years=2).postlarval_density.values[-1])
    np.testing.assert_allclose(mapped, every_cell, rtol=1e-3, atol=1e-20)
    net = {"selection_length": 15, "selection_range": 3}
    found = kp.sources("48.1", OCEAN, P, years=2, later_years=0, **net)
    by_source = found.biomass_by_source.sum("spawning_region")
    np.testing.assert_allclose(by_source, found.present_biomass, rtol=1e-4)
    (catch := tmp_path / "catch.csv").write_text("region,month,catch\n48,4,1000\n")
    with pytest.raises(kp.InputError, match="year_classes reads the year"):
        kp.spatial_catch_limit(kp.Fishing(catch=catch, **net), (), OCEAN, P)
