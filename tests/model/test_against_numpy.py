"""The engine against a plain version that steps every class and shares no biology with it."""

from functools import partial

import jax
import numpy as np
import pytest
from small_model import SHORT_LIFE, RandomOcean

from krillpodym_jax import STAGES, InputError, Model, Parameters, rollout, simulate, step
from krillpodym_jax.transport.flow import Flow
from krillpodym_jax.transport.schemes import make_scheme

OCEAN = RandomOcean()


def dense_matrices(ocean, p):
    """Transport has its own tests, so this takes its matrices from the package."""

    def flow(week, current, drift):
        faces = (ocean.faces(week, f"u{name}", f"v{name}") for name in (current, drift))
        return Flow(*faces, ocean.data["ice_fraction"][week])

    p = p.transport_part()
    scheme = make_scheme("remap", ocean.grid, flow(0, "", "_ice"), p)
    dense = jax.jit(lambda matrix: matrix.apply(jax.numpy.eye(ocean.grid.n_cells)))
    return [
        [np.asarray(dense(scheme.operator(flow(week, *kind), p)), float) for week in range(52)]
        for kind in (("", "_ice"), ("_deep", "_deep"))
    ]


def plain_run(ocean, p, steps, first_week=0, each_week=None):
    """Numbers by cell and class at the end, and each class's weight and stage.

    `each_week` gets the week, its surface matrix, the numbers at its start, their survival once
    moved and the survivors, which it may change in place.
    """
    surface, deep = dense_matrices(ocean, p)
    t = (np.arange(p.age_classes) + 0.5) / 52
    length = 60 * (1 - np.exp(-0.45 * (np.floor(t) + np.minimum(t % 1, 0.25) / 0.25)))
    m = -np.log(1 - (0.073 * t**2 - 0.408 * t + 1)) / 52
    stage = np.repeat(np.arange(5), np.diff([0, *p.last_classes]))
    days = np.arange(365 * 52) // 52 + 1
    after, before = days >= p.spawning_first_day, days <= p.spawning_last_day
    in_season = after | before if p.spawning_first_day > p.spawning_last_day else after & before
    season = in_season.reshape(52, 365).mean(axis=1)

    n = np.ones((ocean.grid.n_cells, p.age_classes))
    for week in (first_week + np.arange(steps)) % 52:
        now = {name: values[week].astype(float) for name, values in ocean.data.items()}
        chlorophyll, ice = now["chlorophyll"], now["ice_fraction"]
        thermal = np.select([now["temperature"] <= 3, now["temperature"] <= 5], [1, 0.5], 0)
        poor = np.minimum(thermal, 0.5)
        habitats = [
            now["temperature_deep"] <= 3,
            np.where((chlorophyll >= 0.5) & (ice < 0.4), thermal, poor),
            np.where(ice >= 0.15, 1, np.where(chlorophyll >= 0.2, thermal, poor)),
            thermal,
            now.get("habitat_adults", thermal),
        ]
        recent = np.arange(week - 7, week + 1)
        warmth = ocean.data["temperature"][recent].mean(axis=0, dtype=float)
        food = ocean.data["primary_production"][recent].mean(axis=0, dtype=float) / 12.011
        f = np.maximum(now["micronekton"], np.exp(4.59 - 2.16**2))
        eggs = np.exp(4.59 - 2.16**2 / 2 - (np.log(f) - 4.59) ** 2 / (2 * 2.16**2)) / f
        spawning = eggs * food**2 / (196.3 + food**2) / (1 + np.exp(2.2 * (warmth - 3.03)))

        before, n = n, np.hstack([deep[week] @ n[:, :4], surface[week] @ n[:, 4:]])
        survival = np.exp(-m * (1 + np.exp(13.6 * (1 - np.array(habitats)[stage].T) - 4.6)))
        n *= survival
        if each_week:
            each_week(week, surface[week], before, survival, n)
        adults = n[:, stage == 4].sum(axis=1)
        n[:, -2] += n[:, -1]
        n[:, 1:] = n[:, :-1].copy()
        n[:, 0] = season[week] * spawning * 1400 * adults / (1 + 0.01 * adults)
    return n, 2.236e-6 * length**3.314, stage


def assert_close(actual, expected):
    assert expected.max() > 0
    np.testing.assert_allclose(actual, expected, rtol=1e-3, atol=1e-6 * expected.max())


