"""`counterfactual`: what would have happened, had the model been another from some time on."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxgrid.analysis.scenarios import compare
from jaxgrid.core import checks
from jaxgrid.core.dates import Times, counted_from
from jaxgrid.inference.hindsight.smooth import Smoothed, dated_model
from jaxgrid.inference.problem import with_switches_by_cell
from jaxgrid.inference.what_if import (
    check_same_cells,
    is_kept,
    restarting_walks,
    warn_of_first_guesses,
    within_changed_parameters,
)
from jaxgrid.model.model import Model
from jaxgrid.random.streams import key_of
from jaxgrid.run.simulate import simulate
from jaxgrid.run.study import Study
from jaxgrid.system.parameters.schedule import Schedule
from jaxgrid.system.starts import Draws, Start
from jaxgrid.system.unknowns import Role
from jaxgrid.system.variation import Estimates


def _time_of(smoothed: Smoothed, since: Times) -> float:
    """`since` as a number. Within rounding of one of the data's times, it is that one."""
    source = smoothed.source
    inference = source.inference
    if source.model.epoch is None:
        (time,) = inference.past.times_of(np.array([since]))
    else:
        time = float(checks.finite("since", counted_from(source.model.epoch, "since", since)))
    known = np.append(inference.t0, smoothed.ts)
    nearest = known[np.argmin(abs(known - time))]
    if abs(nearest - time) <= 1e-6 * np.ptp(known):
        time = nearest
    if not inference.t0 <= time < smoothed.ts[-1]:
        raise ValueError(
            f"since must lie from the start, at t = {inference.t0:g}, to before the last "
            f"observation, {inference.when(-1)}, not at {since!s}."
        )
    return float(time)


def _walk_as_it_went(
    smoothed: Smoothed, name: str, row: int
) -> tuple[np.ndarray, Float[np.ndarray, "paths spans ..."]]:
    """When each span from a row on begins, and the walk's value in it along each path.

    Between two observations its logarithm runs straight. From row -1, the start, to the first
    observation it holds the value that it has there.
    """
    walk = smoothed.source.model.system.latents[name]
    values = (smoothed.fields or {})[name] if walk.is_field else smoothed.totals[name]
    values = np.asarray(values, float)
    ts = np.append(smoothed.source.inference.t0, smoothed.ts)[row + 1 :]
    values = np.concatenate([values[:, :1], values], axis=1)[:, row + 1 :]
    spans = np.ceil(np.diff(ts) / walk.every - 1e-6).astype(int)
    interval = np.repeat(np.arange(len(spans)), spans)
    within = np.concatenate([np.arange(count) for count in spans])
    begins = ts[interval] + np.diff(ts)[interval] * within / spans[interval]
    middle = ((within + 0.5) / spans[interval]).reshape(-1, *[1] * (values.ndim - 2))
    return begins, values[:, interval] ** (1 - middle) * values[:, interval + 1] ** middle


def _with_each_paths_own(smoothed: Smoothed, model: Model, row: int) -> tuple[Model, Estimates]:
    """The model, and each path's values of the walks and unknowns that it leaves as they were."""
    fitted = smoothed.source.model
    entries = smoothed.source.inference.unknowns.entries
    vary = Estimates()
    replayed = {}
    for name, walk in fitted.system.latents.items():
        if not walk.wanders:
            continue
        if name not in fitted.values:
            raise ValueError(
                f"counterfactual cannot replay {name}, a walk inside another parameter. Give it a "
                "name of its own, and use that in a formula."
            )
        if is_kept(name, fitted, model):
            begins, vary[name] = _walk_as_it_went(smoothed, name, row)
            replayed[name] = Schedule(begins, list(vary[name].max(axis=0)))
    for entry in entries:
        goes_on = entry.role.is_of_the_model and entry.target not in replayed
        if goes_on and is_kept(entry.target, fitted, model):
            vary[entry.name] = smoothed.varied[entry.name]
    within = within_changed_parameters(fitted, model, entries, smoothed.varied)
    vary.update({unknown.name: rows for unknown, rows in within.items()})
    return model.with_params(**replayed), vary


