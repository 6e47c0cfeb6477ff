"""JAX arrays, eager."""

from .backend import Backend


class JaxBackend(Backend):
    """The portable kernels that write to no array."""
