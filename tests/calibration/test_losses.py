"""The losses of nets, acoustics and lengths, on plain arrays."""

import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import krillpodym_jax as kp
from krillpodym_jax.calibration.choices import KEPT, choose, kept_values, with_processes
from krillpodym_jax.calibration.data import Data
from krillpodym_jax.calibration.fitting import joint_loss
from krillpodym_jax.calibration.losses.joint import AcousticLoss, NetLoss
from krillpodym_jax.calibration.validation import Sector, deal_stripes, without

TWIN = runpy.run_path(str(Path(__file__).parents[2] / "experiments" / "twin.py"))
GRID = kp.Grid.circumpolar(4.0)
DENSITY = 30 * np.exp(-(GRID.cell_latitude + 62) / 5)
MILD = kp.HaulParameters(block_spread=0.3, season_spread=0.3, haul_spread=0.5, encounters=20)


@pytest.fixture(scope="module")
def data():
    random = np.random.default_rng(0)
    hauls = TWIN["made_up_hauls"](GRID, DENSITY, random, 3000)
    lengths = TWIN["made_up_lengths"](hauls, random)
    return Data.place(GRID, hauls, TWIN["made_up_acoustics"](), lengths, 1, 50.0)


@pytest.fixture(scope="module")
def joint(data):
    return joint_loss(data, choose(kp.Parameters()), "log")


def predictions(data, seed):
    random = np.random.default_rng(seed)
    return {
        "density": DENSITY * random.lognormal(0, 0.3, GRID.n_cells),
        "acoustic": random.lognormal(3, 0.5, len(data.acoustic)),
        "lengths": random.normal(42, 3, len(data.lengths)),
        "mortality": np.array([1.1]),
        "resilience": np.array([5.0]),
    }


def test_every_slope_matches_differences(data, joint):
    seen, change = predictions(data, 1), predictions(data, 2)
    assert set(joint.terms) == {"nets", "acoustic", "lengths", "mortality", "resilience"}
    for name, slope in joint.assess(seen)[1].items():
        ends = [
            joint.assess(seen | {name: seen[name] + h * change[name]})[0] for h in (1e-5, -1e-5)
        ]
        assert slope @ change[name] == pytest.approx(np.subtract(*ends) / 2e-5, rel=1e-3, abs=1e-3)


def test_the_nets_loss_is_its_equation_at_the_best_catchability(data):
    blocks, loss = data.blocks, NetLoss(data.blocks, 1.0)
    modelled, n, floor = blocks.sampling @ DENSITY, blocks.n_hauls, blocks.observed.mean() / 30

    def by_hand(own):
        usual = np.log(floor + np.exp(own[0]) * modelled)
        squares = n / (n + 5) * (usual - np.log(floor + blocks.observed)) ** 2
        count = len(n) + 5
        fit = count / 2 * np.log((squares.sum() / 0.7**2 + 5) / count) / 2
        return fit + (own[0] / np.log(10)) ** 2 / 2

    best = optimize.minimize(by_hand, [0], method="Nelder-Mead", tol=1e-8)
    value, _, own = loss.assess(modelled)
    np.testing.assert_allclose([value, *own.values], [best.fun, *best.x], atol=1e-4)


@pytest.mark.parametrize("scatter, power", [(MILD, 1), (TWIN["SCATTER"], 0.78)])
def test_hauls_give_the_true_pattern_and_patchy_ones_flatten_it_as_documented(scatter, power):
    logs, powers = np.log(DENSITY / 30), []
    for seed in range(4):
        hauls = TWIN["made_up_hauls"](GRID, DENSITY, np.random.default_rng(seed), 10_000, scatter)
        loss = NetLoss(Data.place(GRID, hauls, None, None, 1, 50.0).blocks, 1.0)

        def misfit(power, loss=loss):
            return loss.assess(loss.units @ (30 * np.exp(power * logs))).value

        powers.append(optimize.minimize_scalar(misfit, bounds=(0.3, 2)).x)
    assert np.mean(powers) == pytest.approx(power, abs=0.08)


def test_nets_say_almost_nothing_of_the_level(data):
    loss, modelled = NetLoss(data.blocks, 1.0), data.blocks.sampling @ DENSITY
    assert loss.gauss_newton(modelled, modelled[:, None]).item() == pytest.approx(
        np.log(10) ** -2, rel=0.02
    )


