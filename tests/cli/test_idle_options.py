"""A setting applies whole, and one that would have no effect is refused."""

import shutil

import pytest
from made_up_oceans import forcing_dataset
from promises.stored import V1
from small_model import SHORT_LIFE, RandomOcean

import krillpodym_jax as kp
from krillpodym_jax.model.parameter_files import whole_set
from krillpodym_jax.simulation.experiment import Experiment, read_experiment

RUN, FIT = "run --resolution 20 --quiet", "calibrate --krillbase hauls.csv"


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(V1 / "made_up_hauls.csv", "hauls.csv")


@pytest.fixture
def experiment(tmp_path):
    def read(text):
        (tmp_path / "trial.toml").write_text(text)
        return read_experiment(tmp_path / "trial.toml")

    return read


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        (f"{RUN} --iterations 5", "--scheme upwind"),
        (f"{RUN} --set eddy_scale=2 --eddy-diffusivity 0", "no eddy diffusivity"),
        (f"{RUN} --set initial_density=2 --equilibrium", "forgets the start"),
        ("sources --region 48 --resolution 20 --years 3 --later-years 3", "for 2 more"),
        ("cycles --seed 3", "--variability"),
        ("cycles --set ice_weight=0.5", "on one cell"),
        ("cycles --set warm_mortality=1", "on one cell"),
        ("cycles --ice-scale 0.5", "on one cell"),
        ("cycles --resolution 20 --warming 1 --set warm_mortality=0", "warm_mortality is 0"),
        ("lengths --net --set selection_length=30", "with --net"),
        ("lengths --net --fit hauls.csv --free selection_slope", "with --net"),
        ("lengths --mortality 1 --set mortality=2", "differ"),
        ("lengths --set colony_mortality=3", "colony_share is 0"),
        ("compare . --lengths hauls.csv --min-hauls 2", "without --krillbase"),
        ("compare . --acoustic hauls.csv --max-distance 9", "--krillbase or --lengths"),
        ("compare . --krillbase hauls.csv --no-page --out a.html", "--no-page"),
        (f"{FIT} --acoustic-everywhere", "without --acoustic"),
        (f"{FIT} --resolution 20 --learning-rate 0.5", "--method adam"),
        (f"{FIT} --seed 3", "one start and no draws"),
        (f"{FIT} --process none --process depth", "another process"),
        (f"{FIT} --also-free retention --fix retention", "both free and fixed"),
    ],
)
def test_an_option_with_no_effect_is_refused(cli, tmp_path, command, cause):
    status, _, error = cli(*command.split())
    assert status == 2 and cause in error
    assert [path.name for path in tmp_path.iterdir()] == ["hauls.csv"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--start 2010-01-01", "--spin-up-years has no effect"),
        ("--start 04-10 --equilibrium", "Add one to --spin-up-years"),
    ],
)
def test_a_start_that_passes_over_the_spin_up_is_refused(cli, options, message):
    forcing_dataset(20.0).assign_attrs(repeats="no").to_netcdf("ocean.nc")
    command = f"{RUN} --forcing ocean.nc --spin-up-years 1 {options}"
    status, _, error = cli(*command.split())
    assert status == 2 and message in error


def test_python_is_refused_idle_iterations():
    with pytest.raises(kp.InputError, match="no effect"):
        kp.simulate(RandomOcean(), SHORT_LIFE, iterations=5)


def test_a_whole_set_leaves_nothing_of_the_one_below(experiment):
    below = experiment('parameter_file = "surveys"\n[parameters]\nice_weight = 0.9')
    plan = below.under(Experiment(parameters=whole_set("paper")))
    replaced = kp.Parameters(**plan.parameters)
    assert (replaced, replaced.draws, replaced.set_name) == (kp.Parameters(), {}, "paper")


def test_single_values_leave_the_rest(experiment):
    surveys = kp.load_parameters("surveys")
    plan = experiment('parameter_file = "surveys"').under(Experiment(parameters={"retention": 0.1}))
    changed = kp.Parameters(**plan.parameters)
    assert changed.to_dict() == surveys.to_dict() | {"retention": 0.1}
    assert changed.draws.keys() == surveys.draws.keys() - {"retention"}


def test_processes_that_are_dropped_take_their_parameters(experiment):
    plan = experiment('parameter_file = "surveys"\n[parameters]\nprocesses = []')
    assert kp.Parameters(**plan.parameters).specs() == kp.Parameters.specs()


def test_an_option_goes_with_the_choice_that_it_belonged_to(experiment):
    below = experiment(
        'scheme = "upwind"\niterations = 9\n[forcing]\nspin_up_years = 2\nspin_up_year = 2010\n'
        "[fishing]\ncatch_year = 2020"
    )
    above = Experiment({"scheme": "remap"}, {"spin_up_years": 0}, {}, {"catch_years": "2015-2016"})
    assert below.under(above) == above
    assert below.under(Experiment({"scheme": "upwind", "years": None})) == below


@pytest.mark.slow
def test_a_run_that_recorded_idle_iterations_repeats_and_resumes(cli, tmp_path, monkeypatch):
    kp.save_parameters(SHORT_LIFE, "short.toml")
    command = f"{RUN} --parameters short.toml --iterations 5 --out old --years"
    with monkeypatch.context() as release:  # which took them
        release.setattr("krillpodym_jax.simulation.simulate.idle_iterations", lambda _: None)
        assert cli(*command.split(), 0.25)[0] == 0
    with pytest.warns(UserWarning, match="no effect"):
        assert cli("run", "old/run.toml", "--out", "again")[0] == 0
        assert cli(*command.split(), 0.5, "--resume")[0] == 0
        assert cli("run", "--out", "old", "--resume", "--years", 0.75)[0] == 0
    assert cli("run", "--out", "old", "--resume", "--iterations", 6)[0] == 2


def test_values_of_a_file_that_a_run_replaces_are_named(cli, tmp_path):
    (tmp_path / "fitted.toml").write_text("mortality = 2\nlength_sd = 2")
    status, _, error = cli("lengths", "--run", V1 / "cycles", "--parameters", "fitted.toml")
    assert status == 0 and "fitted.toml: mortality." in error
