"""A whole run as a JAX function, and the memory and machines that it needs."""
