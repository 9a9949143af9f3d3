"""The quick reverse pass, against plain autodiff with no transposed matrices."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from small_model import SHORT_LIFE, RandomOcean

from krillpodym_jax import Krillpodym, Model

SOFT = SHORT_LIFE.replace(temperature_softness=0.4, chlorophyll_softness=0.3)
MIXED = SOFT.replace(diffusivity=2000)
NAMES = ("mortality_scale", "suitable_temperature", "recruitment_rate", "initial_density")
VALUES = np.array([getattr(SOFT, name) for name in NAMES])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class AnyBiology(Krillpodym):
    def react(self, state, conditions):
        return super().react(state, conditions)


def loss(factors, model, kind=Krillpodym):
    def seen(biology, state, record):  # it closes over a traced value
        return factors[0] * biology.postlarval_density(state)[::5].sum(), state.step

    p = model.biology.parameters.replace(dict(zip(NAMES, factors * VALUES, strict=True)))
    result = model.run(kind(p), observe=seen)
    pattern = jnp.cos(jnp.arange(model.grid.n_cells)) + 1.1
    return jnp.log(result.postlarval_biomass @ pattern) + jnp.log(result.observed[0].mean())


@pytest.mark.slow
@pytest.mark.parametrize("p", [SOFT, MIXED])
def test_its_gradient_is_autodiffs_for_rates_and_for_a_reaction(p):
    with jax.enable_x64():
        quick, slow = (
            Model(RandomOcean(), p, years=17 / 52, reverse_mode=r) for r in (True, False)
        )
        both = jax.jit(jax.value_and_grad(loss), static_argnums=2)
        plain = both(jnp.ones(4), slow, Krillpodym)
        for own in (both(jnp.ones(4), quick, kind) for kind in (Krillpodym, AnyBiology)):
            np.testing.assert_allclose(own[0], plain[0], rtol=1e-12)
            np.testing.assert_allclose(own[1], plain[1], rtol=1e-10)


@pytest.mark.slow
def test_a_value_that_a_function_closes_over_has_a_gradient():
    with jax.enable_x64():
        model = Model(RandomOcean(), SOFT, years=17 / 52)

        def total(b, named):
            own = {"recruitment": lambda adults, p: p.recruitment_rate * adults / (1 + b * adults)}
            p = SOFT.replace({"recruitment_saturation": b} if named else own)
            return model.run(p).postlarval_biomass.sum()

        closed, named = (jax.grad(total)(0.02, named) for named in (False, True))
    assert named < 0
    np.testing.assert_allclose(closed, named, rtol=1e-10)


@pytest.mark.slow
def test_it_has_a_second_derivative_and_takes_a_batch():
    with jax.enable_x64():
        model = Model(RandomOcean(), SOFT, years=0.25)
        direction = jnp.array([1.0, -0.5, 0.3, 0.2])

        def slopes(distance, model):
            return jax.grad(loss)(1 + distance * direction, model)

        def with_curvature(distance, model):
            return jax.jvp(lambda d: slopes(d, model), (distance,), (1.0,))

        batch = jax.jit(jax.vmap(with_curvature, (0, None)))
        gradients, curvatures = batch(jnp.array([-1e-5, 0, 1e-5]), model)
        np.testing.assert_allclose(curvatures[1], (gradients[2] - gradients[0]) / 2e-5, rtol=1e-6)


@pytest.mark.slow
def test_forward_mode_passes_through_strong_diffusion():
    model = Model(
        RandomOcean(), MIXED.replace(recruitment_rate=0), years=2 / 52, reverse_mode=False
    )

    def density(start):
        return model.run(model.biology.parameters.replace(initial_density=start)).postlarval_density

    np.testing.assert_allclose(*jax.jvp(density, (1.0,), (1.0,)), rtol=1e-5)


def test_it_lowers_for_cuda_with_no_host_callback():
    model = Model(RandomOcean(), SOFT, years=0.25)
    leaves, structure = jax.tree.flatten(model)
    lower = jax.export.export(
        jax.jit(lambda x, leaves: jax.grad(loss)(x, structure.unflatten(leaves))),
        platforms=["cuda"],
    )
    text = lower(jnp.ones(4), leaves).mlir_module()
    assert "stablehlo.while" in text and "custom_call" not in text
