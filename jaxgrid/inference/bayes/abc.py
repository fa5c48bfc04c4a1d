"""`abc`: a posterior from simulations alone, by approximate Bayesian computation in rounds.

The first round draws from the priors, and each later one from around the runs that the last kept.
Weights make up the difference, so that every round is a posterior by itself, at its own tolerance.
"""

import os
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.spatial
import scipy.special
from jaxtyping import Float

from jaxgrid.core import checks
from jaxgrid.core.dates import Times
from jaxgrid.core.progress import progress_bar
from jaxgrid.engines.methods import Method, TauLeap
from jaxgrid.inference.bayes.matching import Thetas, Weighted, adjusted, matched
from jaxgrid.inference.bayes.prior_predictive import refuse_least_squares
from jaxgrid.inference.bayes.priors import Priors, Stated
from jaxgrid.inference.bayes.result import FEWEST_EFFECTIVE, Posterior, SimulatedPosterior
from jaxgrid.inference.data import Noises
from jaxgrid.inference.noise import Poisson
from jaxgrid.inference.observations import Observations
from jaxgrid.inference.problem import InferenceProblem
from jaxgrid.inference.replicates import check_method, needs_fields, reports_at, true_counts_at
from jaxgrid.model.model import Model
from jaxgrid.random.streams import key_of
from jaxgrid.run.backends import on_its_devices
from jaxgrid.run.devices import Client, Devices
from jaxgrid.run.results.formulas import read_outcome
from jaxgrid.run.results.outcomes import Outcome, plain_numbers
from jaxgrid.run.simulate import simulate
from jaxgrid.run.solve import solve
from jaxgrid.system.runnable import without_dates
from jaxgrid.system.starts import Start

#: A round keeps so many runs for each draw that is asked for, and never fewer than the least.
KEPT_A_DRAW = 2
FEWEST_KEPT = 400
#: The first round has so many runs for each that it keeps.
FIRST_RUNS_A_KEPT = 8
#: Later rounds draw this share from the priors, which bounds the weights.
FROM_THE_PRIOR = 0.05
#: They draw the rest from around so many of the kept runs.
CENTRES = 500
#: Two rounds agree if their means lie within this share of a standard deviation, and their standard
#: deviations too.
ALIKE = 0.1
#: The tolerance has settled once they do, and it widens the posterior by less than this factor.
TIGHT = 1.03
#: A round goes on with as many runs while it narrows the posterior by more than this factor.
NARROWING = 1.3
#: The runs of one call keep about so many numbers.
NUMBERS_A_CALL = 2**26


