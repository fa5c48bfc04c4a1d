"""What an engine's caller may be given: a model, or the system that it compiles to."""

from typing import Any, Protocol, Self, TypeVar

from jaxgrid.core import checks
from jaxgrid.core.arrays import Description
from jaxgrid.core.checks import Values
from jaxgrid.core.dates import Times, counted_from, epoch_for
from jaxgrid.system.starts import Start
from jaxgrid.system.system import System


class Runnable(Protocol):
    """A `Model` or a `System`. Nothing in this layer knows more of a model than this."""

    @property
    def epoch(self) -> float | None:
        """The date of time 0, in days since 1970, once it has one."""

    @property
    def values(self) -> dict[str, Any]:
        """Every parameter by name."""

    def compile(self, t0: Times = 0.0) -> System:
        """What engines read."""

    def description(self) -> Description:
        """All that it is, as tables of plain values and arrays; see `description.py`."""

    def earlier_description(self) -> Description:
        """What a store of version 1 would hold of it."""

    def counted_from(self, epoch: float | None) -> Self:
        """A copy whose time 0 is the `epoch`, and whose dates are times."""

    def with_params(self, **changes: Any) -> Self:
        """A copy with new values, which are checked."""

    def with_values(self, values: dict[str, Any]) -> Self:
        """A copy with other `values`, which are not."""

    def with_transfer_times(self, name: str, times: Values) -> Self:
        """A copy in which one transfer has other times."""


AnyRunnable = TypeVar("AnyRunnable", bound=Runnable)


def require_a_model(model: object) -> None:
    """Refuse anything but a model or a system."""
    if isinstance(model, type) or not hasattr(model, "with_transfer_times"):
        raise TypeError(
            f"model must be a jg.Model, such as jg.sir(...), not {checks.brief(model)}."
        )


def epoch_of(model: Runnable, start: Start, t0: Times) -> float | None:
    """The date of time 0: that of a run which this one continues, the model's own, or `t0`."""
    history = start.history
    if history and history.epoch is not None and not checks.is_traced(history.epoch):
        return float(history.epoch) if model.epoch is None else model.epoch
    return epoch_for(model.epoch, t0)


def without_dates(
    model: AnyRunnable, start: Start, ts: Times, t0: Times
) -> tuple[AnyRunnable, Any, Any]:
    """The model, `ts` and `t0` with each date as a time. The model remembers the date of time 0."""
    require_a_model(model)
    checks.instance("start", start, Start, "a jg.Counts, a jg.Densities or a jg.Draws")
    epoch = epoch_of(model, start, t0)
    return model.counted_from(epoch), counted_from(epoch, "ts", ts), counted_from(epoch, "t0", t0)
