from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from krillpodym_jax import InputError, Parameters, load_parameters, save_parameters


@pytest.mark.parametrize(
    "values, message",
    [
        ({"ice_wieght": 0.1}, "Did you mean 'ice_weight'"),
        ({"ice_weight": 1.5}, "from 0 to 1"),
        ({"diffusivity": -1}, "from 0 to 20000 m2 s-1"),
        ({"diffusivity": float("nan")}, "out of range"),
        ({"recruitment_rate": "many"}, "must be a number"),
        ({"recruitment_rate": True}, "must be a number"),
        ({"age_classes": 100.5}, "whole number"),
        ({"age_classes": 50}, "must rise in order"),
        ({"age_classes": 300}, "yearly loss"),
        ({"mortality": 0.5}, "is a function"),
    ],
)
def test_bad_values_are_refused_with_the_remedy(values, message):
    with pytest.raises(InputError, match=message):
        Parameters(**values)


def test_parameters_are_a_pytree_of_the_continuous_values():
    slope = jax.grad(lambda p: p.length_max * p.growth_rate)(Parameters())
    assert (slope.length_max, slope.growth_rate) == pytest.approx((0.45, 60))
    assert (slope.ice_weight, slope.age_classes) == (0, 291)


@settings(derandomize=True, max_examples=25, deadline=None, database=None)
@given(st.floats(0, 1), st.floats(0, 1e6), st.integers(1, 365))
def test_a_saved_file_gives_back_every_bit(tmp_path_factory, weight, rate, day):
    path = tmp_path_factory.mktemp("saved") / "p.toml"
    saved = Parameters(ice_weight=weight, recruitment_rate=np.float64(rate), spawning_last_day=day)
    save_parameters(saved, path, about={"note": 'a "fit"'})
    assert load_parameters(path) == saved
    with pytest.raises(InputError, match="already exists"):
        save_parameters(saved, path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("heading", ["", "[parameters]\r\n"])
def test_a_typed_file_reads_however_it_was_saved(tmp_path, encoding, heading):
    path = tmp_path / "p.toml"
    path.write_bytes(f"{heading}# 3 °C\r\nice_weight =\xa00.5\r\ndiffusivity=10".encode(encoding))
    assert load_parameters(path) == Parameters(ice_weight=0.5, diffusivity=10)


@pytest.mark.parametrize(
    "text, message",
    [
        ("ice_weight = 0,5", "line 1.*decimal point"),
        ("```toml\nice_weight = 0.5", "line 1.*```toml"),
        ("\n", "is empty"),
        ("format_version = 4", "Upgrade"),
        ("ice_weigth = 0.5", "p.toml: Unknown parameter"),
        ("ice_weight = 0.1\n[parameters]\nice_weight = 0.2", "twice"),
    ],
)
def test_a_bad_file_is_named_with_the_cause(tmp_path, text, message):
    (tmp_path / "p.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        load_parameters(tmp_path / "p.toml")


def test_named_sets():
    assert load_parameters("paper") == Parameters()
    with pytest.raises(InputError, match="Did you mean 'paper'"):
        load_parameters("papre")


def test_the_docs_list_every_parameter_as_it_is():
    page = (Path(__file__).parents[2] / "docs" / "parameters.md").read_text(encoding="utf-8")
    for name, spec in Parameters.specs().items():
        assert f"| `{name}` | {spec.default:g} | {spec.low:g} to {spec.high:g}" in page