class Simulator(NamedTuple):
    """Gives the summaries of runs at any values of θ."""

    inference: InferenceProblem
    #: The outcomes that are the summaries. Without any, the data's own values are.
    outcomes: list[Outcome]
    has_a_noise: bool
    method: Method | str
    devices: Devices
    client: Client | None

    @property
    def _keeps_fields(self) -> bool:
        """Whether its summaries may need more than the totals."""
        return any(map(callable, self.outcomes)) or needs_fields(self.inference.data)

    def _of_the_data(self, thetas: Thetas, seed: int) -> np.ndarray:
        """The reports of each run, where the real ones are not missing."""
        inference = self.inference
        data = inference.data
        true = true_counts_at(inference, thetas, self.method, seed, self.devices, self.client)
        if self.has_a_noise:
            rng = np.random.default_rng(key_of(seed, 34))
            reports = reports_at(data, inference.noises, inference.unknowns, thetas, true, rng)
        else:
            reports = data.due_by_row(true)
        return reports[:, ~np.isnan(data.values)]

    def _of_outcomes(self, thetas: Thetas, seed: int) -> np.ndarray:
        """Each run's outcomes."""
        inference = self.inference
        run = inference.model, inference.start, inference.ts
        options: dict[str, Any] = {"vary": inference.unknowns.estimates(thetas), "t0": inference.t0}
        runs: Any
        if isinstance(self.method, str):
            runs = solve(*run, **options)
        else:
            options |= {"devices": self.devices, "client": self.client, "progress": False}
            options |= {"method": self.method, "keep_fields": self._keeps_fields}
            runs = simulate(*run, replicas=len(thetas), seed=seed, **options)
        return np.column_stack([runs.outcome(outcome) for outcome in self.outcomes])

    def summaries(
        self, thetas: Thetas, rng: np.random.Generator, done: Callable[[int], object]
    ) -> Float[np.ndarray, "runs summaries"]:
        """One run at each θ. `done` is told how many each call has made."""
        model = self.inference.model
        has_fields = self._keeps_fields or isinstance(self.method, str)
        cells = model.cells.size if has_fields else 1
        each = len(self.inference.data.steps) * len(model.keys) * cells
        size = max(NUMBERS_A_CALL // each, 1)
        summarised = self._of_outcomes if self.outcomes else self._of_the_data
        found = []
        for first in range(0, len(thetas), size):
            found.append(summarised(thetas[first : first + size], int(rng.integers(2**63))))
            done(len(found[-1]))
        return np.concatenate(found)


class Bumps(NamedTuple):
    """A normal bump on each of some kept runs, and a little of the priors."""

    centres: Thetas
    #: The Cholesky factor of each bump's covariance.
    root: np.ndarray

    @classmethod
    def around(cls, kept: Weighted, rng: np.random.Generator) -> "Bumps":
        """With twice the covariance of the runs in all."""
        covariance = kept.covariance
        covariance += np.diag(1e-6 * np.diag(covariance) + 1e-20)
        return cls(kept.resampled(CENTRES, rng), np.linalg.cholesky(covariance))

    def drawn(self, count: int, rng: np.random.Generator) -> Thetas:
        """So many values from the bumps."""
        steps = rng.normal(size=(count, len(self.root))) @ self.root.T
        return rng.choice(self.centres, count) + steps

    def weights(self, thetas: Thetas, log_prior: np.ndarray) -> np.ndarray:
        """The priors' density over its own, at some values."""
        whitened = [np.linalg.solve(self.root, rows.T).T for rows in (thetas, self.centres)]
        squares = scipy.spatial.distance.cdist(*whitened, "sqeuclidean")
        log_volume = np.log(np.sqrt(2 * np.pi) * np.diag(self.root)).sum()
        bumps = scipy.special.logsumexp(-squares / 2, axis=1) - np.log(CENTRES) - log_volume
        mixed = np.logaddexp(np.log(FROM_THE_PRIOR), np.log1p(-FROM_THE_PRIOR) + bumps - log_prior)
        return scipy.special.softmax(-mixed)


def _are_alike(one: Weighted, other: Weighted) -> bool:
    """Whether two rounds differ by little more than so many draws do by chance."""
    allowed = ALIKE + 1 / np.sqrt(min(one.effective, other.effective))
    shifts = np.abs(one.mean - other.mean) / one.deviations
    widenings = np.abs(np.log(one.deviations / other.deviations))
    return bool(np.all(shifts < allowed) and np.all(widenings < allowed))


class Rounds(NamedTuple):
    """What every round uses."""

    simulator: Simulator
    observed: np.ndarray
    stated: Stated
    tables: Priors
    guess: np.ndarray
    #: How many runs a round keeps, and the most that all rounds may make.
    kept: int
    budget: int
    seed: int

    def after(self, last: Mapping[str, Any], done: Callable[[int], object]) -> dict[str, Any]:
        """The state after one more round. All in it are plain values, which a store can keep."""
        rng = np.random.default_rng(key_of(self.seed, 32, last["rounds"]))
        left = self.budget - last["replicas"]
        # A smaller round after it would be a step back, so the last one takes all that is left.
        size = last["size"] if left >= 2 * last["size"] else left
        checks.fits_in_memory("A round", 48 * size * len(self.observed), "Use fewer summaries.")
        before = Weighted(last["thetas"], last["weights"]) if last["rounds"] else None
        thetas = self.stated.drawn(self.simulator.inference.unknowns, self.guess, size, rng)
        if before is not None:
            wider = Weighted(last["unadjusted"], before.weights)
            proposal = Bumps.around(wider, rng)
            is_near = rng.random(size) > FROM_THE_PRIOR
            thetas[is_near] = proposal.drawn(int(is_near.sum()), rng)

        summaries = self.simulator.summaries(thetas, rng, done)
        match = matched(summaries, self.observed, thetas, self.kept)
        runs = rng.permutation(len(match.runs))[: 10 * self.kept]  # a tie may be very wide
        chosen = thetas[match.runs[runs]]
        weights = np.full(len(chosen), 1 / len(chosen))
        if before is not None:
            weights = proposal.weights(chosen, self.tables.normalised_at(chosen))
        kept = Weighted(chosen, weights)
        now = adjusted(kept, match.gaps[runs])

        is_tight = np.all(kept.deviations < TIGHT * now.deviations)
        is_steady = before is not None and _are_alike(now, before)
        is_narrowing = before is None or np.any(wider.deviations > NARROWING * kept.deviations)
        is_ample = now.effective >= self.kept / KEPT_A_DRAW
        has_one_below = (summaries <= self.observed).any(axis=0)
        has_one_above = (summaries >= self.observed).any(axis=0)
        is_reached = has_one_below & has_one_above
        return {
            "rounds": last["rounds"] + 1,
            "replicas": last["replicas"] + size,
            "size": size if is_narrowing else 2 * size,
            "unadjusted": kept.thetas,
            "thetas": now.thetas,
            "weights": now.weights,
            "tolerance": match.tolerance,
            "settled": bool(is_ample and (match.tolerance == 0 or (is_tight and is_steady))),
            "unreached": np.flatnonzero(~is_reached),
        }

    def has_ended(self, state: Mapping[str, Any]) -> bool:
        """Whether the tolerance has settled, or the budget is spent."""
        return bool(state["settled"] or state["replicas"] >= self.budget)


def _doubts(state: Mapping[str, Any], labels: list[str], effective: float) -> list[str]:
    """Why the posterior should not be trusted, as sentences."""
    doubts = []
    unreached = [labels[k] for k in state["unreached"]]
    if unreached:
        doubts.append(
            "What was observed lies beyond every run of the last round, in "
            f"{checks.brief(unreached)}. The model or the priors may not be able to give it."
        )
    if not state["settled"]:
        doubts.append(
            f"The budget of {state['replicas']:,} replicas ended before the tolerance settled, so "
            "the posterior may be too wide or off centre. Raise budget, or narrow the priors."
        )
    if effective < FEWEST_EFFECTIVE:
        doubts.append(f"Only {effective:.0f} draws are effective. Ask for more draws.")
    return doubts


def _values_of(observed: Mapping[Outcome, float], model: Model, varied: list[str]) -> np.ndarray:
    """The observed values of some outcomes, which are checked before anything runs."""
    if not observed:
        raise ValueError('observed must hold at least one outcome, as in {"R": 512}.')
    values = []
    for outcome, value in observed.items():
        if not callable(outcome):
            read_outcome(outcome, model.keys, {*plain_numbers(model.system), *varied})
        values.append(checks.finite(f"observed[{outcome!r}]", value))
        if np.ndim(values[-1]):
            raise ValueError(f"observed[{outcome!r}] must be one number. A series is Observations.")
    return np.array(values, float)


@on_its_devices
def abc(
    model: Model,
    start: Start,
    ts: Times | None,
    observed: Mapping[Outcome, float] | Observations,
    *,
    priors: Mapping[str, Any],
    noise: Noises | None = None,
    draws: int = 1000,
    budget: int = 1_000_000,
    seed: int = 0,
    method: Method | str = TauLeap(),
    devices: Devices = None,
    client: Client | None = None,
    store: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    t0: Times = 0.0,
) -> Posterior:
    """A posterior from simulations alone, for a model whose likelihood is out of reach.

    It is the posterior given the summaries in `observed`, and so as sharp as those are telling.
    It scales them itself, and warns if the budget ends before its tolerance has settled.

    Parameters
    ----------
    model, start, t0
        What to run, who is where at the start, and its time or date.
    ts
        The times that each run reports. With `Observations`, their own times or None.
    observed
        A mapping from outcomes to their observed values. An outcome is a formula such as `"R"` or
        `"peak(I)"`, or a function of one `Solution`, as in `Ensemble.outcome`. Or `Observations`.
    priors
        For each name, as in `calibrate`'s `fit`, a frozen SciPy or NumPyro distribution.
    noise
        How `Observations` are reported. Without it they are taken for the true counts.
    draws
        How many draws to give.
    budget
        The most replicas to run.
    seed
        A whole number that decides every random number.
    method
        The sampler. Or `"limit"`, for the deterministic limit with a `noise`.
    devices, client
        Where to run, as in `simulate`.
    store
        A file that keeps each round. Repeating the call resumes it.
    progress
        Whether to show a progress bar. By default only in a terminal or a notebook.

    Returns
    -------
    Posterior
        It also has the `tolerance`, whether that `settled`, and the `replicas` that it took.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> import scipy.stats
    >>> model = jg.sir(jg.WellMixed(), beta=0.5, alpha=0.25)
    >>> start = jg.Counts({"S": 990, "I": 10})
    >>> priors = {"beta": scipy.stats.uniform(0.1, 0.9)}
    >>> drawn = abc(model, start, [300], {"R": 800}, priors=priors, draws=200)
    >>> round(drawn.params["beta"], 1)
    0.5
    """
    stated = Stated.of(priors, model)
    if stated.levels:
        raise ValueError("abc suits a few unknowns, and takes no Pooled or Smooth.")
    check_method(method)
    draws = checks.whole("draws", draws)
    kept = max(KEPT_A_DRAW * draws, FEWEST_KEPT)
    budget = checks.whole(f"budget, for {draws:,} draws,", budget, least=2 * kept)
    example = 'a mapping such as {"R": 512}, or a jg.Observations'
    checks.instance("observed", observed, Mapping | Observations, example)
    if noise is not None and not isinstance(observed, Observations):
        raise ValueError("noise needs observed to be a jg.Observations. Outcomes are exact.")

    dated, times, _ = without_dates(model, start, () if ts is None else ts, t0)
    if isinstance(observed, Observations):
        data = observed
        own = observed.counted_from(dated.epoch).ts
        if ts is not None and not (np.shape(times) == own.shape and np.allclose(times, own)):
            raise ValueError("With Observations, ts must be their own times, or None.")
    else:  # these only carry the times
        data = Observations(times, {model.compartments[0]: np.zeros(np.shape(times))})
    unknown = stated.names, stated.bounds, stated.medians
    sampler = TauLeap() if isinstance(method, str) else method
    subject = model, start, data, Poisson() if noise is None else noise, t0, sampler
    inference, guess = InferenceProblem.of(*subject, None, *unknown)
    refuse_least_squares(inference.noises)
    if noise is None and inference.unknowns.read_by(inference.noises):
        raise ValueError("priors name a parameter of the noise, and no noise is given.")

    if isinstance(observed, Observations):
        outcomes = []
        rows, columns = np.nonzero(~np.isnan(inference.data.values))
        values = inference.data.values[rows, columns]
        keys = [inference.data.parts[k].key for k in inference.data.part_of_column[columns]]
        labels = [f"{key} at {inference.when(row)}" for key, row in zip(keys, rows.tolist())]
    else:
        outcomes = list(observed)
        values = _values_of(observed, inference.model, stated.names)
        labels = [getattr(outcome, "__name__", str(outcome)) for outcome in outcomes]
    simulator = Simulator(inference, outcomes, noise is not None, method, devices, client)
    tables = Priors.of(stated.laws, inference.unknowns)
    rounds = Rounds(simulator, values, stated, tables, guess, kept, budget, seed)
    options = "abc", labels, values, tables, noise is None, method == sampler, kept, budget, seed
    checkpoint = inference.checkpoint(store, *options)

    first = {"rounds": 0, "replicas": 0, "size": FIRST_RUNS_A_KEPT * kept, "settled": False}
    state: dict[str, Any] = checkpoint.found or first
    bar_options = {"total": budget, "initial": state["replicas"], "desc": "abc"}
    with progress_bar(progress, unit=" replicas", **bar_options) as bar:
        while not rounds.has_ended(state):
            state = rounds.after(state, bar.update)
            checkpoint.keep(state, is_last=True)

    last = Weighted(state["thetas"], state["weights"])
    found = {name: state[name] for name in ("tolerance", "settled", "replicas")}
    found |= {"particles": None, "has_a_noise": noise is not None}
    found["thetas"] = last.resampled(draws, np.random.default_rng(key_of(seed, 33)))[None]
    found["effective"] = min(last.effective, draws)
    found["warnings"] = _doubts(state, labels, last.effective)
    for doubt in found["warnings"]:
        checks.warn(doubt)
    return SimulatedPosterior(inference, found)
