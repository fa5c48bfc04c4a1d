"""The samplers of counts in JAX, which the kernels are checked against."""
