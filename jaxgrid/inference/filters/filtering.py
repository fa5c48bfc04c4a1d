"""`particle_filter`: the likelihood of the stochastic model, and its state given the data."""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array

from jaxgrid.core import checks
from jaxgrid.core.compiler import ONE_CORE
from jaxgrid.core.progress import progress_bar
from jaxgrid.ensemble.tasks import Tasks
from jaxgrid.inference.data import Data, Noises, as_given
from jaxgrid.inference.filters.sweep import Cloud, Filter, key_of
from jaxgrid.inference.observations import Observations
from jaxgrid.inference.subject import Subject
from jaxgrid.limits.effective import effective_number
from jaxgrid.model.disease import UNTOLD
from jaxgrid.model.instants import History, origin_of
from jaxgrid.model.model import Model
from jaxgrid.model.starts import Draws, Start
from jaxgrid.samplers.methods import Method, TauLeap
from jaxgrid.samplers.state import State

if TYPE_CHECKING:
    import xarray

#: Quantiles are kept at these levels, and interpolated.
LEVELS = np.concatenate([[0, 0.001], np.arange(1, 200) / 200, [0.999, 1]])
# The reproduction number is worked out for at most this many particles, evenly spaced.
SURVEYED = 1000
# Fewer effective particles than this are a collapse.
COLLAPSED = 3.0
COLLAPSE = "The particles collapsed"


