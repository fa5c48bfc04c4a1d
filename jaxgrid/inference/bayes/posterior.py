"""`posterior`: NUTS around the limit, or particle MCMC on the stochastic model."""

import os
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxgrid.core import checks
from jaxgrid.core.progress import progress_bar
from jaxgrid.ensemble.tasks import Tasks
from jaxgrid.inference.archive import Checkpoint
from jaxgrid.inference.bayes.chains import (
    STRETCH,
    Kernel,
    NoUTurn,
    Point,
    PseudoMarginal,
    stretch,
    tuned_root,
)
from jaxgrid.inference.bayes.priors import Law, Priors
from jaxgrid.inference.bayes.result import Posterior
from jaxgrid.inference.data import Noises
from jaxgrid.inference.filters.sweep import Filter, key_of
from jaxgrid.inference.gradient.likelihood import MAX_STEPS
from jaxgrid.inference.gradient.objective import Local, Objective
from jaxgrid.inference.gradient.optimise import drive, gauss_newton
from jaxgrid.inference.gradient.uncertainty import process_covariance
from jaxgrid.inference.observations import Observations
from jaxgrid.inference.subject import Subject
from jaxgrid.limits.solve import limit_for
from jaxgrid.model.model import Model
from jaxgrid.model.problem import Problem
from jaxgrid.model.starts import Start
from jaxgrid.results.solution import SimulationError
from jaxgrid.samplers.methods import Method, TauLeap

# Past this standard deviation of the log-likelihood, particle MCMC sticks.
NOISIEST = 2.0
# The epidemic's own randomness matters once it would widen an interval by this factor.
TOO_NARROW = 1.3
STOCHASTIC = "Pass particles= for the posterior of the stochastic model."


def _with_prior(objective: Objective, priors: Priors, theta: np.ndarray) -> Local:
    local, (value, slope), bend = (
        objective.local(theta),
        priors.near(theta),
        np.diag(priors.spreads**-2),
    )
    return local._replace(
        loss=local.loss - value,
        gradient=local.gradient - slope,
        curvature=local.curvature + bend,
        cautious=local.cautious + bend,
    )


def _too_narrow(
    objective: Objective, theta: np.ndarray, local: Local, covariance: np.ndarray
) -> list[str]:
    problem, noises = objective.unknowns.applied(theta, objective.problem, objective.noise)
    if problem.model.infectivity or problem.model.latents or problem.is_noisy():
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
    return [
        f"These intervals are too narrow: the epidemic's own randomness would widen {listed}. "
        f"{STOCHASTIC}"
    ] * bool(wide)


