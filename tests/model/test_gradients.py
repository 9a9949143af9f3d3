"""Reverse-mode gradients through whole runs, against float64 central differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from small_model import SHORT_LIFE, RandomOcean

from krillpodym_jax import InputError, Model, rollout

SOFT = SHORT_LIFE.replace(
    temperature_softness=0.4,
    chlorophyll_softness=0.3,
    ice_softness=0.05,
    drift_ice_softness=0.05,
    retention=0.4,
    mortality_intercept=0.9,
    growth_season=0.3,
)
CONTINUOUS = [name for name, spec in SOFT.specs().items() if not spec.whole]


def some_biomass(biology, state, record):
    return biology.by_stage(state)[1][::7].sum()


def loss(values, model):
    """It depends on where the krill end up, and on every step on the way."""
    result = model.run(model.biology.parameters.replace(values), observe=some_biomass)
    pattern = jnp.cos(jnp.arange(model.grid.n_cells)) + 1.1
    return jnp.log(result.postlarval_biomass @ pattern) + jnp.log(result.observed.mean())


def assert_gradient_matches_differences(model, names):
    values = {name: getattr(model.biology.parameters, name) for name in names}
    gradient = jax.jit(jax.grad(loss))(values, model)
    for name, value in values.items():
        h = abs(value) * (1e-2 if name == "diffusivity" and value < 1 else 1e-6)
        up, down = (loss({name: value + d}, model) for d in (h, -h))
        assert gradient[name] != 0, name
        np.testing.assert_allclose(gradient[name], (up - down) / (2 * h), rtol=1e-4, err_msg=name)


@pytest.mark.slow
def test_every_continuous_parameter():
    ocean = RandomOcean()
    ocean.eddy_diffusivity = 15_000.0
    with jax.enable_x64():
        assert_gradient_matches_differences(Model(ocean, SOFT, years=2), CONTINUOUS)


@pytest.mark.parametrize("scheme", ["remap", "upwind"])
@pytest.mark.slow
def test_strong_diffusion_and_the_ice_weight(scheme):
    with jax.enable_x64():
        p = SOFT.replace(diffusivity=3000)
        options = {"scheme": scheme, "iterations": 3, "max_diffusivity": 4000}
        model = Model(RandomOcean(), p, years=0.25, **options)
        assert_gradient_matches_differences(model, ["diffusivity", "ice_weight"])


@pytest.mark.slow
def test_empty_cells_still_water_and_hard_thresholds_have_a_gradient():
    """In still water, with nothing born, the result is proportional to the initial density."""
    lethal = np.where(np.arange(RandomOcean().grid.n_cells) % 2, 20.0, 0.0)
    still = dict.fromkeys(["u", "v", "u_deep", "v_deep", "u_ice", "v_ice"], 0)
    ocean = RandomOcean(temperature=lethal, primary_production=0, chlorophyll=0, **still)
    p = SHORT_LIFE.replace(diffusivity=0, initial_density=4)
    model = Model(ocean, p, years=0.25)

    def total(p, model):
        biomass = model.run(p).postlarval_biomass
        return jnp.log(biomass.sum()), biomass

    gradient, biomass = jax.jit(jax.grad(total, has_aux=True))(p, model)
    assert not biomass[1::2].any()
    assert np.isfinite(jax.tree.leaves(gradient)).all()
    assert gradient.initial_density == pytest.approx(1 / 4, rel=1e-4)
    assert gradient.ice_weight == gradient.recruitment_rate == 0


@pytest.fixture(scope="module")
def model():
    return Model(RandomOcean(), SOFT, years=0.25, reverse_mode=False)


@pytest.mark.slow
def test_vmap_and_forward_mode(model):
    def total(weight, rate):
        return model.run(SOFT.replace(ice_weight=weight, recruitment_rate=rate)).postlarval_biomass

    batch = jax.vmap(total)(jnp.array([0.25, 0.6]), jnp.array([1400.0, 700.0]))
    np.testing.assert_allclose(batch[0], model.run().postlarval_biomass, rtol=1e-4, atol=1e-6)
    other = Model(RandomOcean(), SOFT.replace(ice_weight=0.6, recruitment_rate=700), years=0.25)
    np.testing.assert_allclose(batch[1], other.run().postlarval_biomass, rtol=1e-4, atol=1e-6)

    def weight_of(coefficient):
        return model.run(SOFT.replace(weight_coefficient=coefficient)).postlarval_biomass

    value, slope = jax.jvp(weight_of, (2e-6,), (2e-6,))
    np.testing.assert_allclose(slope, value, rtol=1e-5)


def test_what_a_model_was_not_built_for_is_refused(model):
    with pytest.raises(InputError, match="max_diffusivity=50"):
        model.run(SOFT.replace(diffusivity=50))
    with pytest.raises(InputError, match="build another Model"):
        model.run(SOFT.replace(age_classes=41))


@pytest.mark.slow
def test_the_forward_and_reverse_passes_lower_for_cuda_with_no_host_callback():
    model = Model(RandomOcean(), SOFT.replace(diffusivity=100), years=0.25)
    weeks, mixing = model.weeks()

    def forward(biology, state, weeks, mixing):
        return biology.postlarval_biomass(rollout(biology, state, weeks, mixing)[0]).sum()

    for function in (forward, jax.grad(forward, argnums=(0, 2), allow_int=True)):
        lower = jax.export.export(jax.jit(function), platforms=["cuda"])
        exported = lower(model.biology, model.start(), weeks, mixing)
        text = exported.mlir_module()
        assert exported.platforms == ("cuda",)
        assert "stablehlo.while" in text and "stablehlo.gather" in text
        assert "callback" not in text.split("#loc")[0] and "custom_call" not in text
