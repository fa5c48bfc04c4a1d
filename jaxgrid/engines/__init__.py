"""What runs a system: the samplers in JAX and as kernels, and the limits."""