@pytest.mark.slow
def test_seven_years_of_all_291_classes(optimised):
    ocean = RandomOcean(temperature=OCEAN.data["temperature"] - 2)
    numbers, weight, stage = plain_run(ocean, Parameters(), 7 * 52)
    run = simulate(ocean, years=7, classes=range(1, 292))
    by_class = ocean.grid.to_cells(run.class_density.values[-1]).T
    assert numbers[:, -1].max() > 0
    totals = numbers.sum(axis=0)
    np.testing.assert_allclose(by_class.sum(axis=0), totals, rtol=1e-3, atol=1e-30)
    assert_close(by_class, numbers)
    for index, name in enumerate(STAGES):
        biomass = numbers @ (weight * (stage == index))
        tonnes = run.total_biomass.sel(stage=name)[-1]
        assert tonnes == pytest.approx(biomass @ ocean.grid.area / 1e6, rel=1e-3)
        mapped = ocean.grid.to_cells(run[f"krill_{name}"].values[-1])
        np.testing.assert_allclose(mapped, biomass, rtol=1e-3, atol=1e-6 * biomass.max())
    postlarvae = ocean.grid.to_cells(run.postlarval_density.values[-1])
    assert_close(postlarvae, numbers[:, 35:].sum(axis=1))


@pytest.mark.parametrize("first, last", [(1, 365), (150, 150), (100, 260)])
def test_any_spawning_season_start_date_and_ready_habitat(first, last):
    ocean = RandomOcean(habitat_adults=np.linspace(0.7, 1, OCEAN.grid.n_cells))
    p = SHORT_LIFE.replace(spawning_first_day=first, spawning_last_day=last)
    run = simulate(ocean, p, years=90 / 52, start="03-01", classes=range(1, 41))
    numbers = plain_run(ocean, p, 90, first_week=8)[0]
    assert_close(ocean.grid.to_cells(run.class_density.values[-1]).T, numbers)


def test_model_rollout_and_step_are_the_same_run():
    expected = plain_run(OCEAN, SHORT_LIFE, 104)[0]
    model = Model(OCEAN, SHORT_LIFE, years=2)
    assert_close(model.run().state.by_class("numbers", 40), expected)

    weeks, mixing = model.weeks()
    rolled, counts = jax.jit(
        lambda b, s, w: rollout(b, s, w, mixing, repeats=2, observe=lambda b, s, _: s.step)
    )(model.biology, model.start(), weeks)
    assert_close(rolled.by_class("numbers", 40), expected)
    assert counts.tolist() == list(range(53, 157))

    state, weeks = model.start(), jax.tree.map(np.asarray, weeks)
    for n in range(104):
        week = jax.tree.map(lambda x, n=n: x[n % 52], weeks)
        state, _ = jax.jit(step)(model.biology, state, week, mixing)
    assert_close(state.by_class("numbers", 40), expected)


@pytest.mark.slow
def test_a_model_may_end_at_any_step():
    """Here cohorts are born as others outlive the classes, across the middle of the year."""
    p = SHORT_LIFE.replace(age_classes=52, spawning_first_day=120, spawning_last_day=240)
    state = Model(OCEAN, p, years=3 - 1 / 52).run().state
    assert_close(state.by_class("numbers", 52), plain_run(OCEAN, p, 155)[0])


def test_replaced_functions_and_a_ready_flow():
    """With no births and one mortality, numbers decay exponentially where they stand."""
    ocean = RandomOcean(temperature=0, temperature_deep=0, ice_fraction=0.2, chlorophyll=1,
                        u_deep=0, v_deep=0, u_krill=0, v_krill=0)  # fmt: skip
    p = SHORT_LIFE.replace(
        mortality=lambda age, p: 0.01 + 0 * age,
        recruitment=lambda adults, p: 0 * adults,
        length=lambda age, p: 10 + 0 * age,
        weight=lambda length, p: length / 5,
    )
    with_64_bits = simulate(ocean, p, years=0.5, precision="float64")
    expected = 2 * 40 * np.exp(-0.26 * (1 + np.exp(-4.6)))
    adults = ocean.grid.to_cells(with_64_bits.krill_adults.values[-1])
    assert adults.dtype == np.float64
    np.testing.assert_allclose(adults, expected, rtol=1e-6)


@pytest.mark.slow
def test_retention_in_an_even_bloom_is_a_slower_surface_flow():
    ocean, p = RandomOcean(chlorophyll=0.5), SHORT_LIFE.replace(retention=0.8)
    slower = {name: 0.6 * ocean.data[name] for name in ("u", "v", "u_ice", "v_ice")}
    wanted = Model(RandomOcean(chlorophyll=0.5, **slower), SHORT_LIFE, years=0.3).run()
    rebuilt = Model(ocean, SHORT_LIFE, years=0.3).run(p)
    streamed = ocean.grid.to_cells(simulate(ocean, p, years=0.3).postlarval_density.values[-1])
    for found in rebuilt.postlarval_density, streamed:
        np.testing.assert_allclose(found, wanted.postlarval_density, rtol=1e-3, atol=1e-4)


def test_retention_without_chlorophyll_is_refused():
    ocean = RandomOcean(habitat_free_larvae=1, habitat_late_larvae=1)
    ocean.names -= {"chlorophyll"}
    p = SHORT_LIFE.replace(retention=0.5)
    for run in partial(simulate, ocean, years=0.1), Model(ocean, SHORT_LIFE, years=0.1).run:
        with pytest.raises(InputError, match="chlorophyll"):
            run(p)
