"""Files of demand, and the options that change it."""

import numpy as np
import pytest
import shapely
import xarray as xr

from krillpodym_jax import Grid, InputError
from krillpodym_jax.predators.account import Predation
from krillpodym_jax.predators.scenario import read_predators
from krillpodym_jax.run.settings import Settings

GRID = Grid.circumpolar(5)
HEAD = "predator,region,demand"


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "demand.csv").write_text(text, "utf-8")
        return read_predators(Settings.of(predators=tmp_path / "demand.csv", **options))[0]

    return read


def in_year(predators, year, grid=GRID):
    """The demand and today's, on (week, ground)."""
    demand = predators.on(grid).demand
    return np.array([demand.at(52 * year + week) for week in range(0, 52, 13)]).swapaxes(0, 1)


def test_a_season_s_tonnes_are_spread_over_its_days(read):
    predators = read(f"{HEAD},season\nseals,48.1,1820,Summer\nseals,481,310,7\nseals,48.1,365,\n")
    weekly = np.asarray(predators.on(GRID).demand.today)[:, 0] / (365 / 52)
    assert weekly[[0, 20, 28, 51]] == pytest.approx([11, 1, 11, 11])
    assert any("20 g m⁻²" in note for note in predators.notes)
    assert any("summer is 1 October to 31 March" in note for note in predators.notes)


def test_years_are_joined_by_straight_lines_and_one_is_today(read):
    text = f"{HEAD},year\nwhales,48.1,52,2000\nWHALES.,48.1,156,2020\nfish,48.2,52,2010\n"
    predators = read(text, predator_year=2005, predator_scale="fish=2000:1,2100:3")
    for year, whales in {1990: 1, 2015: 2.5, 2050: 3}.items():
        now, today = in_year(predators, year)
        fish = np.interp(year + 0.5 / 52, [2000, 2100], [1, 3])
        assert now[0] == pytest.approx([whales, fish], rel=1e-4)
        assert today[0] == pytest.approx([1.5, 1])
    with pytest.raises(InputError, match="Date the run with --start"):
        Predation.of(read(text), GRID, range(52, 104), 19)
    with pytest.raises(InputError, match="weeks × regions × predators"):
        Predation.of(read(text), GRID, range(52_000), 2000)


def test_colonies_eat_their_ration_in_their_months(read):
    text = "species,lat,lon,count,type,ration\nADPE,-62,-58,500,nests,\n"
    text += "fur seals,-54,-38,100,adults,4\n"
    predators = read(text, foraging_range="seal=300:dec-mar")
    demand = predators.on(GRID).demand
    assert predators.names == ["Adélie penguins", "fur seals"]
    assert np.sum(demand.today, axis=0) == pytest.approx([1000 * 1.6e-3 * 90, 100 * 4e-3 * 121])
    assert demand.half_stock == pytest.approx(20 * np.pi * np.array([120, 300]) ** 2, rel=2e-3)


@pytest.mark.parametrize(
    ("unit", "tonnes_a_year"),
    [("t year-1", 4), ("kg/day", 4 * 0.365), ("kg of krill a day in the cell", 4 * 0.365)],
)
def test_a_map_keeps_its_tonnes(tmp_path, unit, tonnes_a_year):
    axes = {"lat": [-61.0, -59.0], "lon": [-51.0, -49.0]}
    xr.Dataset({"whales": ([*axes], np.ones((2, 2)), {"units": unit})}, axes).to_netcdf(
        tmp_path / "m.nc"
    )
    predators = read_predators(Settings.of(predators=tmp_path / "m.nc"))[0]
    assert predators.names == ["whales"]
    assert float(predators.on(GRID).demand.today.sum()) == pytest.approx(tonnes_a_year, rel=1e-5)


