"""`posterior`: NUTS around the limit, or particle MCMC on the stochastic model."""

import functools
import os
from collections.abc import Mapping, Sequence
from typing import Any, cast

import jax
import numpy as np

from jaxgrid.core import checks
from jaxgrid.core.dates import Times
from jaxgrid.core.failures import SimulationError
from jaxgrid.core.progress import progress_bar
from jaxgrid.engines.methods import Method, TauLeap
from jaxgrid.inference.bayes.chains import (
    FEW,
    STRETCH,
    AboutTheMode,
    ChainKernel,
    NoUTurn,
    Point,
    PseudoMarginal,
    stretch,
    tuned_root,
)
from jaxgrid.inference.bayes.pooling import PooledPriors, pooled_among, with_centres
from jaxgrid.inference.bayes.priors import Priors, Stated
from jaxgrid.inference.bayes.result import JointPosterior, Posterior
from jaxgrid.inference.data import Noises
from jaxgrid.inference.filters.bootstrap import Filter
from jaxgrid.inference.gradient.kalman import uses_lna, warn_of_small_counts
from jaxgrid.inference.gradient.laplace import Laplace, WithPriors, with_best_spreads
from jaxgrid.inference.gradient.objective import Local, Objective
from jaxgrid.inference.gradient.optimise import descend
from jaxgrid.inference.gradient.outbreaks import (
    JointObjective,
    Outbreaks,
    are_several,
    for_noise,
)
from jaxgrid.inference.gradient.setup import UNSOLVED, objective_of
from jaxgrid.inference.gradient.uncertainty import has_gaussian_limit, process_covariance
from jaxgrid.inference.levels import Level, Pooled, Smooth
from jaxgrid.inference.observations import Observations
from jaxgrid.inference.problem import InferenceProblem
from jaxgrid.model.model import Model
from jaxgrid.random.streams import key_of
from jaxgrid.run.backends import on_its_devices
from jaxgrid.run.devices import Client, Devices
from jaxgrid.run.executor import Executor
from jaxgrid.system.starts import Start

# Past this standard deviation of the log-likelihood, particle MCMC sticks.
NOISIEST = 2.0
# The epidemic's own randomness matters once it would widen an interval by this factor.
TOO_NARROW = 1.3
# The trial of a cheaper kernel takes so many stretches.
TRIAL_STRETCHES = 6
STOCHASTIC = 'Pass particles=, or approximation="lna", for the posterior of the stochastic model.'


def _with_prior(objective: Objective | JointObjective, priors: Priors, theta: np.ndarray) -> Local:
    """The loss near θ, with the priors' part added, for finding the mode."""
    local = objective.local(theta)
    (value, slope) = priors.near(theta)
    return local.plus(-value, -slope, np.diag(priors.spreads**-2))


def _too_narrow(
    objective: Objective, theta: np.ndarray, local: Local, covariance: np.ndarray
) -> list[str]:
    """Sentences on any interval that the epidemic's own randomness would widen."""
    problem, noises = objective.unknowns.applied(theta, objective.problem, objective.noise)
    if objective.kalman is not None:
        warn_of_small_counts(problem, objective.data, local.mean)
        return []
    if not has_gaussian_limit(problem):
        return [
            "The limit leaves out this model's own randomness, so the intervals may be too "
            f"narrow. {STOCHASTIC}"
        ]
    extra = process_covariance(objective, problem, noises, local, covariance)
    factors = np.sqrt(1 + np.diag(extra) / np.diag(covariance))
    wide = {
        k: factors[part].max()
        for k, part in objective.unknowns.slices.items()
        if factors[part].max() > TOO_NARROW
    }
    listed = ", ".join(f"{name} {factor:.1f} times" for name, factor in wide.items())
    return (
        [
            f"These intervals are too narrow: the epidemic's own randomness would widen {listed}. "
            f"{STOCHASTIC}"
        ]
        if wide
        else []
    )


def _too_narrow_together(objective: JointObjective, theta: np.ndarray) -> list[str]:
    """Whether the limit's intervals are too narrow, judged on the first outbreak by itself."""
    part = objective.parts[0]
    own = theta[objective.places[0]]
    local = part.local(own)
    return _too_narrow(part, own, local, np.linalg.inv(local.curvature + np.eye(len(own))))


