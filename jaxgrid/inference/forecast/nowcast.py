"""The nowcast: what the unfinished intervals at the data's end will come to."""

import dataclasses
from collections.abc import Mapping

import jax
import numpy as np
from jaxtyping import Float

from jaxgrid.inference.data import Data
from jaxgrid.inference.delays import Recent
from jaxgrid.inference.noise import Noise


def nowcast_of(
    data: Data, noises: Mapping[str, Noise], recent: Recent, rng: np.random.Generator
) -> Float[np.ndarray, "replicas rows columns"]:
    """For each unfinished row, what has come in and a draw of the rest. NaN stays NaN.

    Parameters
    ----------
    data, noises
        What was filtered.
    recent
        Each replica's true counts in the latest steps, given all the data.
    rng
        For the draws.
    """
    rows = data.unfinished_rows
    finished = dataclasses.replace(data, completeness={})
    reports = np.tile(np.asarray(data.values[rows], float), (len(recent.true), 1, 1))
    later_steps = len(data.steps) - np.cumsum(data.widths)
    for stream in (stream for stream in data.streams if stream.name in data.completeness):
        cohorts = recent.true[..., stream.columns]
        for index, row in enumerate(rows):
            until_the_row = Recent(cohorts[:, : cohorts.shape[1] - later_steps[row]])
            due, pool = until_the_row.at_depth(data.depth).due(data.shares_due(stream, row))
            noise = jax.device_get(finished.noise_at(noises, stream, row))
            so_far = np.maximum(np.nan_to_num(reports[:, index, stream.columns]), 0)
            rest = noise.still_to_come(rng, so_far, data.completeness[stream.name][row], due, pool)
            reports[:, index, stream.columns] += rest
    return reports
