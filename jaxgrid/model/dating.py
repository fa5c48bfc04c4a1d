"""From dates to times, at the beginning of any call."""

from typing import Any

from jaxgrid.core import checks
from jaxgrid.core.dates import Times, counted_from, epoch_for
from jaxgrid.model.model import Model
from jaxgrid.model.starts import Start


def epoch_of(model: Model, start: Start, t0: Times) -> float | None:
    """The date of time 0: that of a run which this one continues, the model's own, or `t0`."""
    history = start.history
    if history and history.epoch is not None and not checks.is_traced(history.epoch):
        return float(history.epoch) if model.epoch is None else model.epoch
    return epoch_for(model.epoch, t0)


def without_dates(model: Model, start: Start, ts: Times, t0: Times) -> tuple[Model, Any, Any]:
    """The model, `ts` and `t0` with each date as a time. The model remembers the date of time 0."""
    checks.instance("model", model, Model, "a jg.Model, such as jg.sir(...)")
    checks.instance("start", start, Start, "a jg.Counts, a jg.Densities or a jg.Draws")
    epoch = epoch_of(model, start, t0)
    return model.counted_from(epoch), counted_from(epoch, "ts", ts), counted_from(epoch, "t0", t0)
