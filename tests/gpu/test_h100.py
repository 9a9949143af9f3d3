"""The programs that a GPU would run, compiled for an H100. None of them is run on one."""

from importlib import metadata

import jax
import jax.numpy as jnp
import pytest
from gpu.h100_compiler import compiled_text, count_kernels, shapes_of, short_products
from small_model import SHORT_LIFE, RandomOcean

import krillpodym_jax as kp
from krillpodym_jax.assessment import one_area
from krillpodym_jax.assessment.spatial import measuring, population
from krillpodym_jax.solve.stream import Stepper

HAS_PLUGIN = any(metadata.distributions(name="jax-cuda13-plugin"))
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not HAS_PLUGIN, reason="needs jax-cuda13-plugin, but no GPU"),
]
# A week has 24 in all of its branches together.
MOST_KERNELS_IN_A_WEEK = 30


@pytest.fixture(autouse=True)
def as_on_a_gpu(monkeypatch, optimised):
    """The package takes a GPU's branches, though its arrays stay on the CPU."""
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")


def assert_fit_for_a_gpu(text):
    assert count_kernels(text) > 0
    assert short_products(text) == []


def programs_of_a_run(monkeypatch, *arguments, **options):
    calls, call = {}, Stepper.call

    def recorded(self, function, *arguments, **static):
        calls[function] = shapes_of(arguments), static | {"devices": self._devices}
        return call(self, function, *arguments, **static)

    monkeypatch.setattr(Stepper, "call", recorded)
    assert kp.simulate(*arguments, **options).attrs["backend"] == "gpu"
    return {f.__name__: compiled_text(f, *x, **static) for f, (x, static) in calls.items()}


def test_the_checks_find_a_callback_a_short_product_and_more_kernels():
    def faulty(x):
        return jax.pure_callback(lambda x: x, jax.typeof(x), x)

    def in_turn(x):
        for _ in range(5):
            x = jax.lax.optimization_barrier(jnp.sin(x))
        return x

    x = jnp.ones((256, 256))
    assert short_products(compiled_text(jax.jit(lambda x: x @ x.T), x))
    with pytest.raises(AssertionError, match="calls the host"):
        compiled_text(jax.jit(faulty), x)
    assert count_kernels(compiled_text(jax.jit(in_turn), x)) == 5


def test_the_step_and_its_totals(monkeypatch):
    programs = programs_of_a_run(monkeypatch, kp.load_forcing(resolution=4), years=0.6)
    assert {"_advance", "_merge", "_measure", "_measure_groups"} <= programs.keys()
    for text in programs.values():
        assert_fit_for_a_gpu(text)
    assert count_kernels(programs["_advance"]) <= MOST_KERNELS_IN_A_WEEK


def test_a_fished_step_with_a_process(monkeypatch):
    p = SHORT_LIFE.replace(processes=["crowding"], crowding_deaths=0.5)
    fishing = kp.Fishing(catch_total=1e6, catch_area="48")
    programs = programs_of_a_run(monkeypatch, RandomOcean(), p, years=0.1, fishing=fishing)
    assert "_advance" in programs
    for text in programs.values():
        assert_fit_for_a_gpu(text)


@pytest.mark.parametrize("equilibrium", [False, True])
def test_a_run_or_an_equilibrium_and_its_gradient(equilibrium):
    """The ice's weight is traced, so the matrices are built on the device too."""
    years = None if equilibrium else 0.25
    model = kp.Model(kp.load_forcing(resolution=10), years=years, equilibrium=equilibrium)

    def total(values, model):
        p = kp.Parameters().replace(values)
        if equilibrium:
            return model.settle(p).weekly.sum()
        return (
            model.run(p, observe=lambda biology, state, _: biology.by_stage(state))
            .observed[1]
            .sum()
        )

    values = {"mortality_scale": 1.0, "ice_weight": 0.5}
    assert_fit_for_a_gpu(compiled_text(jax.jit(jax.value_and_grad(total)), values, model))


def test_the_trials_of_a_catch_limit(monkeypatch):
    calls = {}

    def record(module, name):
        function = getattr(module, name)

        def recorded(*arguments):
            calls[function] = shapes_of(arguments)
            return function(*arguments)

        monkeypatch.setattr(module, name, recorded)

    monkeypatch.setattr("krillpodym_jax.assessment.spatial.regions._LEAST_BOXES", 32)
    for place in (population, "project"), (measuring, "_week"), (measuring, "_follow"):
        record(*place)
    record(one_area, "project")
    fishing = kp.Fishing(catch_total=1e6, catch_area=["48.1", "48.3"])
    kp.spatial_catch_limit(fishing, forcing=kp.load_forcing(resolution=10), trials=100)
    kp.catch_limit(kp.YieldParameters(trials=100))
    assert len(calls) == 4
    for function, arguments in calls.items():
        assert_fit_for_a_gpu(compiled_text(jax.jit(function), *arguments))