def _state_at(smoothed: Smoothed, since: float, row: int, seed: int) -> Draws:
    """Each path's. From the `row` before `since` up to it, the fitted model runs it on."""
    inference = smoothed.source.inference
    start: Start = inference.start
    begin = inference.t0
    if row >= 0:
        begin = smoothed.ts[row]
        start = at_the_row = smoothed.state(begin)
        if begin == since:
            return at_the_row

    fitted = dated_model(smoothed.source)
    model, vary = _with_each_paths_own(smoothed, fitted, row)
    walks = {}
    if isinstance(start, Draws):
        walks = {name: x for name, x in start.latent.items() if name not in model.system.latents}
        start = restarting_walks(start, fitted, model)
    if row < 0:
        first_counts = [x.name for x in inference.unknowns.entries if x.role is Role.INITIAL]
        vary.update({name: smoothed.varied[name] for name in first_counts})
    runs = simulate(
        model,
        start,
        [since],
        replicas=smoothed.replicas,
        seed=int(key_of(seed, 24)[0]),
        method=inference.method,
        keep_fields=True,
        vary=vary,
        progress=False,
        t0=begin,
    )
    then = runs.state(since)
    # The walks were replayed as schedules, and one that wanders anew goes on from its last value.
    walks = {name: x for name, x in walks.items() if name in fitted.system.latents}
    return Draws(then.counts, then.per_site, latent=walks | then.latent, _history=then.history)


def counterfactual(
    smoothed: Smoothed, model: Model, *, since: Times, seed: int = 0, **options: Any
) -> Study:
    """Run each smoothed history on from `since`, under the fitted model and under another.

    A path keeps its own state at `since`, its own parameters, and its walks as they went on to the
    data's end. The two runs share their random numbers, so only what `model` changes differs. Those
    numbers are new, so the factual runs scatter about the smoothed histories, and the band of the
    effect is somewhat too wide.

    Parameters
    ----------
    smoothed
        From `smooth`.
    model
        What might have held from `since` on. Build it from the fit's own `model`. Each fitted
        number that it leaves at its estimate takes each path's value, also inside a parameter that
        it changes otherwise. Every other number is as it says. A walk that it changes wanders anew.
    since
        A time or a date, from the start on. A history is known at the data's times, so between
        two of them it is run on from the earlier, under the fitted model.
    seed
        Of the paired random numbers.
    options
        Those of `simulate`, such as `keep_fields`.

    Returns
    -------
    Study
        Of `"factual"` and `"counterfactual"`, at `since` and at the data's times after it. Events
        count from `since`.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> model = jg.sir(jg.WellMixed(), beta=0.5, alpha=0.25)
    >>> start = jg.Counts({"S": 990, "I": 10})
    >>> data = jg.Observations([4, 8, 12, 16], {"I": [26, 60, 112, 160]})
    >>> filtered = jg.particle_filter(model, start, data, noise=jg.noise.Poisson())
    >>> past = jg.smooth(filtered, paths=50)
    >>> study = counterfactual(past, model.with_params(beta=0.25), since=8)
    >>> bool(study.difference("counterfactual", "infection")[:, -1].mean() < -100)
    True
    """
    checks.instance("smoothed", smoothed, Smoothed, "the result of jg.smooth")
    checks.instance("model", model, Model, "a jg.Model")
    fitted = dated_model(smoothed.source)
    inference = smoothed.source.inference
    model = model.counted_from(fitted.epoch)
    check_same_cells(fitted, model)
    targets = [entry.target for entry in inference.unknowns.entries]
    warn_of_first_guesses(inference.model, fitted, model, targets)
    if inference.blocks is not None:
        model = with_switches_by_cell(model)
    time = _time_of(smoothed, since)
    row = int(np.searchsorted(smoothed.ts, time, side="right")) - 1
    then = _state_at(smoothed, time, row, seed)

    models = {}
    starts = {}
    varied = dict[str, Mapping[str, Any]]()
    for name, own in (("factual", fitted), ("counterfactual", model)):
        models[name], varied[name] = _with_each_paths_own(smoothed, own, row)
        starts[name] = restarting_walks(then, fitted, models[name])
    options.setdefault("method", inference.method)
    return compare(
        models,
        starts,
        np.append(time, smoothed.ts[row + 1 :]),
        replicas=smoothed.replicas,
        seed=seed,
        t0=time,
        _varied=varied,
        **options,
    )
