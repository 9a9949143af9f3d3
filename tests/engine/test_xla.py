import jax
import jax.numpy as jnp
import numpy as np

from krillpodym_jax.engine.backends.xla import power_of_two


def test_the_quick_power_of_two_is_as_good_as_single_precision():
    rng = np.random.default_rng(0)
    t = np.append(rng.uniform(-125, 127, 10_000), -rng.exponential(0.03, 10_000)).astype("f")
    np.testing.assert_allclose(power_of_two(jnp.asarray(t)), np.exp2(t.astype(float)), rtol=3e-7)
    slope = jax.vmap(jax.grad(power_of_two))(t)
    np.testing.assert_allclose(slope, np.log(2) * np.exp2(t.astype(float)), rtol=5e-7)


def test_small_losses_have_no_bias_that_would_compound():
    t = -np.random.default_rng(0).uniform(0.01, 0.03, 100_000).astype("f")
    assert (
        abs(np.mean(np.asarray(power_of_two(jnp.asarray(t)), float) / np.exp2(t.astype(float))) - 1)
        < 1e-8
    )


def test_the_ends_of_its_range():
    t = np.float32([0, -1, 10, -126.2, -1e30, -np.inf, 129, np.inf, np.nan])
    np.testing.assert_array_equal(
        power_of_two(jnp.asarray(t)), [1, 0.5, 1024, 0, 0, 0, np.inf, np.inf, np.nan]
    )
