import jax.numpy as jnp
import numpy as np
import pytest
from small_model import SHORT_LIFE, RandomOcean

import krillpodym_jax as kp
from krillpodym_jax.biology.year_classes import AXES, missed_year_classes

PLAIN = SHORT_LIFE.replace(processes=["year_classes"])


def with_strength(season, value):
    strength = np.zeros_like(PLAIN.year_class_strength)
    strength[AXES["season"] == season] = value
    return PLAIN.replace(year_class_strength=strength)


def newborn(biology, state, record):
    return state.total("numbers", jnp.eye(40)[0]).sum()


def in_1990():
    ocean = RandomOcean()
    ocean.first_step = 1990 * 52
    return ocean


@pytest.mark.slow
def test_a_december_belongs_to_the_year_class_of_the_next_january():
    model = kp.Model(in_1990(), PLAIN, years=2, reverse_mode=False)
    usual, strong = (
        model.run(p, observe=newborn).observed for p in (PLAIN, with_strength(1991, 1))
    )
    ratio = np.asarray(strong / usual)
    np.testing.assert_allclose(ratio[:8], 1, rtol=1e-5)
    np.testing.assert_allclose(ratio[48:60], np.e, rtol=1e-5)


@pytest.mark.slow
def test_an_equilibrium_is_that_of_the_average_year():
    model = kp.Model(in_1990(), PLAIN.replace(mortality_scale=0.1), equilibrium=True)
    sets = PLAIN, with_strength(1990, 2), with_strength(1991, 2)
    usual, *others = (model.settle(p.replace(mortality_scale=0.1)).weekly for p in sets)
    assert usual.sum() > 0
    for other in others:
        np.testing.assert_array_equal(other, usual)


def test_a_run_that_misses_the_year_classes_is_told_so():
    assert "--start 1991-01-01" in missed_year_classes(with_strength(1991, 1), range(52, 104))
    assert not missed_year_classes(with_strength(1991, 1), range(1990 * 52, 1992 * 52))
    assert not missed_year_classes(PLAIN, range(52, 104))
