"""XLA's compiler, told that it has an H100. It needs JAX's CUDA plugin, but no card or driver."""

import re

import jax
from jax.experimental import topologies

_CARD = {
    "cuda_compute_capability": "{ major: 9 }",
    # XLA leaves conditionals out of its CUDA graphs unless it knows the driver to be recent.
    "driver_version": '"13.0.0"',
    "runtime_version": '"13.0.0"',
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 84_929_347_584,
    "memory_bandwidth": 3_352_320_000_000,
    "l2_cache_size": 50 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}
_TARGET = (
    f"gpu_device_info {{ {' '.join(f'{name}: {x}' for name, x in _CARD.items())} }} "
    'platform_name: "CUDA" runtime_version { major: 13 } dnn_version_info { major: 9 minor: 12 }'
)
_LAUNCHES = re.compile(r" (fusion|custom-call|copy|sort|scatter|dot|reduce|transpose)\(")


def shapes_of(arguments):
    """What is needed of a call's arguments, which may since have been donated."""

    def shape(x):
        kind = jax.typeof(x)
        return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)

    return jax.tree.map(shape, arguments)


def compiled_text(function, *arguments, **static):
    """The optimised HLO of a jitted function, which must not call the host."""
    (card,) = topologies.get_topology_desc(
        "", "cuda", target_config=_TARGET, topology="1x1x1"
    ).devices
    there = jax.sharding.SingleDeviceSharding(card)
    placed = jax.tree.map(lambda x: x.update(sharding=there), shapes_of(arguments))
    traced = function.trace(*placed, **static)
    assert not re.search(r"(callback|debug_print|ffi_call)\[", str(traced.jaxpr)), (
        "it calls the host"
    )
    return traced.lower().compile().as_text()


def short_products(text):
    """Those that may round float32 to TF32's ten bits, which is a GPU's default."""
    products = [x for x in text.splitlines() if re.search(r' dot\(|target="__cublas', x)]
    full = re.compile(r'operand_precision(={highest,highest}|":\["HIGHEST","HIGHEST"\])')
    return [line.strip() for line in products if "f32[" in line and not full.search(line)]


def count_kernels(text):
    """The launches in all branches of a program. A fusion is one, whatever is inside it."""
    inner = set(re.findall(r"(?:calls|to_apply)=(%[\w.-]+)", text))
    computations = re.findall(r"^(?:ENTRY )?(%[\w.-]+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S)
    return sum(len(_LAUNCHES.findall(body)) for name, body in computations if name not in inner)