def test_a_map_of_density_and_one_with_no_unit(tmp_path):
    axes = {"lat": [-62.5, -57.5], "lon": [-52.5, -47.5]}
    maps = {
        "fish": ([*axes], np.ones((2, 2)), {"units": "t km-2 yr-1"}),
        "seals": ([*axes], np.ones((2, 2))),
    }
    xr.Dataset(maps, axes).to_netcdf(tmp_path / "m.nc")
    demand = read_predators(Settings.of(predators=f"{tmp_path}/m.nc:fish"))[0].on(GRID).demand
    km2 = 6371**2 * np.radians(10) * (np.sin(np.radians(65)) - np.sin(np.radians(55)))
    assert float(demand.today.sum()) == pytest.approx(km2, rel=1e-3)
    for ending, cause in {"": "after a colon: fish, seals", ":seals": "seals has no units"}.items():
        with pytest.raises(InputError, match=cause):
            read_predators(Settings.of(predators=f"{tmp_path}/m.nc{ending}"))


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("predator,demand\nfish,1\n", {}, "does not say where"),
        (f"{HEAD}\nfish,Atlantis,1\n", {}, "line 2.*--predator-regions"),
        (f"{HEAD}\nfish,48.1,-1\n", {}, "out of range"),
        (f"{HEAD} (kg)\nfish,48.1,1\n", {}, "must be in t"),
        (f"{HEAD},season\nfish,48.1,1,wet\n", {}, "no part of the year"),
        (f"{HEAD},quarter\nfish,48.1,1,Q1\n", {}, "seems to give the time of year"),
        (f"{HEAD}\nsquid,48.1,1\n", {}, "--half-saturation 'squid=15'"),
        (f"{HEAD}\nfish,48.1,1\n", {"predator_scale": "whales=2"}, "not among 'fish'"),
        (f"{HEAD}\nfish,48.1,1\n", {"predator_scale": "fish=-1"}, "from 0 to"),
        (f"{HEAD}\nfish,48.1,1\n", {"predator_scale": ["fish=1", "Fish=2"]}, "two values"),
        (f"{HEAD}\nfish,48.1,1\n", {"predator_year": 2000}, "has no effect"),
        (f"{HEAD}\nfish,48.1,1\n", {"foraging_range": 50}, "needs a table of colonies"),
        ("species,lat,lon\nADPE,-62,-58\n", {}, "gives no demand"),
    ],
)
def test_refusals(read, text, options, cause):
    with pytest.raises(InputError, match=cause):
        read(text, **options)


def test_the_polygons_of_a_report_do_not_change_what_a_name_means(tmp_path):
    (tmp_path / "demand.csv").write_text(f"{HEAD}\nfish,48.3,1\nfish,mine,1\n")
    box = shapely.box(0, -70, 10, -60)
    rows = read_predators(
        Settings.of(predators=tmp_path / "demand.csv"), {"48.3": box, "mine": box}
    )[0].rows
    assert [shape.bounds for shape in rows["shape"]] == [(-50, -57, -30, -50), box.bounds]


def test_an_option_needs_its_file_and_has_it_once():
    with pytest.raises(InputError, match="twice"):
        read_predators(Settings.of(predators=["demand.csv", "./demand.csv"]))
    with pytest.raises(InputError, match="--predator-scale needs a file"):
        read_predators(Settings.of(predator_scale=2))


@pytest.mark.slow
def test_the_published_demands(test_data):
    files = [test_data / "predators/predator_demand_kpfm2.csv"]
    files.append(f"{test_data}/predators/overlap_481_layers_10km.nc:cpf")
    units = test_data / "ccamlr/CCAMLR_SSMU_EPSG4326.shp"
    settings = Settings.of(predators=files, predator_regions=units, half_saturation="cpf=20")
    predators = read_predators(settings)[0]
    demand = predators.on(Grid.circumpolar(1)).demand
    megatonnes = np.bincount(demand.predator, np.sum(demand.today, axis=0)) / 1e6
    found = dict(zip(predators.names, megatonnes, strict=True))
    with xr.open_dataset(files[1].removesuffix(":cpf")) as layers:
        kilograms = 182 * layers.cpf_summer.sum() + 183 * layers.cpf_winter.sum()
    assert found["cpf"] == pytest.approx(float(kilograms) / 1e9, rel=1e-3)
    assert [found["fish"], found["whales"]] == pytest.approx([46, 0.33], rel=0.02)
    assert any("'outside' were left out" in note for note in predators.notes)


def test_polygons_that_no_table_names_are_refused_though_they_overlap_its_places(read, tmp_path):
    (tmp_path / "own.csv").write_text("name,latitude,longitude,radius\nmine,-54,-38,200\n")
    assert read(f"{HEAD}\nfish,Mine,1\n", predator_regions=tmp_path / "own.csv").names == ["fish"]
    with pytest.raises(InputError, match="--predator-regions has no effect"):
        read(f"{HEAD}\nfish,48.3,1\n", predator_regions=tmp_path / "own.csv")
