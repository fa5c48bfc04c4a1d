"""`counterfactual`: what would have happened, had the model been another from some time on."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxgrid.core import checks
from jaxgrid.core.dates import Times, counted_from
from jaxgrid.ensemble.scenarios import compare
from jaxgrid.ensemble.study import Study
from jaxgrid.inference.hindsight.smooth import Smoothed, dated_model
from jaxgrid.inference.subject import with_switches_by_cell
from jaxgrid.inference.what_if import check_same_cells, is_kept, restarting_walks
from jaxgrid.model.model import Model
from jaxgrid.model.parameters.schedule import Schedule
from jaxgrid.system.unknowns import Role
from jaxgrid.system.variation import Estimates


def _row_at(smoothed: Smoothed, since: Times) -> int:
    source = smoothed.source
    if source.model.epoch is None:
        (time,) = source.subject.past.times_of(np.array([since]))
    else:
        time = float(checks.finite("since", counted_from(source.model.epoch, "since", since)))
    row = int(np.argmin(abs(smoothed.ts - time)))
    if abs(smoothed.ts[row] - time) > 1e-6 * np.ptp(smoothed.ts) or row == len(smoothed.ts) - 1:
        nearest = source.subject.when(min(row, len(smoothed.ts) - 2))
        raise ValueError(
            f"since must be a time of the data before the last, such as {nearest}, not {since!s}."
        )
    return row


def _walk_as_it_went(
    smoothed: Smoothed, name: str, row: int
) -> tuple[np.ndarray, Float[np.ndarray, "paths spans ..."]]:
    """When each span from a row on begins, and the walk's value in it along each path.

    Between two observations its logarithm runs straight.
    """
    walk = smoothed.source.model.latents[name]
    ts = smoothed.ts[row:]
    values = (smoothed.fields or {})[name] if walk.is_field else smoothed.totals[name]
    values = np.asarray(values[:, row:], float)
    spans = np.ceil(np.diff(ts) / walk.every - 1e-6).astype(int)
    interval = np.repeat(np.arange(len(spans)), spans)
    within = np.concatenate([np.arange(count) for count in spans])
    begins = ts[interval] + np.diff(ts)[interval] * within / spans[interval]
    middle = ((within + 0.5) / spans[interval]).reshape(-1, *[1] * (values.ndim - 2))
    return begins, values[:, interval] ** (1 - middle) * values[:, interval + 1] ** middle


def _with_each_paths_own(smoothed: Smoothed, model: Model, row: int) -> tuple[Model, Estimates]:
    """The model, and each path's values of the walks and unknowns that it leaves as they were."""
    fitted = smoothed.source.model
    given = smoothed.source.subject.model

    def is_left(name: str) -> bool:
        return is_kept(name, fitted, model) or is_kept(name, given, model)

    vary = Estimates()
    replayed = {}
    for name, walk in fitted.latents.items():
        if not walk.wanders:
            continue
        if name not in fitted.values:
            raise ValueError(
                f"counterfactual cannot replay {name}, a walk inside another parameter. Give it a "
                "name of its own, and use that in a formula."
            )
        if is_left(name):
            begins, vary[name] = _walk_as_it_went(smoothed, name, row)
            replayed[name] = Schedule(begins, list(vary[name].max(axis=0)))
    for entry in smoothed.source.subject.unknowns.entries:
        goes_on = entry.role not in (Role.NOISE, Role.INITIAL) and entry.target not in replayed
        if goes_on and is_left(entry.target):
            vary[entry.name] = smoothed.varied[entry.name]
    return model.with_params(**replayed), vary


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
        What might have held from `since` on. A fitted parameter that it leaves at its estimate, or
        at its first guess, takes each path's value. A walk that it changes wanders anew.
    since
        One of the data's times, or its date.
    seed
        Of the paired random numbers.
    options
        Those of `simulate`, such as `keep_fields`.

    Returns
    -------
    Study
        Of `"factual"` and `"counterfactual"`, at the data's times from `since` on. Events count
        from `since`.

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
    subject = smoothed.source.subject
    model = model.counted_from(fitted.epoch)
    check_same_cells(fitted, model)
    if subject.blocks is not None:
        model = with_switches_by_cell(model)
    row = _row_at(smoothed, since)
    then = smoothed.state(smoothed.ts[row])

    models = {}
    starts = {}
    varied = dict[str, Mapping[str, Any]]()
    for name, own in (("factual", fitted), ("counterfactual", model)):
        models[name], varied[name] = _with_each_paths_own(smoothed, own, row)
        starts[name] = restarting_walks(then, fitted, models[name])
    options.setdefault("method", subject.method)
    return compare(
        models,
        starts,
        smoothed.ts[row:],
        replicas=smoothed.replicas,
        seed=seed,
        t0=smoothed.ts[row],
        _varied=varied,
        **options,
    )
