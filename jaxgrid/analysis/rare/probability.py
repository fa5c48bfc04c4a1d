"""`probability`: the chance of an event, however small.

First come plain replicas, and if enough of those reach the event, more of the same. Otherwise each
candidate score gets a few small runs of splitting. All are unbiased, so one that scatters widely
mostly comes out low. Of those that do not, the one whose arrivals have the most ancestors is taken.
Independent repeats with it give the answer and its error; the trial runs are left out of that.
"""

import dataclasses
import functools
import itertools
import math
import os
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from jaxtyping import PyTree

from jaxgrid.analysis.rare.copies import Copies
from jaxgrid.analysis.rare.result import Probability
from jaxgrid.analysis.rare.scores import Forecasting, Score, scores_for
from jaxgrid.analysis.rare.splitting import Estimate, Splitting, replayed
from jaxgrid.core import checks
from jaxgrid.core.arrays import Numbers
from jaxgrid.core.checks import Values
from jaxgrid.core.dates import Times
from jaxgrid.core.progress import progress_bar
from jaxgrid.engines.methods import (
    Euler,
    Exact,
    Method,
    TauLeap,
    prepare_for_copying,
    refuse_noise,
)
from jaxgrid.model.model import Model
from jaxgrid.random.streams import key_of
from jaxgrid.run.backends import on_its_devices
from jaxgrid.run.checkpoint import Checkpoint
from jaxgrid.run.devices import Client, Devices
from jaxgrid.run.ensemble import Ensemble, Origin
from jaxgrid.run.executor import Executor
from jaxgrid.run.records import one_time
from jaxgrid.run.results.outcomes import plain_numbers
from jaxgrid.run.results.solution import on_the_clock
from jaxgrid.run.store.identity import model_and_start
from jaxgrid.system.conditions import Condition
from jaxgrid.system.engines import FILTER
from jaxgrid.system.pace import rough_pace
from jaxgrid.system.parameters.varying import program_hash
from jaxgrid.system.problem import Problem
from jaxgrid.system.runnable import without_dates
from jaxgrid.system.starts import Start

#: The time between checkpoints, times the sum of the rates for each individual.
SPACING = 1.5
#: So many checkpoints are evenly spaced. A longer run has so many more, ever further apart.
EVEN = 300
WIDENING = 84
#: Plain replicas go on if this many of the first reach the event.
FIRST_REPLICAS = 2048
ENOUGH_ARRIVALS = 8
TRIALS = 3
TRIAL_PATHS = 256
#: Estimates are skewed, so a few repeats mostly come out low, and agree too well.
FEWEST_REPEATS = 20
#: The memory that the records of one run may take.
RECORD_BYTES = 2**28


def _checkpoints(t0: float, before: float, pace: float) -> np.ndarray:
    """The times at which paths are scored and copied. `pace` is each individual's total rate."""
    span = before - t0
    spacing = SPACING / max(pace, 1e-30)
    if span <= (EVEN + WIDENING) * spacing:
        # To a multiple of 32, so that most other horizons and rates compile nothing.
        return np.linspace(t0, before, 32 * math.ceil(span / spacing / 32) + 1)
    later = np.geomspace(EVEN * spacing, span, WIDENING + 1)
    return t0 + np.append(spacing * np.arange(EVEN), later)


def _on_the_steps(checkpoints: np.ndarray, method: Method, problem: Problem) -> np.ndarray:
    """Each moved to the end of a step of a plain run, since a stop inside one would shorten it.

    `problem` is that plain run, whose one output is the last of the checkpoints.
    """
    if not isinstance(method, Euler | TauLeap) or method.dt is None:
        return checkpoints
    begin, end = checkpoints[0], checkpoints[-1]
    elapsed = checkpoints[1:-1] - begin
    if isinstance(method, TauLeap):
        moved = np.round(elapsed / method.dt) * method.dt
    else:  # which cuts the span between two stops into equal steps
        stops = np.unique(np.cumsum(np.append(0, problem.timeline.pieces.length)))
        spans = np.diff(stops)
        lengths = spans / np.ceil(spans / method.dt - 1e-6)
        own = np.searchsorted(stops, elapsed, side="right") - 1
        moved = stops[own] + np.round((elapsed - stops[own]) / lengths[own]) * lengths[own]
    between = np.unique(moved[(moved > 0) & (moved < (end - begin) * (1 - 1e-9))])
    return np.concatenate([[begin], begin + between, [end]])