class Ends(NamedTuple):
    """What a forecast or a further filter needs of some particles. Each leaf has their axis."""

    counts: dict[str, Any]
    latent: dict[str, Any]
    recent: Any

    @classmethod
    def of(cls, cloud: Cloud) -> "Ends":
        return cls(cloud.state.counts, cloud.state.latent, cloud.recent)

    def shuffled(self, rng: np.random.Generator) -> "Ends":
        """Resampling leaves kin side by side, and so the first few are no fair sample."""
        order = rng.permutation(len(self.recent))
        return jax.tree.map(lambda x: x[order], self)

    def as_start(self, subject: Subject, per_site: float) -> Draws:
        model, shape = subject.model, (len(self.recent), *subject.model.cells.shape)

        def in_cells(values: np.ndarray) -> np.ndarray:
            flat = values.reshape(shape[0], -1)
            return flat.repeat(model.cells.size // flat.shape[1], axis=1).reshape(shape)

        origin = origin_of(subject.start.history, np.float64(subject.t0))
        settled = dict.fromkeys((*model.transfer_names, *model.latents), np.True_)
        counts, latent = jax.tree.map(in_cells, (self.counts, self.latent))
        return Draws(
            counts, per_site, latent=latent, _history=History(origin, subject.ts[-1], settled)
        )


def _first(setup: Filter, key: Array, theta: Array, draws: Array) -> tuple[Any, Cloud]:
    words = key[0], key[1]
    return words, setup.first_cloud(words, theta, draws)


@functools.partial(jax.jit, compiler_options=ONE_CORE)
def filtered_once(setup: Filter, key: Array, theta: Array, draws: Array) -> tuple:
    """The last particles, any trouble, the log-likelihoods, the effective sizes and the means."""

    def mean(_: Array, cloud: Cloud, weights: Array, __: Cloud) -> dict[str, Array]:
        return setup.mean(cloud.state, weights)

    cloud, *rest = setup.sweep(*_first(setup, key, theta, draws), mean)
    return Ends.of(cloud), *rest


@functools.partial(jax.jit, static_argnums=3, compiler_options=ONE_CORE)
def _quantiles(setup: Filter, key: Array, draws: Array, name: str | None) -> Array:
    """The same pass again, for the quantiles of a key's total or of the reproduction number."""
    problem, model = setup.problem, setup.problem.model

    def number(k: Array, state: State) -> Array:
        piece = problem.piece(problem.timeline.stops[k] - 1)
        return effective_number(problem.with_latent(state.latent), piece, state.counts)

    def watch(k: Array, _: Cloud, __: Array, cloud: Cloud) -> Array:
        if name is None:
            few = jax.tree.map(lambda x: x[:: -(-setup.particles // SURVEYED)], cloud.state)
            values = jax.vmap(functools.partial(number, k))(few)
        else:
            field = setup.fields(cloud.state)[name]
            values = (
                field.mean(1, where=problem.inside > 0)
                if name in model.latent_sizes
                else field.sum(1)
            )
        return jnp.sort(values)[np.minimum(LEVELS * len(values), len(values) - 1).astype(int)]

    return setup.sweep(*_first(setup, key, jnp.zeros(0), draws), watch)[-1]


class Leg(NamedTuple):
    """One call's stretch of the data."""

    subject: Subject
    setup: Filter
    #: For each repeat, its key and which of the start's draws its particles take.
    repeats: list[tuple[np.ndarray, np.ndarray]]
    by_time: np.ndarray
    ess: np.ndarray
    mean: dict[str, np.ndarray]


def log_mean(values: np.ndarray) -> tuple[float, float]:
    """The logarithm of the mean of likelihoods, and its jackknife standard error."""
    count, mean = len(values), scipy.special.logsumexp(values) - np.log(len(values))
    if count < 2 or not np.isfinite(mean):
        return float(mean), np.nan
    without = np.array([scipy.special.logsumexp(np.delete(values, k)) for k in range(count)])
    return float(mean), float(np.sqrt(count - 1) * without.std()) if np.isfinite(
        without
    ).all() else np.inf


def collapse_of(subject: Subject, ess: np.ndarray, particles: int) -> str:
    """A sentence on where too few particles explained the data, or ""."""
    few = ess < min(COLLAPSED, particles / 10)
    if not few.any():
        return ""
    k, block = np.argwhere(ess == 0)[0] if (ess == 0).any() else np.argwhere(few)[0]
    space, place = subject.model.space, ""
    if subject.blocks is not None:
        sites = np.flatnonzero(subject.blocks == block)
        index = tuple(map(int, np.unravel_index(sites[0], space.shape)))
        site = space.names[sites[0]] if space.names else index
        place = f" in {'the block of ' * (len(sites) > 1)}site {site!r}"
    what = (
        f"the effective number was {ess[k, block]:.1f}"
        if ess[k, block]
        else "none could have given the report"
    )
    by_blocks = ', blocks="sites"' * (subject.blocks is None and subject.data.values.shape[1] > 3)
    return (
        f"{COLLAPSE} at {subject.when(k)}{place}, where {what} ({few.sum():,} such "
        f"{'times' if few.sum() > 1 else 'time'} in all). Check that report and the "
        f"parameters, or try more particles{by_blocks}, a wider noise such as "
        "noise.NegativeBinomial, imported cases, or a RandomWalk in a rate."
    )


class Filtered:
    """The stochastic model, given the data up to each time.

    Attributes
    ----------
    log_likelihood, standard_error
        The logarithm of the repeats' mean likelihood, and its Monte Carlo error: NaN for one
        repeat.
    log_likelihoods
        Each repeat's.
    by_time, ess
        Each observation's log-likelihood given those before it, and the effective number of
        particles there, of shape `(times, blocks)`. Both are means over the repeats.
    mean
        For each key, of shape `(times, *space.shape)`. A transition's counts its events since the
        time before, as the data do.
    final
        The particles at the last time, as `Draws`.
    """

    def __init__(self, legs: list[Leg], ends: Ends, seed: int, tasks: Tasks) -> None:
        self._legs, self._ends, self._seed, self._tasks = legs, ends, seed, tasks
        self._subject, self._cache = legs[-1].subject, dict[str | None, np.ndarray]()
        self.model, self.noise = self._subject.model, as_given(self._subject.noises)
        self.ts = np.concatenate([leg.subject.ts for leg in legs])
        dates: list[Any] = [leg.subject.dates for leg in legs]
        self.dates = None if any(x is None for x in dates) else np.concatenate(dates)
        by_time = np.concatenate([leg.by_time for leg in legs], axis=1)
        self.log_likelihoods, self.by_time = by_time.sum(axis=(1, 2)), by_time.mean(axis=0)
        self.log_likelihood, self.standard_error = log_mean(self.log_likelihoods)
        self.ess = np.concatenate([leg.ess for leg in legs])
        self.mean = {
            key: np.concatenate([leg.mean[key] for leg in legs]) for key in self.model.keys
        }

    @functools.cached_property
    def final(self) -> Draws:
        return self._ends.as_start(self._subject, self._legs[-1].setup.problem.initial.per_site)

    @property
    def _observed(self) -> np.ndarray:
        return np.concatenate([leg.subject.data.values for leg in self._legs])

    def _at_levels(self, name: str | None, levels: Sequence[float]) -> np.ndarray:
        wanted = checks.non_negative("levels", levels)
        checks.require("levels", wanted, wanted <= 1, "from 0 to 1")
        if name not in self._cache:
            grids = [
                np.mean(
                    list(self._tasks.map(_quantiles, [(leg.setup, *x, name) for x in leg.repeats])),
                    0,
                )
                for leg in self._legs
            ]
            self._cache[name] = np.concatenate(grids)
        return np.stack([np.interp(wanted, LEVELS, row) for row in self._cache[name]], axis=-1)

    def quantiles(self, key: str, levels: Sequence[float] = (0.05, 0.5, 0.95)) -> np.ndarray:
        """Of a key's total, of shape `(levels, times)`. The first call for a key filters again."""
        checks.one_of("key", key, self.model.keys)
        return self._at_levels(key, levels)

    def reproduction_number(self, levels: Sequence[float] = (0.05, 0.5, 0.95)) -> np.ndarray:
        """Quantiles of the effective reproduction number, of shape `(levels, times)`.

        It is R0 at each particle's own counts and rates. With a reporting delay, the data up to a
        time say little of its last few intervals.
        """
        if not self.model.infected:
            raise ValueError(f"model has no reproduction number. {UNTOLD}")
        return self._at_levels(None, levels)

    def update(self, data: Observations) -> "Filtered":
        """Carry on through the observations after the last time, without starting over."""
        checks.instance("data", data, Observations, "a jg.Observations")
        old, last = self._subject, self._legs[-1]
        new = data.after(self.ts[-1], None if self.dates is None else self.dates[-1])
        laid, _, ts = Data.of(old.model, new, self.noise, self.ts[-1])
        if laid.parts != old.data.parts:
            raise ValueError("data must have the keys and shapes of those that were filtered.")
        subject = old._replace(
            start=self.final, observations=new, data=laid, ts=ts, t0=float(self.ts[-1])
        )
        setup = Filter.of(subject, last.setup.particles, self._ends.recent)
        return filtered(
            subject, setup, self._seed, len(last.repeats), self._tasks, False, self._legs
        )

    def to_xarray(self) -> "xarray.Dataset":
        """The means as `"<key>_mean"`, with `"log_likelihood"` and `"ess"` by time and block."""
        import xarray

        space = self.model.cells
        variables = {f"{key}_mean": (("time", *space.dims), x) for key, x in self.mean.items()}
        variables |= {
            "log_likelihood": (("time", "block"), self.by_time),
            "ess": (("time", "block"), self.ess),
        }
        dates = {} if self.dates is None else {"date": ("time", self.dates)}
        return xarray.Dataset(variables, {"time": self.ts, **space.labels, **dates})

    def plot(self, **options: Any) -> Any:
        """Draw the data, the filter's mean and its health; see `jaxgrid.plot.filtered`."""
        from jaxgrid.plot import filtered

        return filtered(self, **options)

    def __repr__(self) -> str:
        error = f" ± {self.standard_error:.2g}" * (len(self.log_likelihoods) > 1)
        return (
            f"Filtered(log-likelihood {self.log_likelihood:.2f}{error}; {len(self.ts):,} times, "
            f"{self._legs[-1].setup.particles:,} particles, at least {self.ess.min():,.0f} "
            "effective)"
        )


def filtered(
    subject: Subject,
    setup: Filter,
    seed: int,
    repeats: int,
    tasks: Tasks,
    progress: bool | None,
    before: Sequence[Leg] = (),
) -> Filtered:
    # The final particles of the repeats are dealt out in turn, so that any few are a fair sample.
    own = [
        (key_of(seed, 0, len(before), k), np.arange(setup.particles) * repeats + k)
        for k in range(repeats)
    ]
    if not before:
        count = len(subject.start) if isinstance(subject.start, Draws) else 1
        own = [
            (
                key,
                np.random.default_rng(key).permutation(max(count, setup.particles))[
                    : setup.particles
                ],
            )
            for key, _ in own
        ]
    results, rng = [], np.random.default_rng(key_of(seed, 1, len(before)))
    with progress_bar(progress, total=repeats, desc="particle_filter", unit=" repeats") as bar:
        for ends, trouble, *rest in tasks.map(
            filtered_once, [(setup, key, np.zeros(0), draws) for key, draws in own]
        ):
            setup.raise_on(trouble)
            results.append((ends.shuffled(rng), *rest))
            bar.update()
    ends, by_time, ess, means = jax.tree.map(lambda *x: np.stack(x), *results)
    shape = len(subject.ts), *subject.model.cells.shape
    mean = {key: values.mean(axis=0, dtype=float).reshape(shape) for key, values in means.items()}
    if said := collapse_of(subject, ess.mean(axis=0), setup.particles):
        checks.warn(said)
    leg = Leg(subject, setup, own, by_time.astype(float), ess.mean(axis=0, dtype=float), mean)
    dealt = jax.tree.map(lambda x: x.swapaxes(0, 1).reshape(-1, *x.shape[2:]), ends)
    return Filtered([*before, leg], dealt, seed, tasks)


def particle_filter(
    model: Model,
    start: Start,
    data: Observations,
    *,
    noise: Noises,
    particles: int = 1000,
    seed: int = 0,
    method: Method = TauLeap(),
    blocks: Any = None,
    repeats: int = 1,
    devices: Any = None,
    client: Any = None,
    progress: bool | None = None,
    t0: float = 0.0,
) -> Filtered:
    """The likelihood of the stochastic model, and its state given the data.

    Parameters
    ----------
    noise
        An observation model from `jaxgrid.noise`, or a mapping with one for each key of the data.
    blocks
        None is the plain filter, whose likelihood is unbiased. `"sites"`, or an integer array of
        the space's shape, resamples each block apart, which many sites need.
    repeats
        Independent passes, which give the standard error. They spread over `devices` or `client`,
        which are as in `simulate`.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> model = jg.sir(jg.WellMixed(), beta=0.0, alpha=np.log(2))
    >>> seen = jg.Observations([1.0], {"I": [1]})
    >>> halved = particle_filter(
    ...     model, jg.Counts({"I": 2}), seen, noise=jg.noise.Binomial(1.0), particles=4000
    ... )
    >>> round(float(np.exp(halved.log_likelihood)), 1)
    0.5
    """
    subject, _ = Subject.of(model, start, data, noise, t0, method, blocks)
    setup, repeats = Filter.of(subject, particles), checks.whole("repeats", repeats)
    return filtered(subject, setup, seed, repeats, Tasks(devices, client), progress)
