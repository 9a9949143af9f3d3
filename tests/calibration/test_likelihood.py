from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

from krillpodym_jax import Grid, InputError
from krillpodym_jax.calibration.data import Data, HaulBlocks
from krillpodym_jax.calibration.likelihood import (
    Evidence,
    HaulParameters,
    draw_hauls,
    drawn_level_error,
    log_likelihoods,
)
from krillpodym_jax.calibration.losses.joint import Joint, NetLoss
from krillpodym_jax.calibration.losses.misfit import Misfit
from krillpodym_jax.calibration.posterior_summary import design_effect
from krillpodym_jax.calibration.validation import (
    ALL,
    IN_SAMPLE,
    LogLinear,
    cross_validate,
    split_sectors,
)
from krillpodym_jax.surveys.hauls import Hauls, place_hauls
from krillpodym_jax.surveys.score import score_blocks

GRID = Grid.circumpolar(2.0)
EVEN = dict.fromkeys(["density", "biomass"], np.ones(GRID.n_cells))
SLOPE = (GRID.cell_latitude[:, None] + 60) / 10
DENSITY = 20 * np.exp(-SLOPE[:, 0])
# Three hundred blocks, each with a net of one size, so that all tests share one compilation.
CELLS = np.random.default_rng(0).choice(GRID.n_cells, 300, replace=False)
MOUTHS = np.exp([-1.5, 0, 0.7])[np.arange(300) % 3] * 4


def gathered(counts=12, density=0.0, longitude=None):
    cell, mouth = np.repeat(CELLS, counts), np.repeat(MOUTHS, counts)
    longitude = GRID.cell_longitude[cell] if longitude is None else longitude
    blank = np.zeros(len(cell))
    hauls = Hauls(GRID.cell_latitude[cell], longitude, blank + density, blank, mouth, blank)
    return HaulBlocks.gather(place_hauls(hauls, GRID), GRID)


def drawn(p, seed, counts=12):
    empty = gathered(counts)
    random = np.random.default_rng(seed)
    return gathered(counts, draw_hauls(empty.sampling @ DENSITY, empty, p, random))


def test_matches_gauss_hermite_and_adaptive_quadrature_of_scipys_densities():
    p = HaulParameters(
        catchability=0.7, block_mean=1.3, block_spread=1.2, season_spread=0.9, haul_spread=1.8
    )
    hauls = drawn(p, 1, np.resize([1, 3, 40, 400], 300)).placed.hauls
    season = np.resize([1990, np.nan, 1990, 2001], len(hauls))
    mouth = hauls.mouth_area * np.resize([1, 1, np.exp(0.5)], len(hauls))
    hauls = replace(hauls, season=season, mouth_area=mouth)
    blocks = HaulBlocks.gather(place_hauls(hauls, GRID), GRID)
    modelled, season = blocks.sampling @ DENSITY, np.nan_to_num(season)
    with jax.enable_x64():
        ours = np.asarray(jax.jit(log_likelihoods)(p, modelled, Evidence.of(blocks)))
    points, weights = special.roots_hermitenorm(120)

    def visit(chosen, lasting):
        """Its log-likelihood at each lasting ln density, and the integral over its own."""
        y, area = hauls.density[chosen], mouth[chosen]

        def given(t):
            full = -np.expm1(-2 / (1 + 5 * np.exp(-t)) * (area / 4) ** 0.5)
            caught = stats.lognorm.logpdf(y[y > 0], 1.8, scale=np.exp(t - 1.62) / full[y > 0])
            return caught.sum() + np.log(np.where(y > 0, full, 1 - full)).sum()

        peak = optimize.minimize_scalar(lambda t: -given(t), bounds=(-20, 12))
        integral, _ = integrate.quad_vec(
            lambda t: np.exp(given(t) + peak.fun) * stats.norm.pdf(t, lasting - 0.405, 0.9),
            *(-20, 12),
            epsrel=1e-5,
            points=peak.x + np.array([-0.5, 0, 0.5]),
        )
        return np.log(integral + 1e-300) - peak.fun

    chosen = [np.argmax(blocks.n_hauls == n) for n in (1, 3, 40, 400)]
    for block in [*chosen, np.argmax(blocks.observed == 0)]:
        lasting = np.log(1.3 * (0.7 * modelled[block] + 0.1)) - 1.2**2 / 2 + 1.2 * points
        here = blocks.of_haul == block
        visits = sum(visit(here & (season == s), lasting) for s in set(season[here]))
        expected = special.logsumexp(visits, b=weights / weights.sum())
        assert ours[block] == pytest.approx(expected, abs=1e-3)


