"""`iterated_filter`: maximum likelihood for the stochastic model."""

import functools
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import ArrayLike

from jaxgrid.core import checks
from jaxgrid.core.checks import tails_of
from jaxgrid.core.dates import Times
from jaxgrid.core.progress import progress_bar
from jaxgrid.engines.methods import Method, TauLeap
from jaxgrid.inference.data import Noises
from jaxgrid.inference.filters.bootstrap import Filter
from jaxgrid.inference.filters.passes import collapse_of, filtered_once, log_mean
from jaxgrid.inference.filters.profile import adjusted_interval, curvature_of
from jaxgrid.inference.filters.search import COOLED, Swarm, iterate
from jaxgrid.inference.fit import Fit, Report, plain
from jaxgrid.inference.observations import Observations
from jaxgrid.inference.problem import InferenceProblem
from jaxgrid.model.model import Model
from jaxgrid.random.streams import key_of
from jaxgrid.run.backends import on_its_devices
from jaxgrid.run.devices import Client, Devices
from jaxgrid.run.executor import Executor
from jaxgrid.system.starts import Start

if TYPE_CHECKING:
    import xarray
    from matplotlib.axes import Axes

# Further starts lie about this far from the guess, in θ.
SPREAD = 0.3
#: The most unknowns whose covariance is estimated.
MOST_COVARIED = 12

#: A search that has converged may still gain so much log-likelihood, and this share of it.
GAIN_ALLOWED = 5.0
RELATIVE_GAIN_ALLOWED = 5e-4


class Search:
    """The filters of one fit, and where they run."""

    def __init__(
        self, inference: InferenceProblem, particles: int, seed: int, executor: Executor
    ) -> None:
        self.inference = inference
        self.particles = particles
        self.seed = seed
        self.executor = executor
        self.swarm = Swarm.of(inference, particles)
        self.setup = Filter.of(inference, particles)

    def evaluate(self, thetas: np.ndarray, *purpose: int) -> list[tuple]:
        """One plain pass at each θ: any trouble, the log-likelihoods and the effective sizes."""
        draws = np.arange(self.particles)
        calls = [
            (self.setup, key_of(self.seed, *purpose, k), x, draws) for k, x in enumerate(thetas)
        ]
        return [result[1:4] for result in self.executor.map(filtered_once, calls)]

    def log_likelihoods(self, thetas: np.ndarray, *purpose: int) -> np.ndarray:
        """One estimate at each θ. `purpose` decides the random numbers."""
        return np.array([terms.sum(dtype=float) for _, terms, _ in self.evaluate(thetas, *purpose)])

    def advanced(self, swarms: Sequence[np.ndarray], scale: Any, *purpose: int) -> list[tuple]:
        """Each swarm after one more pass."""
        scale = np.broadcast_to(scale, len(self.inference.unknowns.low))[self.swarm.originals]
        calls = [
            (self.swarm, key_of(self.seed, *purpose, k), x.astype(checks.real_type()), scale)
            for k, x in enumerate(swarms)
        ]
        return list(self.executor.map(iterate, calls))


