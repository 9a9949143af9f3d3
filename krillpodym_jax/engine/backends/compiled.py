"""The kernel's two handlers as JAX calls. `reference.py` says what they compute."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from krillpodym_jax.core.cores import workers
from krillpodym_jax.engine.backends.choice import has_kernel
from krillpodym_jax.engine.backends.matrix import Matrix
from krillpodym_jax.engine.backends.schedule import Schedule
from krillpodym_jax.engine.backends.xla import VECTOR_LANES

_MOST_SLOTS, _MOST_TERMS, _MOST_THREADS = 4096, 32, 64  # as in the kernel
_LEAST_FOR_A_THREAD = 80_000  # cells × slots
_name = partial(jax.tree_util.keystr, simple=True, separator=".")  # such as natural.by_cell


def suits(matrices: Any, x: Array, schedule: Schedule) -> bool:
    """Whether the kernel can do this work. With no move and no hazard it has none."""
    terms = max(hazard.terms for hazard in (schedule.natural, schedule.removals, schedule.added))
    is_plain = isinstance(matrices, Matrix) and not matrices.diffusion
    return (
        (terms > 0 if matrices is None else is_plain)
        and x.dtype == jnp.float32
        and x.shape[1] % VECTOR_LANES == 0
        and x.shape[1] <= _MOST_SLOTS
        and terms <= _MOST_TERMS
        and has_kernel()
        and jax.device_count("cpu") == 1
    )


def forward(
    matrices: Matrix | None, x: Array, schedule: Schedule, rows: int, keep: bool, tally: Any = None
) -> tuple[Array, Array, Array, Array]:
    """The last state, the sums, each step's natural survivors if kept, and the tally by group."""
    steps, (n_cells, slots) = len(schedule.week), x.shape
    given = {"x": x, "tally": tally and tally._replace(shares=None), **schedule._asdict()}
    if matrices:
        eddies = matrices.eddies and matrices.eddies._replace(back=None)
        given |= {"rows": matrices.rows, "eddies": eddies}
    shapes = {
        "spare": x.shape if steps > 1 else (0,),
        "sums": (rows, n_cells),
        "trail": (steps * keep, n_cells, slots),
        "tally.sums": (_threads(x), len(tally.shares) if tally else 0, slots),
    }
    found = _call("propagate", _named(given), shapes)
    return found["end"], found["sums"], found["trail"], found["tally.sums"].sum(axis=0)


def adjoint(
    matrices: Matrix | None, schedule: Schedule, trail: Array, of_results: Any, wanted: Any
) -> tuple[Array, Any]:
    """The cotangents of the first state and of the schedule, from those of the last and the sums.

    `wanted` is a schedule of booleans. The cotangent of an array that is not wanted is None.
    """
    of_end, of_sums = of_results
    given = {"x": of_end, "sums.cotangent": of_sums, "trail": trail, **schedule._asdict()}
    if matrices:
        given |= {"transposed": matrices.transposed, "eddies": matrices.eddies}
    varied = jax.tree.map(lambda part, want: part if want else None, schedule, wanted)
    shapes = {"spare": of_end.shape}
    for name, part in _named(varied._replace(arrival_slot=None)).items():
        by_thread = [_threads(of_end)] if name.endswith(("by_cohort", "weights")) else []
        shapes[f"{name}.cotangent"] = (len(part), *by_thread, *part.shape[1:])
    found = _call("propagate_adjoint", _named(given), shapes)

    def cotangent(path: Any, part: Array) -> Array:
        of_part = found.get(f"{_name(path)}.cotangent", jnp.zeros_like(part))
        # Each thread has summed its own cells.
        return of_part.sum(axis=1) if of_part.ndim > part.ndim else of_part

    return found["end"], jax.tree.map_with_path(cotangent, varied)


def _named(tree: Any) -> dict[str, Any]:
    return {_name(path): part for path, part in jax.tree.leaves_with_path(tree)}


def _threads(x: Array) -> int:
    return max(1, min(workers(), _MOST_THREADS, x.size // _LEAST_FOR_A_THREAD))


def _call(handler: str, given: dict[str, Any], shapes: dict[str, Any]) -> dict[str, Array]:
    """Results of these shapes. The kernel finds each buffer by its name, and gets no empty ones."""
    shapes = shapes | {"end": given["x"].shape, "threads": (_threads(given["x"]),)}
    given = {name: part for name, part in given.items() if part.size}
    made = [name for name, shape in shapes.items() if all(shape)]
    results = [jax.ShapeDtypeStruct(shapes[name], jnp.float32) for name in made]
    call = jax.ffi.ffi_call(f"krillpodym_{handler}", results, vmap_method="sequential")
    found = dict(zip(made, call(*given.values(), names=" ".join([*given, *made])), strict=True))
    return {name: found[name] if name in made else jnp.zeros(shapes[name]) for name in shapes}
