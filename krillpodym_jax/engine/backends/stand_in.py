"""C code that stands in for a JAX function on a CPU.

It is a primitive of JAX's. A `custom_jvp` would lose its rule inside a scan's gradient, so that
`jax.hessian` met the bare kernel, and `platform_dependent` would trace both functions every time.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

Function = Callable[..., Any]


def standing_in(in_c: Function, in_jax: Function, *arguments: Any) -> Any:
    """`in_c(*arguments)`. Other devices, and derivatives, get `in_jax`."""
    leaves, structure = jax.tree.flatten(arguments)
    results = jax.tree.structure(jax.eval_shape(in_c, *arguments))

    def flat(function: Function) -> Function:
        return lambda *leaves: jax.tree.leaves(function(*jax.tree.unflatten(structure, leaves)))

    found = _stand_in.bind(*leaves, in_c=flat(in_c), in_jax=flat(in_jax))
    return jax.tree.unflatten(results, found)


def _shapes(*leaves: Any, in_c: Function, in_jax: Function) -> list[Any]:
    return jax.make_jaxpr(in_c)(*leaves).out_avals


def _tangents(primals: Any, tangents: Any, *, in_c: Function, in_jax: Function) -> Any:
    varied = [k for k, tangent in enumerate(tangents) if type(tangent) is not ad.Zero]

    def of_varied(*values: Any) -> Any:
        return in_jax(*(dict(enumerate(primals)) | dict(zip(varied, values, strict=True))).values())

    return jax.jvp(of_varied, [primals[k] for k in varied], [tangents[k] for k in varied])


def _batch(leaves: Any, axes: Any, *, in_c: Function, in_jax: Function) -> Any:
    batched = {"in_c": jax.vmap(in_c, tuple(axes)), "in_jax": jax.vmap(in_jax, tuple(axes))}
    results = _stand_in.bind(*leaves, **batched)
    return results, [0] * len(results)


def _on_cpu(*leaves: Any, in_c: Function, in_jax: Function) -> Any:
    return in_c(*leaves)


_stand_in = Primitive("stand_in")
_stand_in.multiple_results = True
_stand_in.def_impl(_on_cpu)
_stand_in.def_abstract_eval(_shapes)
mlir.register_lowering(_stand_in, mlir.lower_fun(_on_cpu), platform="cpu")
mlir.register_lowering(_stand_in, mlir.lower_fun(lambda *leaves, in_c, in_jax: in_jax(*leaves)))
ad.primitive_jvps[_stand_in] = _tangents
batching.primitive_batchers[_stand_in] = _batch
