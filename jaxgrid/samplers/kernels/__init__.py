"""`Exact` as one kernel, generated from a model and compiled by Warp for a GPU or a CPU."""
