import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

from krillpodym_jax import InputError
from krillpodym_jax.core.parameters import ParameterSet, is_traced, parameter
from krillpodym_jax.fit.free import Free, Space
from krillpodym_jax.fit.objective import Objective
from krillpodym_jax.fit.optimiser import minimise
from krillpodym_jax.fit.uncertainty import uncertainty


class Toy(ParameterSet):
    a: float = parameter(-1.2, "1", -5, 5, "")
    b: float = parameter(1.0, "1", -5, 5, "")
    size: float = parameter(1.0, "1", 0, 1000, "")
    rate: float = parameter(2.0, "1", 0, 1000, "")
    count: int = parameter(3, "1", 1, 9, "", whole=True)

    def check_together(self):
        if not is_traced(self.a, self.b) and self.a + self.b > 6:
            raise InputError("a and b are too large together.")


def rosenbrock(p):
    return 100 * (p.b - p.a**2) ** 2 + (1 - p.a) ** 2


@pytest.fixture(scope="module")
def valley():
    return Objective(rosenbrock, Toy(), ["a", "b"])


@pytest.mark.parametrize(("method", "steps"), [("lbfgs", 80), ("adam", 1500)])
def test_finds_the_end_of_rosenbrocks_valley(valley, method, steps):
    fit = minimise(valley, method=method, steps=steps, tolerance=1e-8)
    assert (fit.parameters.a, fit.parameters.b) == pytest.approx((1, 1), abs=0.02)
    assert (fit.parameters.size, fit.parameters.count) == (1.0, 3)


def test_curvature_solves_a_badly_scaled_problem_in_a_few_steps():
    def loss(p):
        return 1e4 * (p.a + p.b - 0.5) ** 2 + 30 * (p.a - p.b + 1) ** 2

    objective = Objective(loss, Toy(), ["a", "b"])
    fit = minimise(objective, curvature=objective.curvature, steps=7)
    assert (fit.parameters.a, fit.parameters.b) == pytest.approx((-0.25, 0.75), abs=0.01)


def test_bounded_fit_agrees_with_scipy_and_names_the_bound():
    objective = Objective(rosenbrock, Toy(), {"a": Free(high=0.5), "b": None})
    fit = minimise(objective, tolerance=1e-7)
    other = optimize.minimize(optimize.rosen, [-1.2, 1], bounds=[(-5, 0.5), (-5, 5)])
    assert fit.parameters.a <= 0.5
    assert (fit.parameters.a, fit.parameters.b) == pytest.approx(other.x, abs=2e-3)
    assert uncertainty(objective, fit.parameters).table.at_bound.tolist() == [True, False]


def test_a_value_just_short_of_its_bound_is_named():
    space = Space(Toy(), {name: Free(centre=3, sd=0.4, low=2, high=4) for name in "ab"})
    assert space.at_bounds(np.array([2.01, 2.2])) == ("a",)


def test_errors_with_a_prior_are_those_of_bayesian_regression():
    random = np.random.default_rng(0)
    x = random.uniform(0, 2, 30)
    y = 0.5 + 1.5 * x + random.normal(0, 0.4, 30)

    def loss(p, x, y):
        return jnp.sum((p.a + p.b * x - y) ** 2) / (2 * 0.4**2)

    objective = Objective(loss, Toy(), {"a": None, "b": {"sd": 0.1, "centre": 1}}, (x, y))
    fit = minimise(objective, tolerance=1e-7)
    errors = uncertainty(objective, fit.parameters)
    design, prior = np.column_stack([np.ones(30), x]), np.array([0, 100.0])
    covariance = np.linalg.inv(design.T @ design / 0.16 + np.diag(prior))
    mean, sd = covariance @ (design.T @ y / 0.16 + prior), np.sqrt(np.diag(covariance))
    np.testing.assert_allclose(errors.table.value, mean, atol=1e-3)
    np.testing.assert_allclose(errors.table.standard_error, sd, rtol=1e-3)
    np.testing.assert_allclose(errors.table.high, mean + 1.96 * sd, atol=2e-3)
    assert errors.correlations.a.b == pytest.approx(covariance[0, 1] / sd.prod(), abs=1e-3)
    assert errors.error_of(np.ones(2)) == pytest.approx(np.sqrt(covariance.sum()), rel=1e-3)


