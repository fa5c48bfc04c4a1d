"""Samplers as C++, generated from a compiled model and compiled by Warp for a CPU or a GPU."""