def test_tells_lasting_differences_from_those_between_seasons():
    hauls = gathered(24).placed.hauls
    hauls = replace(hauls, season=np.resize(np.arange(6.0), len(hauls)))
    empty = HaulBlocks.gather(place_hauls(hauls, GRID), GRID)
    truth, modelled = HaulParameters(block_spread=0.7, season_spread=1.4), empty.sampling @ DENSITY
    hauls = replace(hauls, density=draw_hauls(modelled, empty, truth, np.random.default_rng(8)))
    found = Misfit(HaulBlocks.gather(place_hauls(hauls, GRID), GRID)).assess(modelled).parameters
    assert (found.block_spread, found.season_spread) == pytest.approx((0.7, 1.4), abs=0.15)


def test_recovers_how_zeros_depend_on_the_net():
    truth = HaulParameters(haul_spread=1.3, encounters=1.2, half_density=3, mouth_exponent=0.9)
    blocks = drawn(truth, 2, 30)
    found = Misfit(blocks).assess(blocks.sampling @ DENSITY).parameters
    for name in ("haul_spread", "encounters", "mouth_exponent", "half_density"):
        assert getattr(found, name) == pytest.approx(getattr(truth, name), rel=0.12)


@pytest.mark.parametrize("noise", ["lognormal hauls", "skewed blocks", "small nets miss swarms"])
def test_the_level_is_the_hauls_mean_whatever_their_distribution(noise):
    random, true = np.random.default_rng(3), np.repeat(DENSITY[CELLS], 12)
    caught = np.repeat(MOUTHS / (MOUTHS + 8), 12)
    factor = {
        "lognormal hauls": random.lognormal(-2, 2, len(true)),
        "skewed blocks": np.repeat(random.gamma(0.4, 2.5, 300), 12) * random.gamma(1, 1, len(true)),
        "small nets miss swarms": random.poisson(caught) / caught,
    }[noise]
    blocks = gathered(12, true * factor)
    level = LogLinear(dict.fromkeys(EVEN, DENSITY), SLOPE[:, :0])
    fitted = level.fitted(Joint(blocks, {"nets": Misfit(blocks)}))["density"]
    assert (blocks.sampling @ fitted).mean() == pytest.approx(blocks.observed.mean(), 0.03)
    assert fitted[0] == pytest.approx(DENSITY[0], rel=0.25)


def test_a_heavily_sampled_block_counts_little_more_than_any_other():
    def pull(count):
        counts = np.append(count, np.full(299, 50))
        density = drawn(HaulParameters(), 4, counts).placed.hauls.density
        density[:count] = np.resize([0, 100, 900, 3000], count) * DENSITY[CELLS[0]] / 20
        blocks = gathered(counts, density)
        return Misfit(blocks).residuals(blocks.sampling @ DENSITY)[blocks.of_haul[0]]

    assert pull(5000) == pytest.approx(pull(50), rel=0.2)


@pytest.mark.slow
def test_curvature_matches_differences_of_the_profiled_misfit():
    blocks = drawn(HaulParameters(), 5)
    misfit, terms = Misfit(blocks), blocks.sampling @ np.column_stack([SLOPE * 0 + 1, SLOPE])

    def gradient(x):
        modelled = np.exp(terms @ x)
        return misfit.assess(modelled).slopes * modelled @ terms

    best = optimize.root(gradient, [3, -1], method="broyden1", options={"fatol": 0.02}).x
    differences = [(gradient(best + h) - gradient(best - h)) / 0.04 for h in np.eye(2) * 0.02]
    modelled = np.exp(terms @ best)
    ours = misfit.profile(misfit.information(modelled, terms * modelled[:, None]))
    np.testing.assert_allclose(ours, differences, rtol=0.1, atol=2)


