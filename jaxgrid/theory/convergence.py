"""The two laws of large numbers, measured in the supremum norm."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import ArrayLike

from jaxgrid.core import checks
from jaxgrid.engines.methods import Method, TauLeap
from jaxgrid.model.model import Model
from jaxgrid.run.simulate import simulate
from jaxgrid.run.solve import solve
from jaxgrid.system.starts import Densities

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes


def _slope(table: "pandas.DataFrame", x: str, y: str, within: str) -> float:
    """The slope of log y against log x, at equal values of `within` where there are such."""
    logs = np.log(table.loc[table[y] > 0, [x, y]])
    for centred in (logs - logs.groupby(table[within]).transform("mean"), logs - logs.mean()):
        if (spread := (centred[x] ** 2).sum()) > 1e-12:
            return float((centred[x] * centred[y]).sum() / spread)
    return math.nan


@dataclasses.dataclass(frozen=True, repr=False)
class Convergence:
    """Errors as shares of N, each the largest over times, sites and compartments.

    Attributes
    ----------
    table
        One row for each pair of `mesh` and `per_site`, with `process_to_ode`, `ode_to_pde` and
        `process_to_pde`. The process's errors are means over the replicas.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> def sir_on(n):
    ...     return jg.sir(jg.Grid(n), beta=0.5, alpha=0.25, mu=0.01)
    >>> shares = {"S": 0.9, "I": lambda x: 0.1 * x}
    >>> sizes = {"sites": [8], "per_site": [100, 10_000]}
    >>> study = jg.theory.convergence_study(sir_on, shares, [5.0], **sizes)
    >>> len(study.table)
    2
    """

    table: "pandas.DataFrame"

    @property
    def slopes(self) -> dict[str, float]:
        """The fitted orders: in theory -1/2 in `"per_site"`, and 2 in `"mesh"`."""
        return {
            "per_site": _slope(self.table, "per_site", "process_to_ode", "mesh"),
            "mesh": _slope(self.table, "mesh", "ode_to_pde", "per_site"),
        }

    def plot(self, **options: Any) -> "Axes | np.ndarray":
        """Draw both errors on logarithmic axes; see `jaxgrid.plot.convergence`."""
        from jaxgrid.plot import convergence

        return convergence(self, **options)

    def __repr__(self) -> str:
        orders = "order in N: {per_site:.2f}, order in the mesh: {mesh:.2f}".format(**self.slopes)
        return f"{self.table.to_string(index=False, float_format='{:.3g}'.format)}\n{orders}"


def convergence_study(
    model: Callable[[int], Model],
    densities: Mapping[str, Any],
    ts: ArrayLike,
    *,
    sites: Sequence[int],
    per_site: Sequence[float],
    paired: bool = False,
    reference: int | None = None,
    replicas: int = 16,
    seed: int = 0,
    method: Method = TauLeap(),
) -> Convergence:
    """Compare the process, the patch ODE and the PDE over lists of mesh and population.

    Parameters
    ----------
    model
        `model(n)` builds the model on a grid with n sites along each axis.
    densities
        As for `Densities`: numbers or functions of the coordinates.
    ts
        The times to report, increasing.
    sites, per_site
        The values of n and of N. Every pair is run, or with `paired` the k-th with the k-th.
    paired
        Run the k-th of `sites` with the k-th of `per_site` alone.
    reference
        The n that stands for the PDE, a multiple of every n. By default four times the least such.
    replicas
        The runs of each pair.
    seed
        A whole number that decides every random number.
    method
        The sampler: `TauLeap`, `Exact` or `Euler`.

    Returns
    -------
    Convergence
        A table of errors, and their slopes.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> study = convergence_study(
    ...     lambda n: jg.sir(jg.Grid(n), beta=0.5, alpha=0.25, mu=0.01),
    ...     {"S": 0.9, "I": lambda x: 0.05 * (1 + np.cos(np.pi * x))},
    ...     [5.0],
    ...     sites=[8],
    ...     per_site=[100, 10_000],
    ... )
    >>> round(study.slopes["per_site"], 1)
    -0.5
    """
    import pandas

    if isinstance(model, Model) or not callable(model):
        raise TypeError("model must be a function of n, such as lambda n: jg.sir(jg.Grid(n), ...).")
    sites = [checks.whole("each of sites", n) for n in sites]
    if not sites or not len(per_site) or paired and len(sites) != len(per_site):
        raise ValueError(
            "sites and per_site must not be empty, and with paired=True be equally long."
        )
    starts = [Densities(densities, per_site=people) for people in per_site]
    reference = 4 * math.lcm(*sites) if reference is None else checks.whole("reference", reference)
    if any(reference % n for n in sites):
        raise ValueError(f"reference must be a multiple of each of sites {sites}, not {reference}.")

    def stacked(fields: Any, built: Model) -> np.ndarray:
        return np.stack([np.asarray(fields[name], float) for name in built.compartments])

    def limit(built: Model) -> np.ndarray:
        return stacked(solve(built, Densities(densities), ts, rtol=1e-6).fields, built)

    fine = limit(model(reference))
    rows = []
    cases = zip(sites, starts) if paired else itertools.product(sites, starts)
    for n, start in cases:
        built = model(n)
        people = float(start.per_site)
        blocks = [part for cells in built.space.shape for part in (cells, reference // n)]
        pde = fine.reshape(*fine.shape[:2], *blocks).mean(axis=tuple(range(3, 2 + len(blocks), 2)))
        ode = limit(built)
        runs = simulate(
            built, start, ts, replicas=replicas, seed=seed, method=method, keep_fields=True
        )
        process = np.moveaxis(stacked(runs.fields, built), 1, 0) / people
        to_ode, to_pde = (
            np.abs(process - x).reshape(replicas, -1).max(axis=1).mean() for x in (ode, pde)
        )
        rows.append((n, max(built.space.mesh), people, to_ode, np.abs(ode - pde).max(), to_pde))  # type: ignore[attr-defined]
    columns = ["sites", "mesh", "per_site", "process_to_ode", "ode_to_pde", "process_to_pde"]
    return Convergence(pandas.DataFrame(rows, columns=columns))
