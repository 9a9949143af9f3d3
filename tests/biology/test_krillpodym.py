"""KRILLPODYM's equations against values worked out from the paper."""

import jax.numpy as jnp
import numpy as np
import pytest

from krillpodym_jax import STAGES, Krillpodym, Parameters
from krillpodym_jax.biology.habitats import habitat
from krillpodym_jax.biology.life_history import habitat_multiplier
from krillpodym_jax.core.clock import season_share
from krillpodym_jax.engine.slots import live_classes, slots_by_year

P = Parameters()


def score(name, p=P, **ocean):
    return float(habitat(name, {key: jnp.array([float(x)]) for key, x in ocean.items()}, p)[0])


def test_length_after_each_summer():
    lengths = P.length(jnp.arange(6) + 0.6, P)
    np.testing.assert_allclose(lengths, [21.7, 35.6, 44.4, 50.1, 53.7, 56.0], atol=0.05)


def test_a_50_mm_krill_weighs_about_a_gram():
    assert P.weight(jnp.array(50.0), P) == pytest.approx(0.9547, rel=1e-3)


def test_mortality_at_one_year_and_at_its_least():
    ages = jnp.asarray(P.class_ages)
    yearly = 52 * P.mortality(ages, P)
    assert 52 * P.mortality(jnp.array(1.0), P) == pytest.approx(1.09, abs=0.005)
    assert yearly.min() == pytest.approx(0.562, abs=0.0005)
    assert ages[yearly.argmin()] == pytest.approx(2.8, abs=0.02)
    assert np.isfinite(yearly).all()


def test_habitat_multiplier():
    multiplier = habitat_multiplier(jnp.array([1, 0.5, 0]), P)
    np.testing.assert_allclose(multiplier, [1.01, 10.03, 8104], rtol=5e-4)


def test_stages_by_class():
    assert dict(zip(STAGES, np.bincount(P.class_stages), strict=True)) == {
        "young_larvae": 4, "free_larvae": 14, "late_larvae": 17, "juveniles": 52, "adults": 204,
    }  # fmt: skip


@pytest.mark.parametrize(
    "temperature, chlorophyll, ice, young, free, late, older",
    [
        (3.0, 0.5, 0.0, 1, 1, 1, 1),
        (3.01, 0.5, 0.0, 0, 0.5, 0.5, 0.5),
        (5.0, 0.5, 0.0, 0, 0.5, 0.5, 0.5),
        (5.01, 9.0, 0.0, 0, 0, 0, 0),
        (0.0, 0.49, 0.0, 1, 0.5, 1, 1),
        (0.0, 0.2, 0.14, 1, 0.5, 1, 1),
        (0.0, 0.19, 0.14, 1, 0.5, 0.5, 1),
        (0.0, 0.0, 0.15, 1, 0.5, 1, 1),
        (0.0, 2.0, 0.39, 1, 1, 1, 1),
        (0.0, 2.0, 0.4, 1, 0.5, 1, 1),
        (4.0, 0.0, 0.0, 0, 0.5, 0.5, 0.5),
    ],
)
def test_stage_habitats_at_their_thresholds(
    temperature, chlorophyll, ice, young, free, late, older
):
    ocean = {"temperature": temperature, "temperature_deep": temperature}
    ocean |= {"chlorophyll": chlorophyll, "ice_fraction": ice}
    assert [score(stage, **ocean) for stage in STAGES] == [young, free, late, older, older]


def test_a_soft_threshold_is_a_logistic_step():
    soft = P.replace(temperature_softness=0.2)
    assert score("young_larvae", soft, temperature_deep=3) == 0.5
    assert score("young_larvae", soft, temperature_deep=3.2) == pytest.approx(1 / (1 + np.e))


def test_spawning_habitat():
    halves = {"recent_temperature": 3.03, "recent_production": 12.011 * 196.3**0.5}
    assert score("spawning", **halves) == pytest.approx(0.25)
    for micronekton in (0, 0.5, 0.92):
        assert score("spawning", **halves, micronekton=micronekton) == pytest.approx(0.25)
    printed_form = np.exp(4.59 - 2.16**2 / 2 - (np.log(10) - 4.59) ** 2 / (2 * 2.16**2)) / 10
    assert score("spawning", **halves, micronekton=10) == pytest.approx(printed_form / 4, rel=1e-5)


def test_the_season_is_ninety_days_over_fourteen_steps():
    shares = np.array([season_share(step, 335, 59) for step in range(52)])
    assert np.flatnonzero(shares).tolist() == [*range(9), *range(47, 52)]
    assert shares.sum() * 365 / 52 == pytest.approx(90)


def test_under_a_third_of_the_classes_are_stepped_once_the_first_cohorts_have_gone():
    assert live_classes(Krillpodym(P), 52, 624)[-52:].sum(axis=1).max() == 84
    assert slots_by_year(Krillpodym(P), 52, 624)[6:] == [96] * 6