def has_converged(climb: np.ndarray, log_likelihood: float) -> bool:
    """Whether a search has stopped rising, by the two halves of the last third of its `climb`.

    Parameters
    ----------
    climb
        The log-likelihood at each iteration.
    log_likelihood
        That at the search's end, which sets how much a filter's own error may move it.
    """
    last_third = climb[-max(len(climb) // 3, 2) :]
    early, late = np.array_split(last_third, 2)
    if not len(late) or not np.isfinite(log_likelihood):
        return False
    allowed = GAIN_ALLOWED + 2 * late.std() + RELATIVE_GAIN_ALLOWED * abs(log_likelihood)
    return bool(late.mean() - early.mean() < allowed)


class StochasticFit(Fit):
    """A fit of the stochastic model.

    Attributes
    ----------
    trace
        For each name and for `"log_likelihood"`, its value after each pass, of shape
        `(starts, iterations, ...)`. That log-likelihood is of the model with θ wandering.
    standard_error
        The Monte Carlo error of `log_likelihood`.
    """

    def __init__(self, search: Search, kept: dict[str, Any]) -> None:
        self._search = search
        self._state = kept
        self.particles = search.particles
        ends = [log_mean(values) for values in kept["log_likelihoods"]]
        best = int(np.argmax([value for value, _ in ends]))
        converged = has_converged(kept["climb"][best], ends[best][0])
        super().__init__(search.inference, kept["thetas"][best], ends[best][0], converged)
        self.standard_error = ends[best][1]
        self._ends = [value for value, _ in ends]
        self.trace = self._unknowns.values(kept["path"]) | {"log_likelihood": kept["climb"]}

    @functools.cached_property
    def misfits(self) -> list[str]:
        return self.residuals().misfits

    def _kept(self) -> dict[str, Any]:
        return self._state | {"particles": self._search.particles, "seed": self._search.seed}

    @classmethod
    def restored(cls, inference: InferenceProblem, kept: dict[str, Any]) -> "StochasticFit":
        """From what a file kept."""
        return cls(Search(inference, kept["particles"], kept["seed"], Executor.of()), kept)

    @property
    def _covariance(self) -> np.ndarray:
        """From quadratics through the filter's likelihood, each over the last one's spread."""
        if "covariance" not in self._state:
            size = len(self.theta)
            rng = np.random.default_rng(key_of(self._search.seed, 4))
            root = 0.1 * np.eye(size)
            for attempt in range(3):
                points = rng.normal(size=(12 + 2 * size * (size + 1), size)) * min(
                    1.5, 3 / size**0.5
                )
                values = self._search.log_likelihoods(self.theta + points @ root.T, 4, attempt)
                sizes, axes = np.linalg.eigh(curvature_of(points, values))
                root = root @ axes / np.sqrt(np.clip(sizes, 1 / 9, 400))
            self._state["covariance"] = root @ root.T
        return self._state["covariance"]

    def thetas(self, count: int, rng: np.random.Generator) -> np.ndarray:
        if len(self.theta) > MOST_COVARIED:
            checks.warn(
                f"With over {MOST_COVARIED} fitted values, all are held at their estimates, and "
                "their own uncertainty is left out."
            )
            return np.tile(self.theta, (count, 1))
        return rng.multivariate_normal(self.theta, self._covariance, count, method="eigh")

    def _profiled(self, k: int, values: np.ndarray, attempt: int) -> np.ndarray:
        """The log-likelihood with entry k of θ held at each value, and the others fitted again."""
        search = self._search
        size = len(self.theta)
        ridge = (
            self._covariance[k] / self._covariance[k, k]
            if size <= MOST_COVARIED
            else np.eye(size)[k]
        )
        thetas = self.theta + np.outer(values - self.theta[k], ridge)
        if size > 1:
            swarms = list(map(search.swarm.spread, thetas))
            passes = max(len(self._state["climb"][0]) // 6, 4)
            for n, scale in enumerate(np.geomspace(3 * COOLED, COOLED, passes)):
                moved = search.advanced(swarms, scale * (np.arange(size) != k), 5, k, attempt, n)
                swarms = [swarm for swarm, *_ in moved]
            thetas = np.array(list(map(search.swarm.centre, swarms)))
        return np.array(
            [
                log_mean(x)[0]
                for x in search.log_likelihoods(thetas.repeat(2, 0), 6, k, attempt).reshape(-1, 2)
            ]
        )

    def _ends_of(self, k: int, level: float) -> tuple[float, float]:
        """The interval of entry k of θ, from its profile, which is widened until it ends."""
        profiles = self._state.setdefault("profiles", {})
        size = len(self.theta)
        if str(k) not in profiles:
            error = np.sqrt(self._covariance[k, k]) if size <= MOST_COVARIED else 0.1
            values = self.theta[k] + min(error, 1) * np.linspace(-3, 3, 13)
            profiles[str(k)] = np.stack([values, self._profiled(k, values, 0)])
        while True:
            values, heights = profiles[str(k)]
            ends = adjusted_interval(values, heights, level)
            reach = np.ptp(values) / 8 * np.arange(1, 5)
            further = [
                x
                for end, x in zip(ends, (values.min() - reach, values.max() + reach))
                if np.isinf(end)
            ]
            if not further or len(values) > 24:
                return ends
            more = np.concatenate(further)
            profiles[str(k)] = np.hstack(
                [profiles[str(k)], [more, self._profiled(k, more, len(values))]]
            )

    def _interval_of(self, name: str, level: float, method: str | None) -> tuple[Any, Any]:
        checks.one_of("method, after iterated_filter", method or "profile", ["profile"])
        tails = tails_of(level)
        if self._unknowns.are_tied(name):
            low, high = self._unknowns.spread_of(name, self.theta, self._covariance, tails)
            return low, high
        ends = np.tile(self.theta, (2, 1))
        part = self._unknowns.slices[name]
        for k in range(part.start, part.stop):
            ends[:, k] = self._ends_of(k, level)
        low, high = self._unknowns.values(ends)[name]
        return plain(low), plain(high)

    def summary(self, *, method: str | None = None) -> Report:
        """Intervals take a profile each, so they are shown for `method="profile"` or once known."""
        lines = [
            f"Fit of the stochastic model by iterated filtering, log-likelihood "
            f"{self.log_likelihood:.2f} ± {self.standard_error:.2g}"
        ]
        for name, value in self.params.items():
            if np.size(value) > 1:
                lines.append(
                    f"{name}: {value.size} values from {value.min():.4g} to {value.max():.4g}"
                )
            elif method or str(self._unknowns.slices[name].start) in self._state.get(
                "profiles", ()
            ):
                low, high = map(np.squeeze, self.interval(name, method=method))
                lines.append(f"{name}: {np.squeeze(value):.4g} (95% from {low:.4g} to {high:.4g})")
            else:
                lines.append(
                    f"{name}: {np.squeeze(value):.4g}; interval({name!r}) works out its profile"
                )
        if len(self._ends) > 1:
            lines.append(
                f"The starts ended at {', '.join(f'{x:.1f}' for x in sorted(self._ends)[::-1])}."
            )
        if not self.converged:
            lines.append(
                "WARNING: the log-likelihood was still rising. Use more iterations, or start "
                "from here."
            )
        if self.standard_error > 1:
            lines.append(
                "WARNING: the log-likelihood is too noisy for narrow intervals. Use more particles."
            )
        return Report("\n".join(lines + [f"WARNING: {x}" for x in [self._state["collapse"]] if x]))

    def to_xarray(self) -> "xarray.Dataset":
        """The estimates, and their traces as `"<name>_trace"`."""
        dataset = super().to_xarray()
        for name, values in self.trace.items():
            dataset[f"{name}_trace"] = (
                ("start", "iteration", *(dataset[name].dims if name in dataset else ())),
                values,
            )
        return dataset

    def plot(self, **options: Any) -> "Axes | np.ndarray":
        """Draw each start's trace; see `jaxgrid.plot.traces`."""
        from jaxgrid.plot import traces

        return traces(self, **options)


@on_its_devices
def iterated_filter(
    model: Model,
    start: Start,
    data: Observations,
    *,
    fit: str | Sequence[str],
    noise: Noises,
    particles: int = 1000,
    iterations: int = 50,
    seed: int = 0,
    method: Method = TauLeap(),
    blocks: str | ArrayLike | Sequence[int] | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    starts: int = 2,
    devices: Devices = None,
    client: Client | None = None,
    store: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    t0: Times = 0.0,
) -> Fit:
    """Fit the stochastic model by maximum likelihood. The values that are given are the guess.

    Parameters
    ----------
    model
        Its values are the first guess.
    start
        Who is where at `t0`: a `Counts`, a `Densities` or a `Draws`.
    data
        The `Observations`.
    fit, bounds
        As in `calibrate`. A field is fitted site by site, with no penalty.
    noise, particles, method, blocks
        As in `particle_filter`.
    iterations
        Passes over the data, from each start.
    seed
        A whole number that decides every random number.
    starts
        How many points to search from, the guess among them. They spread over `devices` or
        `client`.
    devices
        Where to run, as in `simulate`.
    client
        A Dask cluster to run on, as in `simulate`.
    store
        A file that keeps the progress. Repeating the call resumes it.
    progress
        Whether to show a progress bar. By default only in a terminal or a notebook.
    t0
        The time or the date of the start.

    Returns
    -------
    Fit
        The estimates. `.trace` shows whether the search settled.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> model = jg.sir(jg.WellMixed(), beta=0.5, alpha=0.25)
    >>> start = jg.Counts({"S": 990, "I": 10})
    >>> data = jg.Observations([4, 8, 12, 16], {"I": [26, 60, 112, 160]})
    >>> options = {"fit": "beta", "noise": jg.noise.Poisson(), "iterations": 10}
    >>> fitted = iterated_filter(model, start, data, **options)
    >>> round(fitted.params["beta"], 1)
    0.5
    """
    checks.instance("fit", fit, str | Sequence, 'a list of names such as ["beta", "alpha"]')
    inference, guess = InferenceProblem.of(
        model, start, data, noise, t0, method, blocks, fit, bounds
    )
    iterations = checks.whole("iterations", iterations)
    starts = checks.whole("starts", starts)
    search = Search(inference, particles, seed, Executor.of(devices, client))
    offsets = SPREAD * np.random.default_rng(key_of(seed, 2)).normal(
        size=(starts, len(inference.unknowns.entries))
    )
    offsets[0] = 0
    sizes = [part.stop - part.start for part in inference.unknowns.slices.values()]
    checkpoint = inference.checkpoint(
        store, "iterated_filter", guess, particles, iterations, seed, starts
    )
    done = checkpoint.found or {
        "swarms": [search.swarm.spread(guess + np.repeat(x, sizes)) for x in offsets],
        "path": np.zeros((starts, 0, len(guess))),
        "climb": np.zeros((starts, 0)),
    }
    first = done["climb"].shape[1]
    with progress_bar(
        progress, total=iterations, initial=first, desc="iterated_filter", unit=" passes"
    ) as bar:
        for n in range(first, iterations):
            swarms, terms, failures_by_pass = zip(
                *search.advanced(done["swarms"], COOLED ** (n / max(iterations - 1, 1)), 2, n)
            )
            if n == 0 and not np.isfinite(terms[0][-1]).any():
                search.setup.raise_on(failures_by_pass[0])
            done = {
                "swarms": list(swarms),
                "path": np.hstack([done["path"], [[search.swarm.centre(x)] for x in swarms]]),
                "climb": np.hstack([done["climb"], [[x.sum(dtype=float)] for x in terms]]),
            }
            checkpoint.keep(done, n == iterations - 1)
            bar.set_postfix(log_likelihood=f"{done['climb'][:, -1].max():.6g}", refresh=False)
            bar.update()

    # The mean of the last few passes has less noise than the last alone.
    thetas = done["path"][:, -max(iterations // 8, 1) :].mean(axis=1)
    results = search.evaluate(thetas.repeat(4, axis=0), 3)
    values = np.reshape([terms.sum(dtype=float) for _, terms, _ in results], (starts, 4))
    best = results[4 * int(np.argmax([log_mean(x)[0] for x in values])) :][:4]
    search.setup.raise_on(best[0][0])
    if collapse := collapse_of(
        inference, np.mean([ess for *_, ess in best], axis=0), search.particles
    ):
        checks.warn(collapse)
    kept = {"thetas": thetas, "log_likelihoods": values, "collapse": collapse}
    return StochasticFit(search, kept | {"path": done["path"], "climb": done["climb"]})
