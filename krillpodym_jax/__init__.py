"""A fast, differentiable, circumpolar model of Antarctic krill."""

import lazy_loader

from krillpodym_jax import _moved, _startup

_moved.install()
_startup.share_the_gpu()

# The public names are listed in __init__.pyi. Each is imported when first used, so that a command
# does not wait for JAX or matplotlib unless it needs them.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
