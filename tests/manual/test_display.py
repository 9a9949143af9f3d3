"""What the package's objects look like at a prompt and in a notebook."""

import inspect
import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from made_up_run import made_up_run

import krillpodym_jax as kp
from krillpodym_jax.core.grid import Grid
from krillpodym_jax.model.parameter_files import whole_set
from krillpodym_jax.run.report.about import scenario_text
from krillpodym_jax.simulation.experiment import read_experiment


def test_parameters_show_what_differs_with_its_unit():
    chosen = kp.Parameters(length_max=55)
    title, _, row, rest = repr(chosen).splitlines()
    assert title == "Parameters: paper, with length_max changed"
    assert row.split()[:4] == ["length_max", "55", "60", "mm"]
    assert rest == f"The other {len(chosen.specs()) - 1} have their defaults."
    shown, folded = chosen._repr_html_().split("<details>")
    assert "length_max" in shown and "ice_weight" in folded and "ice_weight" not in shown


def test_traced_and_batched_parameters_can_be_shown():
    batch = jax.tree.map(lambda x: jnp.full(2, x), kp.Parameters())
    assert "[60. 60.]" in repr(batch)
    names = []
    jax.eval_shape(lambda x: names.append(repr(kp.Parameters(ice_weight=x))), 0.25)
    assert names[0].startswith("Parameters: paper, with ice_weight changed")


def test_a_forcing_shows_its_scenario_and_units():
    title, _, *rows = repr(kp.load_forcing(resolution=10, warming=1, ice_scale=1)).splitlines()
    assert title.startswith("Forcing: the bundled climatology; temperature +1 °C; one year")
    assert ["chlorophyll", "mg", "m-3", "proxy"] in [row.split()[:4] for row in rows]


def test_a_name_stays_text():
    assert "<b>Parameters: &lt;i&gt;</b>" in kp.Parameters().named("<i>")._repr_html_()


@pytest.mark.parametrize("kind", ["Parameters", "CycleParameters", "YieldParameters"])
def test_a_signature_has_every_name_and_default(kind):
    found = inspect.signature(getattr(kp, kind)).parameters
    assert all(found[n].default == spec.default for n, spec in getattr(kp, kind).specs().items())


@pytest.mark.parametrize(
    ("changes", "name"),
    [
        ({}, "krillbase"),
        ({"length_max": 60}, "krillbase"),
        ({"ice_weight": 0.25}, "krillbase, with ice_weight changed"),
        (
            {"length_max": 50, "diffusivity": 1},
            "krillbase, with diffusivity and length_max changed",
        ),
        ({"weight": lambda length, p: length}, "krillbase, with weight changed"),
        (
            dict.fromkeys(["ice_weight", "diffusivity", "eddy_scale", "growth_rate"], 0.3),
            "krillbase, with 4 parameters changed",
        ),
    ],
)
def test_a_set_says_what_was_changed(changes, name):
    assert kp.load_parameters("krillbase").replace(changes).set_name == name
    assert kp.Parameters(**whole_set("krillbase") | changes).set_name == name


def test_the_name_is_no_part_of_equality_or_compiling():
    plain, named = kp.Parameters(), kp.Parameters().named("mine")
    assert (plain, hash(plain)) == (named, hash(named))
    assert jax.tree.structure(plain) == jax.tree.structure(named)
    assert plain.to_dict() == named.to_dict()
    assert pickle.loads(pickle.dumps(named)).set_name == "mine"
    with pytest.raises(kp.InputError, match="origin records"):
        kp.Parameters(origin="mine")


def uniform_run(value, **attrs):
    return made_up_run(Grid.circumpolar(10.0), lambda s, t, y, x: value(y, x), steps=4, **attrs)


@pytest.mark.parametrize("log", [False, True])
def test_a_loss_is_titled_as_a_difference_and_is_not_blank(log):
    before = uniform_run(lambda y, x: 10.0 ** (x / 180)).krill_adults
    before.attrs["long_name"] = "Wet biomass of adults"
    with xr.set_options(keep_attrs=True):
        axes = kp.plot_map(before / 2 - before, log=log).axes[0]
    assert axes.get_title() == "Difference in wet biomass of adults"
    red, _, blue, seen = axes.images[0].get_array().reshape(-1, 4).T.astype(int)
    assert len(set(red[seen > 0])) > 10 and (red - blue).max() > 50 and (blue - red).max() < 10
    assert kp.plot_map(before, log=log).axes[0].get_title() == "Wet biomass of adults"


def test_other_negative_fields_keep_their_title_and_blank_limits_are_refused():
    cold = -uniform_run(lambda y, x: 1.5).krill_adults.rename("temperature")
    assert kp.plot_map(cold).axes[0].get_title() == "temperature"
    with pytest.raises(kp.InputError, match=r"limits=\(-10, 10\)"):
        kp.plot_map(cold, log=True, limits=(0.1, 10))
    assert kp.plot_map(cold, log=True, limits=(-10, 10)).axes[1].get_xlim() == pytest.approx(
        (-10, 10)
    )


@pytest.mark.parametrize(
    ("fishing", "words"),
    [
        ({}, "no fishing"),
        ({"mortality": 0.1, "closed": ["88"]}, "fishing mortality 0.1 a year; 88 closed"),
        ({"catch": "/a/C.csv", "catch_year": 2020}, "the catch of 2020 in C.csv, every year"),
        (
            {"catch_total": 620e3, "catch_area": ["48"], "closed": ["48.1:dec-mar"]},
            "620,000 t a year from 48; 48.1:dec-mar closed, its catch moved",
        ),
    ],
)
def test_a_scenario_in_words(fishing, words):
    run = uniform_run(lambda y, x: 1, forcing={"options": {"warming": -0.5}}, fishing=fishing)
    assert scenario_text(run) == f"temperature -0.5 °C; {words}"


@pytest.mark.slow
def test_a_report_opens_with_what_the_run_is_and_its_table_adds_up(cli, tmp_path):
    options = ("--resolution", 10, "--warming", 1, "--out", tmp_path, "--quiet")
    chosen = ("--parameters", "krillbase", "--set", "ice_weight=0.5")
    assert cli("run", *options, *chosen, "--years", 0.5)[0] == 0
    # The name outlasts a resume, which takes the values from run.toml.
    assert cli("run", "--out", tmp_path, "--resume", "--years", 1)[0] == 0
    name, page = "krillbase, with ice_weight changed", (tmp_path / "report.html").read_text("utf-8")
    opening = page[page.index("<body>") : page.index("<h2>")]
    assert "temperature +1 °C</h1>" in opening and name in opening
    assert "bundled climatology" in page and kp.__version__ in page and "Published run" not in page
    with kp.open_run(tmp_path) as run:
        assert run.attrs["parameter_set"] == name
        assert all(x in kp.citation(run) for x in (name, "1218003", "KRILLBASE", "Copernicus"))

    table = page[page.index("<h2>CCAMLR") :].partition("</table>")[0].replace(",", "")
    rows = [re.findall(r'"number">([\d.]+)<', row)[:4] for row in table.split("<tr>")[2:]]
    *parts, whole = np.array(rows, float)[:, [0, 1, 3]]
    np.testing.assert_allclose(np.sum(parts, axis=0), whole, rtol=5e-3)

    settings = tmp_path / "run.toml"
    settings.write_text(settings.read_text().replace("length_max = 60.0", "length_max = 55.0"))
    edited = kp.Parameters(**read_experiment(settings).parameters)
    assert edited.set_name == "krillbase, with ice_weight and length_max changed"
