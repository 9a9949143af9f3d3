"""What `with_fields` keeps of the forcing beneath, and how its advice can be followed."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from made_up_oceans import field, year_of

import krillpodym_jax as kp


@pytest.fixture(scope="module")
def bundled():
    return kp.load_forcing(resolution=10)


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    path = tmp_path_factory.mktemp("overlay") / "forcing.nc"
    kp.build_forcing(path, resolution=10)
    return xr.load_dataset(path)


def says_centres_only(forcing):
    return [note for note in forcing.origin["notes"] if "centres only" in note]


@pytest.mark.parametrize("factor", [1, 0.5, 0])
@pytest.mark.parametrize("names", [("u", "v"), ("u_ice", "v_ice"), ("u_krill", "v_krill")])
def test_a_forcings_own_currents_keep_their_faces(bundled, built, names, factor):
    laid = kp.with_fields(bundled, **{name: factor * built[name[0]] for name in names})
    for step in 52, 80:
        wanted = factor * bundled.faces(step, "u", "v")
        np.testing.assert_allclose(laid.faces(step, *names), wanted, atol=1e-7)
    assert not says_centres_only(laid)


def test_other_currents_take_nothing_from_the_faces_beneath_and_say_so(bundled, built):
    other = built.assign(u=built.u + 0.05)
    laid, edited = kp.with_fields(bundled, u=other.u), kp.load_forcing(other)
    alone = kp.load_forcing(other[["u", "v", "ocean_mask"]])
    for forcing in laid, edited:
        np.testing.assert_allclose(forcing.faces(60, "u", "v"), alone.faces(60, "u", "v"), 0, 1e-7)
        assert "centres only: u, v." in says_centres_only(forcing)[0]
    assert not says_centres_only(kp.load_forcing(built))


def test_dates_from_laid_fields_can_have_a_spin_up(bundled):
    dated = field(time=pd.date_range("2010", periods=36, freq="MS"), spacing=10)
    with pytest.raises(kp.InputError, match=r"`spin_up_years=1` to .*`with_fields`"):
        kp.simulate(kp.with_fields(bundled, temperature=dated), equilibrium=True)
    forcing = kp.with_fields(bundled, temperature=dated, spin_up_years=1, spin_up_year=2011)
    assert (forcing.first_step, forcing.end_step) == (52 * 2009, 52 * 2013)
    assert None not in [forcing.repeat_key(52 * 2009 + week) for week in range(52)]
    years = year_of(forcing, "temperature", range(3 * 52))
    np.testing.assert_array_equal(years[:52], years[104:])


def test_advice_to_use_a_builds_option_is_put_in_pythons_terms(bundled):
    gap = field(time=pd.date_range("2010", periods=24, freq="MS").delete(7), spacing=10)
    with pytest.raises(kp.InputError, match=r"--start.*`build_forcing`'s `start`"):
        kp.with_fields(bundled, temperature=gap)
    with pytest.raises(kp.InputError, match=r"--units.*give the field as a table"):
        kp.with_fields(bundled, temperature=field(units="furlongs"))