def strata_loss(seasons, strata, density=30.0):
    surveys = TWIN["made_up_acoustics"]()
    shapes = surveys.strata | {"again": surveys.strata["elephant"]}
    table = pd.DataFrame({"stratum": strata, "season": seasons, "density": density})
    table = table.assign(months=[(1,)] * len(table), cv=0.3, area=1.0, line=0, large=False)
    return AcousticLoss(replace(surveys, estimates=table, strata=shapes))


def level_variance(loss):
    """Less the part that all small strata share."""
    return 1 / loss.gauss_newton(loss.known, loss.known[:, None]).item() - 0.7**2


def test_one_survey_has_its_cv_and_the_other_two_variances():
    expected = np.log(1 + 0.3**2 + 0.9**2) + 0.5**2
    assert level_variance(strata_loss([2000], "elephant")) == pytest.approx(expected, rel=0.01)


def test_overlapping_strata_are_not_independent_and_repeats_leave_the_lasting_error():
    one = level_variance(strata_loss([2000], "elephant"))
    apart = level_variance(strata_loss([2000, 2000], ["elephant", "georgia"]))
    overlapping = level_variance(strata_loss([2000, 2000], ["elephant", "again"]))
    assert apart == pytest.approx(one / 2, rel=0.01)
    assert 0.95 * one < overlapping < one
    assert level_variance(strata_loss(range(500), "elephant")) == pytest.approx(0.25, rel=0.02)


def test_a_stratum_counts_at_its_plain_mean_and_tells_the_variance_between_years():
    density = np.random.default_rng(3).gamma(2, 20, 2000)
    density[0] = 0
    loss = strata_loss(range(2000), "elephant", density)
    assert loss.known.item() == pytest.approx(density.mean(), rel=1e-3)
    assert loss.between_years == pytest.approx(np.sqrt(1 / 2 - 0.3**2), rel=0.06)


def test_no_survey_in_a_fold_has_a_say(data, joint):
    fold, seen = Sector(-80, -50), predictions(data, 4)
    trained = without(joint, data, fold)
    kept = np.array(joint.acoustic.names)[trained.acoustic.counted > 0]
    assert set(kept) == {"east", "orkney", "georgia"} | ({"scotia"} & set(kept))
    slopes = trained.assess(seen)[1]
    inside = Sector(-78, -52)  # a cell may reach into a block beyond the fold's edge
    assert not slopes["density"][inside.holds(GRID.cell_longitude)].any()
    assert not slopes["lengths"][fold.holds(data.lengths.longitude)].any()
    assert not slopes["acoustic"][data.acoustic.estimates.stratum == "elephant"].any()
    assert all(slope.any() for slope in slopes.values())


def test_stripes_share_out_all_blocks(data):
    inside = np.array([fold.holds(data.blocks.longitude) for fold in deal_stripes(data.blocks, 5)])
    assert len(inside) == 5 and (inside.sum(axis=0) == 1).all()
    assert deal_stripes(data.blocks, 0) == []


def test_a_process_brings_its_free_parameters():
    start = with_processes(kp.Parameters(processes=["depth"]), ["food"])
    assert {"hunger_deaths", "offshore_deaths"} & choose(start).free.keys() == {"hunger_deaths"}


def test_the_shipped_transport_stands_in_for_the_papers_alone():
    paper, shipped, fields = kp.Parameters(), kp.load_parameters("surveys"), ["chlorophyll"]
    assert kept_values(paper, [], fields) == {name: getattr(shipped, name) for name in KEPT}
    assert list(kept_values(paper.replace(ice_weight=0.1), [], fields)) == ["retention"]
    assert list(kept_values(paper, ["retention"], fields)) == ["ice_weight"]
    assert list(kept_values(paper, [], [])) == ["ice_weight"]


def test_a_prior_on_the_whole_stock_goes_with_the_parameters_that_steer_it():
    paper = kp.Parameters()
    assert choose(paper).stock_priors == ("mortality", "resilience")
    assert choose(paper, fixed=["recruitment_rate"]).stock_priors == ("mortality",)
    own = {"mortality_scale": kp.Free(factor=3)}
    assert choose(paper, also_free=own).stock_priors == ("resilience",)
    assert choose(paper, loss="hauls").stock_priors == ()


def test_a_start_beyond_the_usual_thermal_limits_moves_within_them():
    start = choose(kp.load_parameters("krillbase")).parameters
    assert (start.suitable_temperature, start.lethal_temperature) == (3, 5)
    with pytest.raises(kp.InputError, match="outside its bounds"):
        choose(start, {"lethal_temperature": kp.Free(high=4)})
