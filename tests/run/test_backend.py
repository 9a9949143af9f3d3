"""A run says which backend steps it, and on the slow one says why."""

import shutil
from dataclasses import dataclass
from functools import partial

import jax
import pytest
from small_model import SHORT_LIFE, RandomOcean

import krillpodym_jax as kp
from krillpodym_jax.engine.backends import choice, library, propagator, reference

pytestmark = [
    pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler"),
    pytest.mark.usefixtures("on_cpu"),
]
RUN = ["run", "--resolution", "20", "--years", "0.04", "--eddy-diffusivity", "0"]
RUN += [f"--set={name}={value}" for name, value in SHORT_LIFE.to_dict().items()]


@pytest.fixture
def no_compiler(monkeypatch):
    monkeypatch.setattr(choice, "kernel", lambda: library.Kernel(None, trouble="Cause. Remedy"))
    choice._warn.cache_clear()
    jax.clear_caches()
    yield
    jax.clear_caches()


@pytest.mark.slow
def test_the_first_line_the_file_and_the_report_name_the_compiled_backend(tmp_path, cli):
    status, _, log = cli(*RUN, "--out", tmp_path)
    assert status == 0 and log.splitlines()[0].endswith("on the compiled backend")
    assert "slower" not in log
    with kp.open_run(tmp_path) as run:
        assert run.attrs["backend"] == "compiled"
    assert "compiled. The C kernel" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_a_missing_kernel_is_told_once_even_to_a_quiet_run(tmp_path, cli, no_compiler):
    status, _, log = cli(*RUN, "--quiet", "--out", tmp_path)
    assert (status, log) == (0, "Stepping is slower without the compiled kernel: Cause. Remedy.\n")
    with kp.open_run(tmp_path) as run:
        assert (run.attrs["backend"], run.attrs["backend_reason"]) == ("jax", log.strip())


@pytest.mark.slow
def test_python_is_warned_once_of_a_missing_kernel(no_compiler):
    with pytest.warns(UserWarning, match="Cause. Remedy") as caught:
        kp.Model(RandomOcean(), SHORT_LIFE, years=0.04).run()
    assert len(caught) == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "options, cause",
    [
        (["--precision", "float64"], "float32 only"),
        (["--scheme", "upwind"], "no upwind scheme"),
        (["--set", "diffusivity=50"], "diffusivity up to 1"),
    ],
)
def test_a_setting_that_loses_the_kernel_is_named(tmp_path, cli, options, cause):
    first, second = cli(*RUN, *options, "--out", tmp_path)[2].splitlines()[:2]
    assert first.endswith("on the jax backend") and cause in second
    with kp.open_run(tmp_path) as run:
        assert run.attrs["backend"] == "jax"


def test_a_subclass_that_loses_the_kernel_is_told():
    @jax.tree_util.register_dataclass
    @dataclass(frozen=True)
    class Halved(kp.Krillpodym):
        def react(self, state, conditions):
            halved = state._replace(surface=state.surface.map(lambda x: x / 2))
            return super().react(halved, conditions)

    model = kp.Model(RandomOcean(), Halved(SHORT_LIFE), years=0.04)
    with pytest.warns(UserWarning, match="as a process"):
        run = kp.simulate(RandomOcean(), Halved(SHORT_LIFE), years=0.04)
    assert run.attrs["backend"] == "jax" and "Halved's own react" in run.attrs["backend_reason"]
    with pytest.warns(UserWarning, match="Halved's own react"):
        jax.eval_shape(lambda: model.run().postlarval_density)


@pytest.mark.slow
def test_a_fished_equilibrium_with_a_process_is_all_compiled(monkeypatch):
    def deep_only(operator, x, *rest):
        assert x.shape[1] == SHORT_LIFE.young_larvae_last_class
        return one_step(operator, x, *rest)

    one_step = reference.one_step
    monkeypatch.setattr(propagator, "_in_jax", partial(reference.in_turn, deep_only))
    jax.clear_caches()
    fishing = kp.Fishing(catch_total=1e6, catch_area="48")
    p = SHORT_LIFE.replace(processes=["crowding"])
    run = kp.simulate(RandomOcean(), p, equilibrium=True, years=0.1, fishing=fishing)
    jax.clear_caches()
    assert run.attrs["backend"] == "compiled" and run.catch_number.min() > 0


def test_the_kernel_is_used_on_a_cpu_that_is_chosen_beside_a_gpu(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert choice.current_backend().name == "compiled"
    with jax.default_device(None):
        assert choice.current_backend().name == "gpu"
