"""Checks, progress, the limits of memory and cores, and steering XLA."""