def test_the_error_of_the_level_is_the_exact_one_of_log_normal_factors():
    spreads = {"block_spread": 0.4, "season_spread": 0.3, "haul_spread": 0.8}
    p = HaulParameters(**spreads, encounters=1000, half_density=1e-4, background=1e-4)
    blocks = gathered()
    modelled = blocks.sampling @ DENSITY
    variance = np.exp(0.4**2 + 0.3**2) * (1 + np.expm1(0.8**2) / 12) - 1
    exact = np.sqrt(variance * modelled @ modelled) / modelled.sum()
    assert drawn_level_error(modelled, blocks, p) == pytest.approx(exact, rel=0.2)


def test_hauls_that_happen_to_agree_do_not_pin_the_level():
    blocks = drawn(HaulParameters(), 8)
    modelled = blocks.sampling @ DENSITY
    modelled *= blocks.observed.sum() / modelled.sum()
    misfit = Misfit(blocks).with_level_error(2.0)
    # The free mean of the blocks' factor takes up the rest, but for its prior of ×/÷ 30.
    on_level = misfit.profile(misfit.information(modelled, modelled[:, None])).item()
    assert on_level == pytest.approx(1 / 2.0**2 + 1 / np.log(30) ** 2, rel=0.4)


def test_errors_widen_only_if_neighbours_err_alike():
    blocks, random = gathered(), np.random.default_rng(6)
    assert design_effect(random.normal(size=300), blocks) < 1.3
    assert design_effect(np.sin(np.radians(blocks.longitude)), blocks) > 2.5


@pytest.mark.slow
@pytest.mark.parametrize("loss", [Misfit, lambda blocks: NetLoss(blocks, 1.0)])
def test_a_held_out_sector_has_no_say_in_its_own_prediction(loss):
    blocks = drawn(HaulParameters(), 7)
    sectors, hauls = split_sectors(blocks, 2), blocks.placed.hauls

    def skill(density):
        changed = gathered(12, density)
        models = {"constant": LogLinear(EVEN, SLOPE[:, :0]), "slope": LogLinear(EVEN, SLOPE)}
        fits = {name: model.fitted for name, model in models.items()}
        scored = score_blocks(replace(hauls, density=density), GRID)
        data = Data(GRID, changed, scored, None, None, {})
        return cross_validate(fits, sectors, data, Joint(changed, {"nets": loss(changed)}))

    before = skill(hauls.density)
    after = skill(hauls.density * np.where(sectors[0].holds(hauls.longitude), 10, 1))
    ratios = after.ratio.xs("slope", level="model") / before.ratio.xs("slope", level="model")
    assert ratios.iloc[:2].tolist() == pytest.approx([0.1, 10], rel=0.1)
    assert before.gain[ALL, "slope"] > 3 * before.gain_error[ALL, "slope"] > 0
    assert before.score[IN_SAMPLE, "slope"] > 0.5
    assert np.isnan(before.score[ALL, "constant"])


@pytest.mark.parametrize("span", [(-180, 180), (160, 210), (-70, -40)])
@pytest.mark.parametrize("count", [2, 5])
def test_sectors_share_out_all_blocks(span, count):
    blocks = gathered(1, longitude=(np.linspace(*span, 300) + 180) % 360 - 180)
    inside = np.array([sector.holds(blocks.longitude) for sector in split_sectors(blocks, count)])
    assert len(inside) == count
    assert (inside.sum(axis=0) == 1).all()
    assert inside.sum(axis=1).min() > 0.6 * len(blocks) / count


@pytest.mark.parametrize("count", [-1, 1, 4, 10**12])
def test_impossible_sectors_are_refused(count):
    with pytest.raises(InputError, match="cannot be split"):
        split_sectors(gathered(1, longitude=np.linspace(1, 5, 300)), count)
