"""Tables of colonies, and the krill within their ranges."""

import numpy as np
import pandas as pd
import pytest
from plain_budget import LIFE
from small_model import RandomOcean

import krillpodym_jax as kp
from krillpodym_jax.predators.colony_table import foraging, read_colonies

TABLE = """site_name,species_id,latitude,longitude,season,type,count
=Point <b>,ADPE,-61,-45,2010,nests,100
=Point <b>,ADPE,-61,-45,2019,chicks,70
=Point <b>,CHPE,-61,-45,2015,adults,30
Far,Pygoscelis papua,-64,100,2015,nests,5
Ice,EMPE,-66,140,2015,adults,9
"""


@pytest.fixture
def file(tmp_path):
    (tmp_path / "colonies.csv").write_text(TABLE)
    return tmp_path / "colonies.csv"


def test_a_range_has_a_source_or_is_given(file):
    table, notes = read_colonies(file)
    assert list(table.adults) == [140, 30, 10, 9] and "latest count" in " ".join(notes)
    sourced = foraging(table, {}, notes)
    assert dict(zip(sourced.species, sourced.range, strict=True)) == {
        "Adélie penguins": 120,
        "gentoo penguins": 16,
    }
    assert "1 of chinstrap penguins, 1 of emperor penguins" in " ".join(notes)
    assert "Wilson et al." in " ".join(notes)
    given = foraging(
        table, dict.fromkeys(table.species, "50") | {"emperor penguins": "9:jul-dec"}, []
    )
    assert list(given.range) == [50, 50, 50, 9] and str(given.season.iloc[-1]).startswith("1 July")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("species,lat,lon\nCHPE,-61,-45\n", "No colony has a foraging range"),
        ("species,lat,lon\nADPE,-61,-45\nAdelie,-61,-45\n", "line 3.*is there already"),
        ("species,lat,lon,count,type\nADPE,-61,-45,3,eggs\n", "'eggs' is not one of"),
        ("species,lat,lon\nADPE,61,-45\n", "south and west"),
    ],
)
def test_refusals(file, text, cause):
    file.write_text(text)
    with pytest.raises(kp.InputError, match=cause):
        kp.simulate(RandomOcean(), colonies=file)


@pytest.mark.slow
def test_the_krill_in_range_are_those_of_the_same_disc_as_a_region(file, tmp_path):
    (tmp_path / "disc.csv").write_text("name,latitude,longitude,radius\ndisc,-61,-45,700\n")
    options = {"regions": tmp_path / "disc.csv", "seasons": "breeding=dec-feb", "draws": 2}
    options |= {"colonies": file, "foraging_range": {"chinstrap": 700}, "out": tmp_path / "run"}
    life = LIFE.replace(draws={"mortality_scale": [0.8, 1.3]})
    fishing = kp.Fishing(mortality=0.3, selection_length=15)
    with kp.simulate(RandomOcean(), life, years=1.3, fishing=fishing, **options) as run:
        region, table = kp.season_table(run).iloc[0], kp.colony_table(run)
    colony = table.set_index("species").loc["chinstrap penguins"]
    for name in ("biomass_t", "biomass_upper_t", "density_g_m2", "depletion", "catch_t"):
        assert colony[name] == pytest.approx(region[name], rel=1e-3), name
    assert (
        colony.loss_t == pytest.approx(colony.unfished_t - colony.biomass_t) and colony.loss_t > 0
    )
    saved = pd.read_csv(tmp_path / "run/krill_near_colonies.csv")
    np.testing.assert_allclose(saved.biomass_t, table.biomass_t)
    page = (tmp_path / "run/report.html").read_text("utf-8")
    assert saved.colony[0] == "'=Point <b>" and "=Point &lt;b&gt;" in page and "left out" in page


def test_mapppd_s_table(test_data):
    table, _ = read_colonies(test_data / "predators/penguin_colonies_latest.csv")
    assert len(table) == 912 and table.species.nunique() == 6
    assert table.adults[table.species == "gentoo penguins"].sum() == 4430 + 2 * (39027 + 147683)
