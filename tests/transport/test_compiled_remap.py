"""The matrices of the compiled code against those of JAX."""

import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from krillpodym_jax import Grid
from krillpodym_jax.transport import compiled_remap, remap
from krillpodym_jax.transport.cells import Cells
from krillpodym_jax.transport.flow import Flow, TransportParameters
from krillpodym_jax.transport.schemes import make_scheme

pytestmark = [
    pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler"),
    pytest.mark.usefixtures("on_cpu"),
]
SEA = np.random.default_rng(0).random((13, 40)) > 0.15
REGION, RING = Grid(SEA, -70.0, -66.75, 0.0, 10.0), Grid(SEA, -89.0, -85.75, -180.0, 180.0)
STRIDE = np.ones((2, REGION.n_cells), "i4")


@pytest.mark.parametrize(
    "grid, eddies", [(RING, 3000), pytest.param(REGION, None, marks=pytest.mark.slow)]
)
def test_they_agree_in_fast_divergent_flow_among_islands(monkeypatch, grid, eddies):
    rng, n = np.random.default_rng(1), grid.n_cells
    current, drift = rng.normal(0.1, 0.2, (2, 2, n)).astype("f4")
    current[:, : n // 8] = drift[:, : n // 8] = 0
    flow = Flow(current, drift, rng.random(n, "f4"))
    if eddies:
        flow = flow._replace(eddies=eddies * rng.random(n, "f4"), week=np.int32(5))
    p = TransportParameters(diffusivity=0.9, eddy_scale=1.5)

    def built():
        scheme = make_scheme("remap", grid, flow, p, reverse_mode=True)
        matrix = scheme.operator(flow, p)
        dense = jax.jit(lambda m: (m.apply(jnp.eye(n)), m.adjoint(jnp.eye(n), jnp.eye(n))[1]))(
            matrix
        )
        return scheme.shape, matrix, dense, eddies and remap.partners_on_host(scheme.cells, flow, p)

    with monkeypatch.context() as patch:
        patch.delattr(remap, "_pieces")
        shape, matrix, dense, partners = built()
    monkeypatch.setenv("KRILLPODYM_KERNEL", "jax")
    wanted_shape, _, in_jax, wanted_partners = built()
    with jax.enable_x64(True):
        exact = np.array(built()[2])

    assert shape == wanted_shape and matrix.rows.tail_of_row.any()
    np.testing.assert_array_equal(partners, wanted_partners)
    # Paths that part amplify float32's rounding, in JAX as well.
    error, of_jax = (np.abs(np.array(x) - exact) for x in (dense, in_jax))
    assert error.max() < 1e-4 and error.sum() < 5 * of_jax.sum()
    np.testing.assert_allclose(grid.area @ dense[0], grid.area, rtol=2e-6)


@pytest.mark.parametrize(
    "given, said",
    [
        ({"strides": STRIDE}, "stride is missing"),
        ({"stride": STRIDE, "back": STRIDE}, "back is not expected"),
        ({"stride": STRIDE[:, 1:]}, r"stride \(2 cell\) has \d+ on axis 1"),
        ({"stride": STRIDE.astype("i8")}, "stride is not int32"),
    ],
)
def test_a_missing_misnamed_or_misshapen_array_is_an_error(given, said):
    partner = np.full((4, REGION.n_cells), -1, "i4")
    with pytest.raises(TypeError, match=said):
        compiled_remap._call("find_partners", Cells.of(REGION), partner=partner, **given)
    assert (partner == -1).all()