def test_a_product_that_alone_is_known_is_named_and_a_lognormal_prior_settles_it():
    def loss(p):
        return 50 * jnp.log(p.size * p.rate / 12) ** 2

    with jax.enable_x64():
        objective = Objective(loss, Toy(), {"size": None, "rate": Free(factor=2, centre=3)})
        fit = minimise(objective, tolerance=1e-9)
        errors = uncertainty(objective, fit.parameters)
    assert (fit.parameters.size, fit.parameters.rate) == pytest.approx((4, 3), rel=1e-3)
    assert errors.table.high.rate == pytest.approx(3 * 2**1.96, rel=1e-3)
    assert errors.poorly_determined == [
        "The data do not determine a rise in size with a fall in rate."
    ]


@pytest.mark.parametrize("method", ["lbfgs", "adam"])
def test_backs_away_from_undefined_values(method):
    def loss(p):
        return jnp.where(p.a > 1, jnp.nan, -p.a - p.b)

    fit = minimise(Objective(loss, Toy(), ["a", "b"]), method=method, steps=60)
    assert fit.parameters.a <= 1
    assert fit.loss < -3


def test_stops_short_of_values_that_do_not_go_together():
    fit = minimise(Objective(lambda p: -p.a - p.b, Toy(), ["a", "b"]))
    assert 5.9 < fit.parameters.a + fit.parameters.b <= 6


@pytest.mark.parametrize("method", ["lbfgs", "adam"])
def test_a_resumed_fit_equals_one_that_never_stopped(valley, tmp_path, method):
    def interrupt(fit):
        if fit.steps == 7:
            raise KeyboardInterrupt

    options = {"method": method, "steps": 14, "curvature": valley.curvature}
    path = tmp_path / "fit.json"
    with pytest.raises(KeyboardInterrupt):
        minimise(valley, checkpoint=path, progress=interrupt, **options)
    assert json.loads(path.read_text())["format_version"] == 1
    assert minimise(valley, checkpoint=path, resume=True, **options) == minimise(valley, **options)


def test_a_checkpoint_is_neither_replaced_nor_misused(valley, tmp_path):
    path = tmp_path / "fit.json"
    with pytest.raises(InputError, match="no checkpoint"):
        minimise(valley, checkpoint=path, resume=True)
    minimise(valley, steps=1, checkpoint=path, identity={"data": 1})
    saved = path.read_text()
    with pytest.raises(InputError, match="already exists"):
        minimise(valley, checkpoint=path)
    with pytest.raises(InputError, match="differs in its data"):
        minimise(valley, checkpoint=path, resume=True, identity={"data": 2})
    assert path.read_text() == saved
    later = saved.replace('"format_version": 1', '"format_version": 3')
    for text, message in (saved[:-40], "damaged"), ("[1]", "damaged"), (later, "Upgrade"):
        path.write_text(text)
        with pytest.raises(InputError, match=message):
            minimise(valley, checkpoint=path, resume=True)


@pytest.mark.parametrize(
    ("free", "message"),
    [
        ([], "No parameter is free"),
        ("sise", "Did you mean 'size'"),
        ("count", "whole number"),
        ({"a": 3}, "a table of"),
        ({"a": {"hihg": 3}}, "Did you mean 'high'"),
        ({"a": {"low": "1"}}, "finite number"),
        ({"a": Free(low=2, high=1)}, "must rise"),
        ({"a": Free(high=6)}, "within -5 to 5"),
        ({"a": Free(low=0)}, "outside its bounds"),
        ({"a": Free(centre=1)}, "no width"),
        ({"a": Free(sd=0)}, "above 0"),
        ({"a": Free(factor=2)}, "log-normal"),
        ({"size": Free(sd=1, factor=2)}, "either"),
    ],
)
def test_bad_choices_are_refused(free, message):
    with pytest.raises(InputError, match=message):
        minimise(Objective(rosenbrock, Toy(), free))
