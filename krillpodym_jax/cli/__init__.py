"""The `krillpodym` command: thin wrappers over the Python API."""

from krillpodym_jax.cli.app import main

__all__ = ["main"]