def _around_the_limit(
    subject: Subject, priors: Priors, guess: np.ndarray, offsets: np.ndarray
) -> tuple[Kernel, list[Point], float, np.ndarray, list[str]]:
    """The kernel, first points about the mode, the first step and root, and any warning."""
    problem, _ = Problem.of(subject.model, subject.start, subject.ts, subject.t0)
    limit = limit_for(problem, max_steps=MAX_STEPS)
    objective = Objective(
        problem, limit, subject.data, subject.noises, subject.unknowns, np.float64(0)
    )
    others = [
        priors.points[:, priors.points.shape[1] // 2],
        *(guess + offsets[:2] * priors.spreads),
    ]
    optima = [
        drive(
            [gauss_newton(theta, 100)], lambda thetas: [_with_prior(objective, priors, thetas[0])]
        )[0]
        for theta in (guess, *others)
    ]
    mode = min(optima, key=lambda optimum: optimum.loss)
    if not np.isfinite(mode.loss):
        raise SimulationError(
            "The limit could not be solved at the first guess. Call jg.solve on it to see why."
        )
    local = _with_prior(objective, priors, mode.theta)
    covariance = np.linalg.inv(local.curvature)
    root, points = np.linalg.cholesky(covariance), []
    for theta in mode.theta + offsets @ root.T:
        there = _with_prior(objective, priors, theta)
        theta, there = (
            (theta, there) if there.loss < local.loss + 20 * len(theta) else (mode.theta, local)
        )
        points.append(Point(theta, -there.loss, -there.gradient))  # type: ignore[arg-type]
    return (
        NoUTurn(priors, objective),
        points,
        0.5,
        root,
        _too_narrow(objective, mode.theta, local, covariance),
    )


def _too_noisy(
    kernel: Kernel, theta: np.ndarray, particles: int, seed: int, tasks: Tasks
) -> list[str]:
    """A step of size zero from an impossible point gives a fresh estimate of the likelihood."""
    nowhere = Point(theta, -np.inf, 0 * theta)  # type: ignore[arg-type]
    calls = [(kernel, key_of(seed, 9, k), nowhere, 0.0, np.eye(len(theta)), 1) for k in range(16)]
    values = np.array([point.log_density for point, *_ in tasks.map(stretch, calls)])
    if lost := np.sum(~np.isfinite(values)):
        return [
            f"The likelihood is too noisy: in {lost} of {len(values)} filters no particle could "
            "explain a report, so the chains may stick. Use more particles, or a wider noise."
        ]
    spread = values.std(ddof=1)
    wanted = f"about {particles * spread**2:,.0f}" if spread < 20 else "far more"
    return [
        f"The likelihood is too noisy: its logarithm varies by {spread:.1f} between filters, "
        f"and the chains stick. Use {wanted} particles, or a wider noise."
    ] * bool(spread > NOISIEST)


def _warmed(run: dict[str, Any], accepted: float, target: float, share: float) -> None:
    """Tune the step and the root, a `share` of the way through the warm-up."""
    run["size"] *= np.exp(
        (1.2 - share) * np.clip((accepted - target) / min(target, 1.2 - target), -1, 1)
    )
    if 0.15 < share < 0.8:
        old, run["root"] = run["root"], tuned_root(run["thetas"], run["root"])
        change = np.exp(np.log(np.diag(old) / np.diag(run["root"])).mean())
        run["size"] = min(run["size"] * change, 2.5)
    heights = np.array([point[1] for point in run["points"]])
    for k in (
        np.flatnonzero(heights < heights.max() - 20 - 5 * len(run["root"]))
        if 0.3 < share < 0.5
        else ()
    ):
        run["points"][k] = run["points"][np.argmax(heights)]  # it is lost far out in a tail


def posterior(
    model: Model,
    start: Start,
    data: Observations,
    *,
    priors: Mapping[str, Any],
    noise: Noises,
    draws: int = 1000,
    chains: int = 4,
    seed: int = 0,
    particles: int | None = None,
    method: Method = TauLeap(),
    thin: int | None = None,
    devices: Any = None,
    client: Any = None,
    store: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    t0: float = 0.0,
) -> Posterior:
    """Draw from the posterior of the parameters. It tunes itself, and warns where it has failed.

    Parameters
    ----------
    priors
        For each name, as in `calibrate`'s `fit`, a frozen SciPy or NumPyro distribution. It is cut
        off where the parameter cannot lie, as below zero for a rate.
    draws
        For each chain, after a warm-up.
    particles
        None gives the posterior around the limit, by NUTS. A number gives that of the stochastic
        model, by particle MCMC with `method`.
    thin
        The steps for each draw. By default 1 for NUTS, and for particle MCMC the number of
        unknowns, up to 5.
    devices, client
        Where the chains run, as in `simulate`.
    store
        A file that keeps the progress. Repeating the call resumes it.
    """
    checks.instance("priors", priors, Mapping, 'a mapping such as {"beta": scipy.stats.lognorm(1)}')
    checks.instance("model", model, Model, "a jg.Model, such as jg.sir(...)")
    laws = {name: Law.of(name, prior) for name, prior in priors.items()}
    signed = {name for name in model.values if model.is_signed(name)}
    lows = {
        k: law.low if str(k).partition("[")[0] in signed else max(law.low, 0)
        for k, law in laws.items()
    }
    bounds = {name: (lows[name], law.high) for name, law in laws.items()}
    medians = {
        name: float(np.median(law.within(name, *bounds[name]))) for name, law in laws.items()
    }
    subject, guess = Subject.of(
        model, start, data, noise, t0, method, None, list(laws), bounds, medians
    )
    draws, chains, tasks = (
        checks.whole("draws", draws),
        checks.whole("chains", chains),
        Tasks(devices, client),
    )
    thin = (
        (1 if particles is None else min(len(guess), 5))
        if thin is None
        else checks.whole("thin", thin)
    )
    tables, setup = (
        Priors.of(laws, subject.unknowns),
        None if particles is None else Filter.of(subject, particles),
    )
    checkpoint = Checkpoint(
        store, subject, "posterior", tables, guess, draws, chains, seed, particles or 0, thin
    )
    offsets = np.random.default_rng(key_of(seed, 7)).normal(size=(chains, len(guess)))

    if setup is None:
        kernel, points, size, root, warnings = _around_the_limit(subject, tables, guess, offsets)
        warm_up, length = 150 + 10 * len(guess), 10
    else:
        kernel, root, warnings = (
            PseudoMarginal(tables, setup),
            np.diag(np.minimum(tables.spreads, 0.2)),
            [],
        )
        points = [Point(theta, -np.inf, 0 * theta) for theta in guess + offsets @ root]  # type: ignore[arg-type]
        size, warm_up, length = 1.5 / len(guess) ** 0.5, 200 + 150 * len(guess), STRETCH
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
            run["points"], thetas, accepted, diverged = map(list, zip(*tasks.map(stretch, calls)))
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
        warnings += _too_noisy(kernel, np.median(thetas, axis=(0, 1)), particles, seed, tasks)
    result = Posterior(subject, {"thetas": thetas, "particles": particles, "warnings": warnings})
    for warning in result.warnings:
        checks.warn(warning)
    return result
