"""The latest counts are short of their final values: by how much, and what they will come to."""

import numpy as np
from jaxtyping import Float, Int

from jaxgrid.inference.outlook.disease import Epidemics

#: The share of its final value that a count of several days has when it is first published. Weekly
#: admissions in the United States had this in both influenza seasons of 2024-26, and for COVID-19.
USUALLY_COMPLETE = 0.89
#: What the last three counts lack, as shares of what the last one does. These come from there too.
STILL_LACKING = (0.2, 0.4, 1.0)
#: The doubt about the last share, as the spread of its logarithm over what it lacks.
DOUBT_OF_COMPLETENESS = 0.7
#: The shape of the gamma law by which places differ in what they lack. Many lack nothing.
SHAPE_OF_REVISIONS = 0.5


def completeness(last: float, rows: int) -> Float[np.ndarray, " rows"]:
    """The share of its final value that each row has, from that of the `last`."""
    lacking = np.pad(STILL_LACKING, (rows - len(STILL_LACKING), 0))
    return 1 - (1 - last) * lacking


def doubt(
    rng: np.random.Generator, complete: float, replicas: int
) -> Float[np.ndarray, "replicas 1"]:
    """A factor on all of a replica's places, since completeness is known only roughly."""
    return rng.lognormal(0, DOUBT_OF_COMPLETENESS * (1 - complete), (replicas, 1))


def nowcast(
    rng: np.random.Generator,
    counts: Float[np.ndarray, " places"],
    expected: Float[np.ndarray, " places"],
    epidemics: Epidemics,
    complete: float,
    factors: Float[np.ndarray, "replicas 1"],
) -> Int[np.ndarray, "replicas places"]:
    """What the last row's `counts` will come to. One that is missing is drawn about `expected`.

    `complete` is the share that they are taken to have, and `factors` the `doubt` about it.
    """
    shape = len(factors), len(counts)
    dispersion = epidemics.dispersion
    unseen = expected * rng.lognormal(0, epidemics.local_surprise, shape)
    unseen = rng.poisson(rng.gamma(dispersion, unseen / dispersion))
    so_far = np.where(np.isnan(counts), unseen, np.round(counts)).astype(np.int64)
    lacking = np.maximum(factors / complete - 1, 0)
    own = rng.gamma(SHAPE_OF_REVISIONS, 1 / SHAPE_OF_REVISIONS, shape)
    return so_far + rng.poisson(so_far * lacking * own)
