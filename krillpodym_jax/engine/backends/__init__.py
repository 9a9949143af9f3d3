"""The propagator in JAX and in C, its adjoint, and the choice between the two."""
