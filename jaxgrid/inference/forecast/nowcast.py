"""The nowcast: what the unfinished intervals at the data's end will come to."""

import dataclasses
from collections.abc import Mapping

import jax
import numpy as np
from jaxtyping import Float

from jaxgrid.inference.data import Data
from jaxgrid.inference.delays import Recent, delayed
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
    # Where each row ends among the recent cohorts.
    ends = np.cumsum(data.widths) - len(data.steps) + recent.true.shape[1]
    for share in (share for share in data.shares if share.name in data.completeness):
        lags = noises[share.name].lags
        cohorts = recent.true[..., share.columns]
        due_and_pool = np.stack([delayed(lags, cohorts), delayed(lags > 0, cohorts)])
        for index, row in enumerate(rows):
            steps = due_and_pool[:, :, ends[row] - data.widths[row] : ends[row]]
            due, pool = np.where(data.is_event[share.columns], steps.sum(axis=2), steps[:, :, -1])
            noise = jax.device_get(finished.noise_at(noises, share, row))
            so_far = np.maximum(np.nan_to_num(reports[:, index, share.columns]), 0)
            rest = noise.still_to_come(rng, so_far, data.completeness[share.name][row], due, pool)
            reports[:, index, share.columns] += rest
    return reports
