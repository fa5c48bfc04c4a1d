"""Samplers as C++, generated from a compiled model and compiled for a CPU or a GPU."""
