"""The samplers that know more than counts: positions on a torus, and ages of infection."""
