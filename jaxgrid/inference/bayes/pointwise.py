"""Each report's log-likelihood and predictive draws, under every draw of a posterior."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from jaxgrid.core import checks
from jaxgrid.inference.noise import Gaussian
from jaxgrid.inference.problem import InferenceProblem
from jaxgrid.inference.replicates import log_densities_at, reports_at, through_the_limit
from jaxgrid.random.streams import key_of
from jaxgrid.run.executor import Executor

if TYPE_CHECKING:
    import xarray

#: The name of the one variable, and of its axis.
REPORTS = "reports"
REPORT = "report"


def _of_one_outbreak(
    inference: InferenceProblem, thetas: np.ndarray, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """Arrays whose last axis is the reports that are not missing."""
    data = inference.data
    if any(isinstance(noise, Gaussian) for noise in inference.noises.values()):
        raise ValueError(
            "noise.Gaussian takes its variance from all the reports together, so no report has a "
            "likelihood of its own. Use another noise, or to_xarray() for the draws alone."
        )
    size = 48 * len(thetas) * len(data.steps) * data.values.shape[1]
    checks.fits_in_memory("The pointwise log-likelihood", size, "Use fewer draws.")
    true = through_the_limit(inference, thetas, Executor.of()).true
    subject = data, inference.noises, inference.unknowns, thetas, true
    rows, columns = np.nonzero(~np.isnan(data.values))
    return {
        "log_likelihood": np.asarray(log_densities_at(*subject), float)[:, rows, columns],
        "posterior_predictive": reports_at(*subject, rng)[:, rows, columns],
        "observed_data": np.asarray(data.values)[rows, columns],
        "time": inference.ts[rows],
        "key": np.array([part.key for part in data.parts])[data.part_of_column[columns]],
        "place": np.concatenate([part.column_names for part in data.parts])[columns],
    }


def pointwise_groups(
    observed: Mapping[str, tuple[InferenceProblem, slice | np.ndarray]],
    thetas: Float[np.ndarray, "chains draws entries"],
    seed: int,
) -> dict[str, "xarray.Dataset"]:
    """ArviZ's groups by name. `observed` has each outbreak, with the entries of θ that it has."""
    import xarray

    rng = np.random.default_rng(key_of(seed, 30))
    chains, draws, entries = thetas.shape
    by_outbreak = []
    for name, (inference, own) in observed.items():
        arrays = _of_one_outbreak(inference, thetas.reshape(-1, entries)[:, own], rng)
        by_outbreak.append(
            arrays | ({"outbreak": np.full(len(arrays["time"]), name)} if name else {})
        )
    joined = {}
    for name in by_outbreak[0]:
        joined[name] = np.concatenate([own[name] for own in by_outbreak], axis=-1)

    values = joined.pop("observed_data")
    drawn = {name: joined.pop(name) for name in ("log_likelihood", "posterior_predictive")}
    labels = {REPORT: np.arange(len(values))} | {x: (REPORT, own) for x, own in joined.items()}
    groups = {"observed_data": xarray.Dataset({REPORTS: (REPORT, values)}, labels)}
    labels |= {"chain": np.arange(chains), "draw": np.arange(draws)}
    for name, own in drawn.items():
        variable = ("chain", "draw", REPORT), own.reshape(chains, draws, -1)
        groups[name] = xarray.Dataset({REPORTS: variable}, labels)
    return groups
