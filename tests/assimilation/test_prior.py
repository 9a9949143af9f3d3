"""The maps, their prior and the record of a set, none of which needs a run."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import krillpodym_jax as kp
from krillpodym_jax.assimilation.prior import MAPS, Prior, interpolation, places_of
from krillpodym_jax.assimilation.record import prior_of, record_of, unseen
from krillpodym_jax.biology.corrections import BROAD, SHELF, corrections
from krillpodym_jax.calibration.kriging import matern
from krillpodym_jax.solve.ocean import OceanReader
from krillpodym_jax.surveys.reading import Surveys

PRIOR = Prior(np.array([1.0, 0.5, 0.8, 0.4, 0.3]), np.array([700.0, 300, 150]))
PLAIN = kp.Parameters(processes=["corrections"])


def slopes_of(prior, name, knot):
    """Of one knot's value, by the controls."""
    by_map = {n: np.zeros(spec.shape) for n, spec in corrections.specs.items()}
    by_map[name].flat[knot] = 1
    return prior.narrowed(prior.pulled_back(by_map))


def test_the_maps_scale_spawning_and_mortality_as_in_numpy():
    forcing, random = kp.load_forcing(resolution=8), np.random.default_rng(0)
    maps = PRIOR.maps(random.normal(size=PRIOR.count))
    plain, changed = (kp.Krillpodym(p) for p in (kp.Parameters(), PLAIN.replace(maps)))
    before, after = (
        x.conditions(jax.device_put(OceanReader(forcing, x, 0).fields(0)), jnp.int32(0))
        for x in (plain, changed)
    )
    spawning, deaths, shelf_spawning, shelf_deaths = (
        interpolation(corrections.specs[name].axes, forcing.grid) @ maps[name].ravel()
        for name in MAPS
    )
    factor = np.exp(spawning + shelf_spawning)
    np.testing.assert_allclose(after.spawning, before.spawning * factor, rtol=1e-3, atol=1e-20)
    ratio = np.asarray(after.multiplier / before.multiplier)
    np.testing.assert_allclose(ratio[:3], 1, rtol=1e-5)
    np.testing.assert_allclose(ratio[3:], [(1 + np.exp(deaths + shelf_deaths)) / 2] * 2, rtol=1e-3)


def test_the_priors_covariance_is_materns():
    knots = [400, 401, 463]
    slopes = np.array([slopes_of(PRIOR, "spawning_correction", knot) for knot in knots])
    places = places_of(BROAD)[:, knots]
    np.testing.assert_allclose(
        slopes @ slopes.T, matern(places, places, 700, 300) + 0.09, atol=1e-5
    )


def test_only_the_shelves_have_fine_corrections():
    def variance(latitude, longitude):
        (knot,) = np.flatnonzero(([latitude, longitude] == places_of(SHELF).T).all(axis=1))
        return np.sum(slopes_of(PRIOR, "shelf_spawning_correction", knot) ** 2)

    islands = [(-54, -38), (-61, -46), (-62, -60), (-58, -26)]
    assert [variance(*place) for place in islands] == pytest.approx([0.64] * 4, rel=1e-3)
    assert variance(-67, -36) == variance(-58, -120) == 0


def test_constraints_narrow_the_prior_as_kalman_says_and_its_adjoint_is_exact():
    random, name = np.random.default_rng(1), "mortality_correction"
    seen, near = (slopes_of(PRIOR, name, knot) for knot in (400, 401))
    later = replace(PRIOR, constraints=np.array([seen, seen]) / 0.3)  # twice, with an error of 0.3
    expected = near @ near - (near @ seen) ** 2 / (seen @ seen + 0.09 / 2)
    assert np.sum(slopes_of(later, name, 401) ** 2) == pytest.approx(expected)
    controls = random.normal(size=later.count)
    for name, knot in zip(MAPS, (5, 400, *np.flatnonzero(PRIOR.nearness)[[3, 500]]), strict=True):
        value = later.maps(controls)[name].flat[knot]
        assert value == pytest.approx(slopes_of(later, name, knot) @ controls)


def hauls_at(longitude):
    ones = np.ones(len(longitude))
    return kp.Hauls(-60 * ones, longitude, ones, 2001 * ones, ones, np.full(len(ones), ""))


@pytest.fixture(scope="module")
def fitted():
    random = np.random.default_rng(2)
    prior = replace(PRIOR, constraints=random.normal(size=(5, PRIOR.count)).round(3))
    record = record_of(prior, Surveys(hauls_at(np.arange(-20.0, 0)), None, None), {})
    drawn = [PRIOR.maps(random.normal(size=PRIOR.count)) for _ in range(3)]
    draws = {name: [maps[name].round(2) for maps in drawn] for name in MAPS}
    return PLAIN.replace(draws=draws, assimilated=record)


def test_a_saved_set_comes_back_whole(fitted, tmp_path):
    kp.save_parameters(fitted, tmp_path / "set.toml")
    again = kp.load_parameters(tmp_path / "set.toml")
    assert (tmp_path / "set.toml").read_text("utf-8").startswith("format_version = 3")
    assert again == fitted and again.drawn() == fitted.drawn()
    np.testing.assert_equal(again.assimilated, fitted.assimilated)
    assert not again.replace(processes=[]).assimilated


def test_hauls_that_a_set_has_seen_are_left_out_with_a_warning(fitted):
    longitudes = np.arange(350.0, 365)  # ten of them are its own, counted the other way round
    new, (warning,) = unseen(Surveys(hauls_at(longitudes)), fitted.assimilated)
    assert new.hauls.longitude.tolist() == [360, 361, 362, 363, 364]
    assert "already seen 10 of these 15 net hauls" in warning


@pytest.mark.parametrize(
    "change", [{"sizes": [1.0]}, {"constraints": [[1.0]]}, {"ranges": [0, 1, 1]}, {"acoustic": [1]}]
)
def test_a_damaged_record_is_refused(fitted, change):
    with pytest.raises(kp.InputError, match=r"\[assimilated\]"):
        prior_of(fitted.replace(assimilated={**fitted.assimilated, **change}))


@pytest.mark.parametrize(
    "arguments, message",
    [
        ([], "Give surveys to take in"),
        (["--draws", 101, "--acoustic", "mine.csv"], "from 0 to 100"),
        (["--sectors", 5, "--acoustic", "mine.csv"], "--sectors holds out net hauls"),
        (["--draws", 0, "--seed", 1], "--seed has no effect"),
        (["--net", "RMT8"], "screen the hauls of --krillbase"),
        (["--resume"], "no checkpoint.json"),
    ],
)
def test_mistakes_are_refused_at_once(cli, tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.csv").write_text("latitude,longitude,date,density\n-62,20,2030-01-15,5")
    status, _, error = cli("assimilate", "--resolution", 8, "--out", tmp_path / "a", *arguments)
    assert status == 2 and message in error
    assert not list(tmp_path.glob("a/*"))
