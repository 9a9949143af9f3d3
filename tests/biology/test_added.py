"""Our own processes against their equations."""

import numpy as np
import pytest
from biology.test_processes import OCEAN, reacted
from small_model import SHORT_LIFE

OFFSHORE = np.log(np.maximum(OCEAN.depth, 500) / 500)
LATE, POSTLARVAE = slice(8, 12), slice(12, None)


@pytest.fixture(scope="module")
def plain():
    return reacted(SHORT_LIFE)


def assert_more_deaths(left, plain, classes, rate):
    expected = plain.copy()
    expected[:, classes] *= np.exp(-rate / 52)[:, None]
    np.testing.assert_allclose(left, expected, rtol=1e-5)


def test_depth_raises_spawning_and_kills_late_larvae(plain):
    p = SHORT_LIFE.replace(processes=["depth"], offshore_spawning=1.5, offshore_deaths=4)
    left, born, _ = reacted(p)
    assert_more_deaths(left, plain[0], LATE, 4 * OFFSHORE)
    np.testing.assert_allclose(born, plain[1] * (np.exp(OFFSHORE) / 8) ** 1.5, rtol=1e-5)


def test_crowding_kills_postlarvae_by_their_density(plain):
    p = SHORT_LIFE.replace(processes=["crowding"], crowding_deaths=2, crowding_density=7)
    rate = 2 * np.log1p(plain[0][:, POSTLARVAE].sum(axis=1) / 7)
    assert_more_deaths(reacted(p)[0], plain[0], POSTLARVAE, rate)


def test_food_kills_postlarvae_by_the_years_chlorophyll(plain):
    p = SHORT_LIFE.replace(processes=["food"], hunger_deaths=3, hunger_chlorophyll=0.5)
    rate = 3 / (1 + (OCEAN.data["chlorophyll"].mean(axis=0) / 0.5) ** 2)
    assert_more_deaths(reacted(p)[0], plain[0], POSTLARVAE, rate)


def test_shelter_kills_postlarvae_in_deep_water_with_little_ice(plain):
    p = SHORT_LIFE.replace(processes=["shelter"], exposed_deaths=20, sheltering_ice=0.2)
    rate = 20 * np.exp(OFFSHORE - OCEAN.data["ice_fraction"].mean(axis=0) / 0.2) / 8
    assert_more_deaths(reacted(p)[0], plain[0], POSTLARVAE, rate)
