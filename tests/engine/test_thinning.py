"""The paper's start in fewer cohorts, against the same run with all of them."""

import numpy as np
import pytest

import krillpodym_jax as kp
from krillpodym_jax.engine import thinning
from krillpodym_jax.run import results
from krillpodym_jax.run.files.restart import read_restart


def test_it_keeps_every_krill_and_thins_adults_alone():
    start = thinning.ThinnedStart(kp.Krillpodym(kp.Parameters(initial_density=2)), 87)
    numbers = np.asarray(start.start(1).amounts["numbers"][0])
    assert numbers.sum() == 2 * 291 and (numbers[:87] == 2).all()
    assert (numbers > 0).sum() == start.live_at_start().sum() == 131


def test_folding_keeps_every_krill_and_their_mean_age():
    paper, rng = (kp.Krillpodym(kp.Parameters()), 87), np.random.default_rng(0)
    first = np.flatnonzero(thinning.ThinnedStart(*paper).live_at_start()) + 104
    age = rng.permutation([*first[first < 290], 290, 40, 103, -1, -1])
    numbers = rng.random(len(age)) * (age >= 0)
    later, shares = thinning.FoldedStart(*paper).fold(age)
    folded = numbers @ shares
    assert shares.min() == 0 and (age >= 0).sum() - (later >= 0).sum() == 57
    assert not folded[later < 0].any() and (folded == numbers)[(age < 104) | (age > 190)].all()
    np.testing.assert_allclose([folded.sum(), folded @ later], [numbers.sum(), numbers @ age])


@pytest.mark.slow
def test_a_folded_run_is_within_a_thousandth_and_resumes_at_any_time(monkeypatch, tmp_path):
    def run(years, **options):
        with kp.simulate(kp.load_forcing(resolution=10), years=years, **options) as found:
            return found.total_biomass.values

    monkeypatch.setattr(results, "write_run_report", lambda *_: None)
    whole = run(6)
    monkeypatch.setattr(thinning, "LEAST_CELLS", 0)
    folded = run(6)
    np.testing.assert_allclose(folded, whole, rtol=1e-3)
    for years, least, most in ((1, 97, 144), (2, 97, 144), (2.5, 1, 96), (6, 1, 96)):
        np.testing.assert_array_equal(
            run(years, out=tmp_path, resume=True), folded[: int(52 * years)]
        )
        assert least <= (read_restart(tmp_path).state.surface.age >= 0).sum() <= most


@pytest.mark.slow
def test_the_atlas_is_thinned_and_within_a_thousandth(monkeypatch):
    def run():
        found = kp.simulate(kp.load_forcing(resolution=10), kp.load_parameters("atlas"), years=6)
        return found.total_biomass.values

    whole = run()
    monkeypatch.setattr(thinning, "LEAST_CELLS", 0)
    thin = run()
    assert (thin != whole).any()
    np.testing.assert_allclose(thin, whole, rtol=1e-3)


@pytest.mark.slow
def test_no_total_moves_by_a_thousandth_and_a_run_resumes_as_it_began(monkeypatch, tmp_path):
    def run(years, **options):
        found = kp.simulate(kp.load_forcing(resolution=10), years=years, **options)
        return found.total_biomass.values

    whole, _ = run(2), run(1, out=tmp_path)
    monkeypatch.setattr(thinning, "LEAST_CELLS", 0)
    thin = run(2)
    assert (thin != whole).any()
    np.testing.assert_allclose(thin, whole, rtol=1e-3)
    np.testing.assert_array_equal(run(2, out=tmp_path, resume=True), whole)
    assert (read_restart(tmp_path).state.surface.age >= 0).sum() > 200