def _estimate(copies: Copies, score: Score, key: np.ndarray, paths: int, most: float) -> Estimate:
    """One run of splitting, which stops after about `most` paths. A worker calls this."""
    return Splitting(copies, score, key, paths).estimate(most)


@dataclasses.dataclass
class _Search:
    """The runs so far, and what they have cost."""

    copies: Copies
    seed: int
    budget: int
    executor: Executor
    bar: Any
    checkpoint: Checkpoint
    #: Each run that has ended, by its stage and its number there.
    finished: dict[str, Estimate]
    work: int = 0
    plain_arrivals: int = 0
    plain_replicas: int = 0
    #: The key and the lineages of some paths that arrived.
    arrivals: list[tuple[np.ndarray, np.ndarray]] = dataclasses.field(default_factory=list)

    def runs(
        self, stage: int, scores: Iterable[Score], paths: int, most: float
    ) -> Iterator[Estimate]:
        """One run for each score, in order, for as long as the budget lasts."""
        numbered = enumerate(scores)
        while turn := list(itertools.islice(numbered, self.executor.width)):
            keys = [key_of(self.seed, stage, number) for number, _ in turn]
            names = [f"{stage}, {number}" for number, _ in turn]
            calls = {
                name: (self.copies, score, key, paths, most)
                for name, (_, score), key in zip(names, turn, keys)
                if name not in self.finished
            }
            self.finished.update(zip(calls, list(self.executor.map(_estimate, calls.values()))))
            self.checkpoint.keep(self.finished)
            for key, name in zip(keys, names):
                estimate = self.finished[name]
                self.work += estimate.work
                self.plain_arrivals += estimate.plain_arrivals
                self.plain_replicas += paths
                self.arrivals.append((key, estimate.lineages))
                self.bar.update(estimate.work)
                yield estimate
                if self.work >= self.budget:
                    return

    def plainly(self, score: Score, rtol: float) -> bool:
        """Run plain replicas until the error is met, or until they are seen to be too few."""
        paths = self.paths_in_memory(FIRST_REPLICAS // 2)
        for _ in self.runs(0, itertools.repeat(score), paths, most=0):
            if self.plain_replicas < FIRST_REPLICAS:
                continue
            if self.plain_arrivals < ENOUGH_ARRIVALS:
                return False
            if self.plain_error <= rtol * self.plain_arrivals / self.plain_replicas:
                break
        return self.work < self.budget or self.plain_arrivals >= ENOUGH_ARRIVALS

    @property
    def plain_error(self) -> float:
        """With half an arrival and half a miss added, so that it is never zero."""
        share = (self.plain_arrivals + 0.5) / (self.plain_replicas + 1)
        return math.sqrt(share * (1 - share) / self.plain_replicas)

    def paths_in_memory(self, wanted: float) -> int:
        """The `wanted` paths in a run, or fewer if their records would be too large."""
        each = 16 * sum(table.nbytes for table in self.copies.blank(1))
        return int(max(min(wanted, RECORD_BYTES / each), 64))

    def best_of(self, scores: list[Score]) -> tuple[Score, float]:
        """The score that scatters least in trials, and its rough estimate, or 0 if none arrived."""
        tried = [score for _ in range(TRIALS) for score in scores]
        paths = self.paths_in_memory(TRIAL_PATHS)
        most = self.budget / (2 * len(tried))
        found = np.tile([0.0, 1.0], (len(tried), 1))
        for index, estimate in enumerate(self.runs(1, tried, paths, most)):
            found[index] = estimate.value, estimate.kinship
        values, kinships = found.reshape(TRIALS, len(scores), 2).T
        # A run that came to nothing counts as far below all the others.
        floor = 1e-3 * values[values > 0].min(initial=1)
        heights = np.log(np.maximum(values, floor)).mean(axis=1)
        best = int(np.argmin(np.where(heights > heights.max() - 1, kinships.mean(axis=1), np.inf)))
        return scores[best], float(values[best].mean())

    def repeats(self, score: Score, rough: float, rtol: float) -> list[Estimate]:
        """Independent runs until `rtol` is met. A `rough` chance sets the paths in each."""
        # The rarer the event, the more levels there are, and the less a score knows of each.
        paths = self.paths_in_memory(np.clip(3 * (math.log(rough) * 0.1 / rtol) ** 2, 256, 2048))
        estimates = []
        for estimate in self.runs(2, itertools.repeat(score), paths, self.budget / 4):
            estimates.append(estimate)
            mean, error = _mean_and_error(estimates)
            if len(estimates) >= FEWEST_REPEATS and error < rtol * mean:
                break
        return estimates


def _mean_and_error(repeats: list[Estimate]) -> tuple[float, float]:
    """The error is that which the repeats show, or if greater that which their ancestry does.

    The descendants of each first path are all but independent of the others' (Lee and Whiteley,
    2018), which gives a second, steadier estimate of the variance.
    """
    values = np.array([estimate.value for estimate in repeats])
    by_ancestry = np.mean([estimate.value**2 * estimate.kinship for estimate in repeats])
    by_repeats = values.var(ddof=1) if len(values) > 1 else np.inf
    return float(values.mean()), math.sqrt(max(by_repeats, by_ancestry) / len(values))


def _ensemble(
    model: Model, ts: np.ndarray, search: _Search, score: Score, has_arrived: bool
) -> Ensemble:
    """Some paths that arrived, from the latest runs, or else some plain ones."""
    copies = search.copies
    problem = search.copies.problem
    plain = np.arange(100)[:, None].repeat(copies.checkpoints, axis=1)
    arrivals = [(key, own) for key, own in reversed(search.arrivals) if len(own)][:10]
    if has_arrived and not arrivals:
        raise ValueError("No path reached the event, so there are none to show.")
    each = -(-20 // max(len(arrivals), 1))
    sources = (
        [(k, x[:each]) for k, x in arrivals]
        if has_arrived
        else [(key_of(search.seed, 0, 0), plain)]
    )
    states, stops = zip(*(replayed(copies, score, key, lineages) for key, lineages in sources))
    fields = copies.fields(type(states[0])(*map(np.concatenate, zip(*states))))
    origin = Origin(
        float(problem.initial.per_site), can_restart=False, params=plain_numbers(model.system)
    )
    stopped_at = on_the_clock(problem.t0, np.concatenate(stops))
    return Ensemble.of_fields(ts, model.system, fields, origin, {"stopped_at": stopped_at})


def _prepared(
    model: Model, start: Start, event: str, before: Numbers, t0: Numbers, method: Method
) -> tuple[Copies, np.ndarray]:
    """Check the arguments. Gives the replicas that can be copied, and their checkpoints."""
    Condition.of(model.system, event, "event")
    FILTER.require(model.system)
    end = checks.finite("before", before)
    if end.shape != () or not end > checks.finite("t0", t0):
        raise ValueError(f"before must be one time after t0, not {checks.brief(before)}.")
    checks.instance("method", method, Method, "jg.TauLeap(), jg.Exact() or jg.Euler(dt)")
    plain, _ = Problem.of(model, start, [end], t0, bends=method.stops_at_bends, warns=False)
    ts = _checkpoints(float(t0), float(end), rough_pace(plain))
    ts = _on_the_steps(ts, method, plain)
    sampler, problem = prepare_for_copying(method, model, start, ts, t0, event)
    refuse_noise(method, problem)
    if sampler.remembers:
        raise ValueError(
            "Splitting copies counts, and Exact on a Torus keeps positions too. Use TauLeap."
        )
    return Copies(sampler, problem), ts


@on_its_devices
def probability(
    model: Model,
    start: Start,
    event: str,
    *,
    before: Times,
    rtol: float = 0.1,
    seed: int = 0,
    method: Method = Exact(),
    score: str | Callable[..., Values] | None = None,
    budget: int = 2_000_000,
    devices: Devices = None,
    client: Client | None = None,
    store: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    t0: Times = 0.0,
) -> Probability:
    """The chance that an event happens by some time, however small that is.

    Parameters
    ----------
    model, start, seed, devices, client, progress, t0
        As in `simulate`.
    event
        A formula of the totals, as in `until`, such as `"R >= 900"`. For an event at some sites,
        give the model an output that counts those alone.
    before
        The last time at which it counts.
    rtol
        The standard error to reach, as a share of the chance.
    method
        A leap is right in its means, and not in the far tail, so `Exact` is the default.
    score
        What splitting should drive up: a formula of the totals, or a JAX function of one time's
        fields. By default it is chosen among forecasts by the deterministic limit.
    budget
        About the most paths to run. If they run out, the result says so and a warning is given.
    store
        A file that keeps the runs as they end. Repeating the call resumes it.

    Returns
    -------
    Probability
        The chance with its standard error, and some paths that got there.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> ward = jg.sir(jg.WellMixed(), beta=0.0, alpha=np.log(2))
    >>> found = probability(ward, jg.Counts({"I": 20}), "I == 0", before=1.0, rtol=0.2)
    >>> low, high = found.interval(0.999)
    >>> low < 0.5**20 < high
    True
    """
    model, before, t0 = without_dates(model, start, before, t0)
    if checks.is_traced(model, start, before, t0):
        raise TypeError("probability runs on the host, and cannot be traced.")
    rtol = float(checks.positive("rtol", rtol))
    budget = checks.whole("budget", budget)
    copies, ts = _prepared(model, start, event, before, t0, method)
    scores = scores_for(copies.problem, score)
    # Plain replicas need no forecast, and with no steps one costs nothing.
    idle = scores[0]
    if isinstance(idle, Forecasting):
        idle = dataclasses.replace(idle, steps=np.int32(0))

    def call() -> tuple[object, PyTree]:
        own_score = (
            program_hash(score, one_time(copies.problem.system)) if callable(score) else score
        )
        return (
            model_and_start(model.description(), copies.problem),
            event,
            method,
            own_score,
            rtol,
            seed,
        ), (
            ts,
            budget,
        )

    checkpoint = Checkpoint(store, call, "call of probability")
    finished = {name: Estimate(*kept) for name, kept in (checkpoint.found or {}).items()}
    with progress_bar(progress, total=None, desc="probability", unit=" paths") as bar:
        executor = Executor.of(devices, client)
        search = _Search(copies, seed, budget, executor, bar, checkpoint, finished)
        chosen = idle
        repeats = []
        if not search.plainly(idle, rtol) and search.work < budget:
            chosen, rough = search.best_of(scores)
            repeats = search.repeats(chosen, rough, rtol) if rough else []

    checkpoint.keep(search.finished, is_last=True)
    was_split = any(estimate.value for estimate in repeats)
    if was_split:
        value, error = _mean_and_error(repeats)
    else:
        value = search.plain_arrivals / search.plain_replicas
        error = search.plain_error
    result = Probability(
        event,
        float(ts[-1]),
        value,
        error,
        converged=error <= rtol * value,
        score=chosen.description if was_split else None,
        work=search.work,
        _plain=(search.plain_arrivals, search.plain_replicas),
        _repeats=len(repeats) * was_split,
        _replay=functools.partial(
            _ensemble, model, ts, dataclasses.replace(search, bar=None), idle
        ),
    )
    _warn_of_a_shortfall(result, rtol)
    return result


def _warn_of_a_shortfall(result: Probability, rtol: float) -> None:
    """Say so if no path arrived, or if the budget ran out before `rtol` was met."""
    remedy = "Give a score= that rises on the way to the event, or a larger budget=."
    if not result.value:
        checks.warn(
            f"No path reached {result.event!r} among {result.work:,}. All that is known is that "
            f"its chance is below {result.interval()[1]:.2g}, with 95% confidence. {remedy}"
        )
    elif not result.converged:
        checks.warn(
            f"After {result.work:,} paths the error is {result.standard_error / result.value:.0%} "
            f"of the chance, and not {rtol:.0%}. {remedy}"
        )
