"""A run calls its grid too coarse only where that is so for its set."""

import pytest

import krillpodym_jax as kp
from krillpodym_jax.biology.corrections import notes_on_grid
from krillpodym_jax.simulation.simulate import _note_on_mixing


@pytest.fixture(scope="module")
def oceans():
    return {resolution: kp.load_forcing(resolution=resolution) for resolution in (1, 5)}


@pytest.mark.parametrize(
    ("name", "fitted_with_mixing"),
    [("atlas", True), ("surveys", True), ("krillbase", False), ("paper", False)],
)
def test_the_shipped_sets(oceans, name, fitted_with_mixing):
    p = kp.load_parameters(name)
    assert (_note_on_mixing(oceans[1], p) is None) == fitted_with_mixing
    assert "too coarse" in _note_on_mixing(oceans[5], p)
    assert not notes_on_grid(p.to_dict(), 1) and not notes_on_grid(p.to_dict(), 0.25)
    assert bool(notes_on_grid(p.to_dict(), 2)) == (name == "atlas")


@pytest.mark.parametrize("about", ["'mine'", "{resolution = 'fine'}", "{resolution = 0}"])
def test_a_file_may_say_anything_about_itself(oceans, tmp_path, about):
    (tmp_path / "mine.toml").write_text(f"about = {about}")
    assert _note_on_mixing(oceans[5], kp.load_parameters(tmp_path / "mine.toml"))


@pytest.mark.slow
def test_the_command_is_quiet_on_a_fits_own_grid_unless_the_mixing_is_chosen(cli, tmp_path):
    (tmp_path / "fit.toml").write_text("[about]\nresolution = 10.0")
    run = "run", "--parameters", tmp_path / "fit.toml", "--resolution", 10, "--years", 1
    for name, options in (("own", ()), ("chosen", ("--eddy-diffusivity", 200))):
        status, _, said = cli(*run, *options, "--out", tmp_path / name)
        assert status == 0 and ("too coarse" in said) == bool(options)
    assert cli("run", "--resume", "--out", tmp_path / "own")[0] == 0