def _mode(
    objective: Objective | JointObjective, priors: Priors, guess: np.ndarray, offsets: np.ndarray
) -> tuple[np.ndarray, Local, np.ndarray]:
    """Where the chains begin, the loss near there, and the covariance that it suggests."""
    if isinstance(objective, Objective) and isinstance(priors, PooledPriors):
        return _laplace_mode(objective, priors, guess)
    others = [
        priors.points[:, priors.points.shape[1] // 2],
        *(guess + offsets[:2] * priors.spreads),
    ]
    local_at = functools.partial(_with_prior, objective, priors)
    optima = [descend(local_at, theta, 100) for theta in (guess, *others)]
    mode = min(optima, key=lambda optimum: optimum.loss)
    if not np.isfinite(mode.loss):
        raise SimulationError(UNSOLVED)
    local = local_at(mode.theta)
    return mode.theta, local, np.linalg.inv(local.curvature)


def _laplace_mode(
    objective: Objective, priors: PooledPriors, guess: np.ndarray
) -> tuple[np.ndarray, Local, np.ndarray]:
    """As `_mode`. The posterior's own peak has every spread at zero, so these are Laplace's."""
    loss = WithPriors(objective, priors, priors.levels)
    search = functools.partial(descend, loss.local, max_steps=100)
    mode = with_best_spreads(loss, search(guess), search)
    if not np.isfinite(mode.loss):
        raise SimulationError(UNSOLVED)
    return mode.theta, loss.local(mode.theta), Laplace(loss, mode.theta).covariance()


def _around_the_limit(
    objective: Objective | JointObjective, priors: Priors, guess: np.ndarray, offsets: np.ndarray
) -> tuple[ChainKernel, list[Point], float, np.ndarray, list[str]]:
    """The kernel, first points about the mode, the first step and root, and any warning."""
    centre, local, covariance = _mode(objective, priors, guess, offsets)
    if isinstance(objective, JointObjective):
        warnings = _too_narrow_together(objective, centre)
    else:
        warnings = _too_narrow(objective, centre, local, covariance)
    if isinstance(objective, JointObjective) and isinstance(priors, PooledPriors):
        centre, covariance = priors.begun(centre, covariance)

    def point_at(theta: np.ndarray) -> Point:
        there = objective.local(theta)
        is_pooled = isinstance(priors, PooledPriors)
        prior, slope = (
            jax.value_and_grad(priors.log_density)(theta) if is_pooled else priors.near(theta)
        )
        return Point(theta, float(prior) - there.loss, np.asarray(slope) - there.gradient)  # type: ignore[arg-type]

    root = np.linalg.cholesky(covariance)
    middle = point_at(centre)
    floor = middle.log_density - 20 * len(centre)
    points = [
        x if x.log_density > floor else middle for x in map(point_at, centre + offsets @ root.T)
    ]
    kernel = None
    if isinstance(objective, Objective) and objective.kalman is not None and len(centre) <= FEW:
        kernel = _cheaper_kernel(objective, priors, middle, root)  # these gradients are dear
    return kernel or NoUTurn(priors, objective), points, 0.5, root, warnings


def _cheaper_kernel(
    objective: Objective, priors: Priors, mode: Point, root: np.ndarray
) -> ChainKernel | None:
    """`AboutTheMode`, if a trial shows that the posterior is nearly Gaussian."""
    kernel = AboutTheMode(priors, objective, mode.theta, root, np.linalg.inv(root))
    point = mode
    accepted = 0.0
    for number in range(TRIAL_STRETCHES):
        point, _, chances, _ = stretch(kernel, key_of(0, 9, number), point, 1.0, root, STRETCH)
        accepted += float(chances)
    return kernel if accepted >= kernel.target * TRIAL_STRETCHES * STRETCH else None


def _too_noisy(
    kernel: ChainKernel, theta: np.ndarray, particles: int, seed: int, executor: Executor
) -> list[str]:
    """A step of size zero from an impossible point gives a fresh estimate of the likelihood."""
    nowhere = Point(theta, -np.inf, 0 * theta)  # type: ignore[arg-type]
    calls = [(kernel, key_of(seed, 9, k), nowhere, 0.0, np.eye(len(theta)), 1) for k in range(16)]
    values = np.array([point.log_density for point, *_ in executor.map(stretch, calls)])
    if lost := np.sum(~np.isfinite(values)):
        return [
            f"The likelihood is too noisy: in {lost} of {len(values)} filters no particle could "
            "explain a report, so the chains may stick. Use more particles, or a wider noise."
        ]
    spread = values.std(ddof=1)
    wanted = f"about {particles * spread**2:,.0f}" if spread < 20 else "far more"
    return (
        [
            f"The likelihood is too noisy: its logarithm varies by {spread:.1f} between filters, "
            f"and the chains stick. Use {wanted} particles, or a wider noise."
        ]
        if spread > NOISIEST
        else []
    )


def _warmed(run: dict[str, Any], accepted: float, target: float, share: float) -> None:
    """Tune the step and the root, a `share` of the way through the warm-up."""
    run["size"] *= np.exp(
        (1.2 - share) * np.clip((accepted - target) / min(target, 1.2 - target), -1, 1)
    )
    if 0.15 < share < 0.8:
        old = run["root"]
        run["root"] = tuned_root(run["thetas"], run["root"])
        change = np.exp(np.log(np.diag(old) / np.diag(run["root"])).mean())
        run["size"] = min(run["size"] * change, 2.5)
    heights = np.array([point[1] for point in run["points"]])
    if 0.3 < share < 0.5:
        for k in np.flatnonzero(heights < heights.max() - 20 - 5 * len(run["root"])):
            run["points"][k] = run["points"][np.argmax(heights)]  # it is lost far out in a tail


@on_its_devices
def posterior(
    model: Model,
    start: Start | Mapping[str, Start],
    data: Observations | Mapping[str, Observations],
    *,
    priors: Mapping[str, Any],
    noise: Noises,
    draws: int = 1000,
    chains: int = 4,
    seed: int = 0,
    particles: int | None = None,
    approximation: str | None = None,
    each: Sequence[str] = (),
    method: Method = TauLeap(),
    thin: int | None = None,
    devices: Devices = None,
    client: Client | None = None,
    store: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    t0: Times = 0.0,
    backend: str = "auto",
) -> Posterior:
    """Draw from the posterior of the parameters. It tunes itself, and warns where it has failed.

    Parameters
    ----------
    model
        What to run.
    start
        Who is where at `t0`: a `Counts`, a `Densities` or a `Draws`.
    data
        The `Observations`.
    priors
        For each name, as in `calibrate`'s `fit`, a frozen SciPy or NumPyro distribution. It is cut
        off where the parameter cannot lie, as below zero for a rate. Or `Pooled()` or
        `Smooth(every)`, whose spread is half-normal unless it is given a prior.
    noise
        An observation model from `jaxgrid.noise`, or a mapping with one for each key of the data.
    draws
        For each chain, after a warm-up.
    chains
        How many independent chains, from which R-hat tells whether they agree.
    seed
        A whole number that decides every random number.
    particles
        None gives the posterior around the limit, by NUTS. A number gives that of the stochastic
        model, by particle MCMC with `method`.
    approximation
        Without particles, as in `calibrate`. `"lna"` counts the epidemic's own randomness too.
    each
        As in `calibrate`, without particles. A prior for `"beta.spread"` pools the outbreaks: log β
        is then normal about the logarithm of `"beta.centre"`, which takes the prior of `"beta"`.
    method
        The sampler: `TauLeap`, `Exact` or `Euler`.
    thin
        The steps for each draw. By default 1 for NUTS, and for particle MCMC the number of
        unknowns, up to 5.
    devices, client
        Where the chains run, as in `simulate`.
    store
        A file that keeps the progress. Repeating the call resumes it.
    progress
        Whether to show a progress bar. By default only in a terminal or a notebook.
    t0
        The time or the date of the start.
    backend
        As in `solve`, for the limit. With `particles`, the `method` has a backend of its own.

    Returns
    -------
    Posterior
        The draws, with credible intervals.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> import scipy.stats
    >>> model = jg.sir(jg.WellMixed(), beta=0.5, alpha=0.25)
    >>> start = jg.Counts({"S": 990, "I": 10})
    >>> data = jg.Observations([4, 8, 12, 16], {"I": [26, 60, 112, 160]})
    >>> options = {"priors": {"beta": scipy.stats.uniform(0.1, 0.9)}, "draws": 400}
    >>> drawn = jg.posterior(model, start, data, noise=jg.noise.Poisson(), **options)
    >>> low, high = drawn.interval("beta")
    >>> low < 0.49 < high
    True
    """
    checks.instance("priors", priors, Mapping, 'a mapping such as {"beta": scipy.stats.lognorm(1)}')
    with_chance = uses_lna(approximation)
    if with_chance and particles is not None:
        raise ValueError('posterior takes particles or approximation="lna", not both.')
    is_joint = are_several(data, each)
    each = [each] if isinstance(each, str) else each
    if is_joint and particles is not None:
        raise ValueError('Several outbreaks take no particles. Use approximation="lna".')
    has_levels = any(isinstance(prior, Pooled | Smooth) for prior in priors.values())
    if is_joint and has_levels:
        raise ValueError(
            "Several outbreaks take no Pooled or Smooth. To pool the outbreaks themselves, give "
            '"beta" and "beta.spread" distributions, with each=["beta"].'
        )
    pooled = [] if has_levels else pooled_among(priors, each)
    stated = Stated.of(priors, model, [f"{name}.spread" for name in pooled])

    def inference_of(start: Any, data: Any, t0: Times) -> tuple[InferenceProblem, np.ndarray]:
        unknown = stated.names, stated.bounds, stated.medians, stated.levels
        return InferenceProblem.of(model, start, data, noise, t0, method, None, *unknown)

    if is_joint:
        by_outbreak = for_noise(cast(Mapping, data), noise)
        outbreaks, guess = Outbreaks.of(inference_of, start, by_outbreak, t0, each)
        outbreaks, guess, laws = with_centres(outbreaks, guess, stated.laws, pooled)
        levels = tuple(Level(name, Pooled()) for name in pooled)
        inference, *others = outbreaks.inferences.values()
        unknowns = outbreaks.unknowns
    else:
        inference, guess = inference_of(start, data, t0)
        others = []
        unknowns = inference.unknowns
        laws = stated.with_usual_spreads(unknowns)
        levels = stated.levels
    draws = checks.whole("draws", draws)
    chains = checks.whole("chains", chains)
    executor = Executor.of(devices, client)
    thin = (
        (1 if particles is None else min(len(guess), 5))
        if thin is None
        else checks.whole("thin", thin)
    )
    tables = PooledPriors.over(laws, unknowns, levels) if levels else Priors.of(laws, unknowns)
    setup = None if particles is None else Filter.of(inference, particles)
    checkpoint = inference.checkpoint(
        store,
        "posterior lna" if with_chance else "posterior",
        tables,
        guess,
        draws,
        chains,
        seed,
        particles or 0,
        thin,
        [(other.data, other.t0, other.problem().initial) for other in others],
    )
    offsets = np.random.default_rng(key_of(seed, 7)).normal(size=(chains, len(guess)))

    if setup is None:
        parts = tuple(
            objective_of(own, with_chance, backend=backend) for own in (inference, *others)
        )
        objective = JointObjective(parts, outbreaks.places, unknowns) if is_joint else parts[0]
        kernel, points, size, root, warnings = _around_the_limit(objective, tables, guess, offsets)
        warm_up = 150 + 10 * len(guess)
        length = 10
    else:
        kernel = PseudoMarginal(tables, setup)
        root = np.diag(np.minimum(tables.spreads, 0.2))
        warnings = []
        points = [Point(theta, -np.inf, 0 * theta) for theta in guess + offsets @ root]  # type: ignore[arg-type]
        size = 1.5 / len(guess) ** 0.5
        warm_up = 200 + 150 * len(guess)
        length = STRETCH
    run = checkpoint.found or {"points": points, "size": size, "root": root, "diverged": 0}
    run.setdefault("thetas", np.zeros((chains, 0, len(guess))))
    steps = warm_up + draws * thin
    with progress_bar(
        progress, total=steps, initial=run["thetas"].shape[1], desc="posterior", unit=" steps"
    ) as bar:
        while (done := run["thetas"].shape[1]) < steps:
            count = min(length, warm_up - done) if done < warm_up else min(STRETCH, steps - done)
            calls = [
                (kernel, key_of(seed, 8, k, done), Point(*x), run["size"], run["root"], count)
                for k, x in enumerate(run["points"])
            ]
            run["points"], thetas, accepted, diverged = map(
                list, zip(*executor.map(stretch, calls))
            )
            run["thetas"] = np.hstack([run["thetas"], np.array(thetas)[:, :count]])
            if done < warm_up and np.isfinite([point[1] for point in run["points"]]).any():
                _warmed(run, float(np.mean(accepted)) / count, kernel.target, done / warm_up)
            elif (
                done >= warm_up / 2 and not np.isfinite([point[1] for point in run["points"]]).any()
            ):
                raise SimulationError(
                    "No particle could explain the data near the first guess. Call "
                    "jg.particle_filter to see where."
                )
            run["diverged"] += int(np.sum(diverged)) * (done >= warm_up)
            checkpoint.keep(jax.device_get(run), done + count == steps)
            bar.update(count)

    thetas = run["thetas"][:, warm_up + thin - 1 :: thin]
    if run["diverged"]:
        warnings.append(
            f"{run['diverged']:,} steps diverged, so a part of the posterior may be missed. Narrow "
            "the priors, or fix a parameter that the data cannot tell."
        )
    if particles is not None:
        warnings += _too_noisy(kernel, np.median(thetas, axis=(0, 1)), particles, seed, executor)
    kept = {"thetas": thetas, "particles": particles, "warnings": warnings, "lna": with_chance}
    result = JointPosterior(outbreaks, kept) if is_joint else Posterior(inference, kept)
    for warning in result.warnings:
        checks.warn(warning)
    return result
