"""Where individuals live: neighbours, Laplacian, semigroup, convolution."""

# Every kind is imported, so that a store's space can be found by the name of its class.
from jaxgrid.space import grid, network, torus, well_mixed  # noqa: F401
