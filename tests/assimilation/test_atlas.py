"""The shipped set says what its page says."""

from pathlib import Path

import numpy as np
import pytest

import krillpodym_jax as kp
from krillpodym_jax.assimilation.record import prior_of, unseen
from krillpodym_jax.surveys.reading import Surveys


@pytest.fixture(scope="module")
def atlas():
    return kp.load_parameters("atlas")


def test_it_is_small_and_can_be_updated(atlas):
    assert (Path(kp.__file__).parent / "biology/sets/atlas.toml").stat().st_size < 2_000_000
    assert len(atlas.draws["spawning_correction"]) == 60 and len(prior_of(atlas).constraints) > 50
    assert atlas.replace(processes=[]) == kp.load_parameters("surveys")


def test_it_knows_south_georgias_cruises_as_transects_too(atlas, test_data):
    cruises = kp.read_acoustic(test_data / "acoustic/south_georgia_wcb_acoustic_500m.csv")
    new, (warning,) = unseen(Surveys(acoustic=cruises), atlas.assimilated)
    assert set(new.acoustic.estimates.season) == {2020} and "already seen 42" in warning


@pytest.mark.slow
def test_its_total_and_its_score(atlas, test_data):
    run = kp.simulate(kp.load_forcing(resolution=1), atlas, equilibrium=True)
    assert kp.headline_figures(run)["postlarval_total"] == pytest.approx(272, rel=0.01)
    score = kp.compare(run, test_data / "krillbase/krillbase.csv").score
    assert np.round(score, 2) == 0.69
