import json

import numpy as np
import pandas as pd
import pytest
from made_up_run import made_up_run
from scipy.stats import spearmanr

from krillpodym_jax._errors import InputError
from krillpodym_jax.core.grid import Grid
from krillpodym_jax.surveys.comparison import compare
from krillpodym_jax.surveys.hauls import Hauls, place_hauls
from krillpodym_jax.surveys.krillbase import read_hauls
from krillpodym_jax.surveys.score import (
    krillbase_score,
    relative_densities,
    score_blocks,
    score_interval,
)

KM_PER_DEGREE = 111.195


def hauls_at(latitude, longitude, density=1.0):
    columns = np.array(np.broadcast_arrays(latitude, longitude, density, np.nan, np.nan), float)
    return Hauls(*columns, np.full(columns.shape[1], "", object))


def random_hauls(count=2000):
    rng = np.random.default_rng(0)
    latitude, longitude = rng.uniform(-66, -54, count), rng.uniform(-70, -10, count)
    density = rng.lognormal(longitude / 20, 1) * (rng.random(count) > 0.3)
    return hauls_at(latitude, longitude, density)


def with_land(resolution, is_land):
    grid = Grid.circumpolar(resolution)
    return Grid(~is_land(*np.meshgrid(grid.latitude, grid.longitude, indexing="ij")))


@pytest.mark.parametrize("resolution", [0.5, 2.0])
def test_hauls_on_land_move_to_the_nearest_sea_within_the_distance(resolution):
    grid = with_land(resolution, lambda y, x: (y < -70) | ((x > 170) & (y < -50)))
    hauls = hauls_at([-61.1, -70.3, -60.1, -71, -39], [10.1, 10.1, 179.6, 10, 0])
    placed = place_hauls(hauls, grid)
    assert placed.moved == pytest.approx(np.array([0, 0.3, 0.2]) * KM_PER_DEGREE, rel=0.01)
    half = resolution / 2
    assert grid.cell_latitude[placed.cell[1:]].tolist() == [-70 + half, -60 - half]
    assert grid.cell_longitude[placed.cell].tolist() == [10 + half, 10 + half, -180 + half]
    assert list(placed.hauls.dropped.values()) == [1, 1]
    assert len(place_hauls(hauls, grid, max_distance=120).hauls) == 4


def test_a_regional_grid_across_the_date_line():
    grid = Grid(np.ones((4, 10), bool), -70.0, -66.0, 175.0, 185.0)
    hauls = hauls_at(-69.5, [175.5, -175.5, -174, 0], [1, 2, 3, 4])
    assert place_hauls(hauls, grid).cell.tolist() == [0, 9]
    assert score_blocks(hauls, grid, min_hauls=1).modelled(grid.cell_longitude) == pytest.approx(
        [184.5, 175.5]
    )
    with pytest.raises(InputError, match="No haul lies"):
        place_hauls(hauls_at([69.5], 178), grid)


@pytest.mark.parametrize("resolution", [0.5, 2.0, 4.0])
def test_the_score_is_spearmans_over_two_degree_blocks(resolution):
    hauls, grid = random_hauls(), Grid.circumpolar(resolution)
    patches = np.random.default_rng(1).integers(0, 20, (10, 90)) + np.arange(90)

    def model(latitude, longitude):
        return patches[((latitude + 80) // 4).astype(int), ((longitude + 180) // 4).astype(int)]

    frame = hauls.to_dataframe().assign(model=model(hauls.latitude, hauls.longitude))
    groups = frame.groupby([frame.latitude // 2, frame.longitude // 2])
    means = groups[["density", "model"]].mean()[groups.size() >= 5]
    score = krillbase_score(model(grid.cell_latitude, grid.cell_longitude), grid, hauls)
    assert score == pytest.approx(spearmanr(means.density, means.model).statistic)


def test_a_block_that_is_all_land_takes_the_sea_beside_it():
    grid = with_land(2.0, lambda y, x: y < -70)
    blocks = score_blocks(hauls_at([-70.1, -75], 1), grid, min_hauls=1)
    assert blocks.latitude.tolist() == [-71]
    assert blocks.modelled(grid.cell_latitude) == pytest.approx([-69])


def test_a_uniform_field_has_no_score():
    grid = Grid.circumpolar(0.7)
    assert np.isnan(krillbase_score(np.full(grid.n_cells, 0.3), grid, random_hauls()))


def test_the_real_hauls_give_251_blocks(test_data):
    hauls = read_hauls(test_data / "krillbase/krillbase.csv")
    assert len(score_blocks(hauls, Grid.circumpolar(1.0))) == 251


def test_relative_densities_weigh_squares_not_hauls_and_cap_the_model():
    grid = Grid.circumpolar(1.0)
    hauls = hauls_at([-52] * 9 + [-55, -62, -63], [-40] * 9 + [-35, -60, -55], [0] * 9 + [4, 8, 8])
    biomass = np.where(grid.cell_longitude < -50, 1.0, 4.0)
    biomass[grid.cell_index[29, 147]] = 1e9
    table = relative_densities(biomass, grid, place_hauls(hauls, grid))
    assert table.loc["48.3"].tolist() == pytest.approx([10, 0.25, 1, 1])
    assert table.loc["48.1"].tolist() == pytest.approx([2, 1, 0.25, 0.25])
    assert pd.isna(table.loc["88.1", "observed"])


def eastward_only_at_new_year(stage, year, latitude, longitude):
    return 200 + longitude * (1 if min(year % 1, -year % 1) < 0.03 else -1)


def test_compare_takes_the_model_on_1_january():
    grid, hauls = Grid.circumpolar(5.0), random_hauls()
    expected = krillbase_score(grid.cell_longitude, grid, hauls)
    assert expected > 0.7
    for steps in (52, 72):
        result = compare(made_up_run(grid, eastward_only_at_new_year, steps), hauls)
        assert (result.score, result.date) == (pytest.approx(expected), "1 January of year 2")
    with pytest.raises(InputError, match="whole years"):
        compare(made_up_run(grid, eastward_only_at_new_year, 8), hauls)


def test_too_few_hauls_give_no_score_but_valid_json():
    run = made_up_run(Grid.circumpolar(10.0), eastward_only_at_new_year, 52)
    result = json.loads(json.dumps(compare(run, random_hauls(4)).to_dict(), allow_nan=False))
    assert (result["score"], result["n_hauls"]) == (None, 4)
    assert "--min-hauls" in result["notes"][0]


def test_the_scores_interval_is_fishers_and_neighbours_that_are_alike_count_once():
    x, noise = np.random.default_rng(0).normal(size=(2, 108))
    places = {"latitude": -51 - 10 * (np.arange(108) // 36), "longitude": np.arange(108) * 10 + 1}
    blocks = pd.DataFrame(places | {"modelled": x, "observed": x + noise})
    rho = blocks.modelled.corr(blocks.observed, method="spearman")
    fishers = np.tanh(np.arctanh(rho) + np.array([-1.96, 1.96]) * np.sqrt(1.06 / 105))
    np.testing.assert_allclose(score_interval(blocks), fishers, atol=0.04)
    twice = pd.concat([blocks, blocks.assign(longitude=blocks.longitude + 2)])
    np.testing.assert_allclose(score_interval(twice), score_interval(blocks))
