"""What the caller of `read_observations` asked for, checked."""

import dataclasses
import numbers
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from jaxgrid.core import checks

#: Without a model, these keys are taken for levels and all others for events.
USUAL_LEVELS = frozenset("SEIR")


def listed(value: object) -> list[Any]:
    """One value, or several."""
    return list(value) if hasattr(value, "__iter__") and not isinstance(value, str) else [value]


@dataclasses.dataclass(frozen=True)
class Options:
    """The arguments of `read_observations`, but for the file and the space."""

    columns: Mapping[str, str | None]
    time: str | None = None
    start: Any = None
    site: str | None = None
    dayfirst: bool | None = None
    decimal: str | None = None
    #: True for all keys, or a list of them.
    cumulative: bool | Sequence[str] = False
    where: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    missing: Sequence[Any] = ()
    weeks: str | None = None
    interval: float | str | None = None
    line_list: bool = False
    sheet: str | int | None = None
    negative: str = "refuse"
    group: str | None = None
    #: Whether a wide table's columns are groups, which are then read as if they were sites.
    sites_are_groups: bool = False
    #: What a row that is absent means: 0, "missing", or None where the caller has not said.
    absent: int | str | None = None
    #: The keys that count how many there are at a time, and not events.
    levels: Collection[str] = USUAL_LEVELS

    def __post_init__(self) -> None:
        checks.instance("columns", self.columns, Mapping, 'a mapping such as {"I": "in bed"}')
        checks.instance("where", self.where, Mapping, 'a mapping such as {"age": "0-14"}')
        checks.instance(
            "sheet", self.sheet, str | int | None, "a sheet's name, or its number from 0"
        )
        self._check_types()
        if not self.columns or self.decimal not in (None, ".", ","):
            raise ValueError(
                f'columns must name a key, and decimal be "." or ",", not {self.columns} and '
                f"{self.decimal!r}."
            )
        checks.one_of("negative", self.negative, ("refuse", "keep", "missing"))
        if isinstance(self.weeks, str):
            object.__setattr__(self, "weeks", self.weeks.lower())
        if self.weeks is not None:
            checks.one_of("weeks", self.weeks, ("iso", "mmwr"))
        if isinstance(self.interval, numbers.Real) and not isinstance(self.interval, bool):
            checks.positive("interval", self.interval)
        elif self.interval is not None:
            checks.one_of("interval, unless a number", self.interval, ("since_previous", "month"))
        if self.line_list and (self.cumulative or len(self.columns) > 1):
            raise ValueError("line_list counts rows: it takes one key, and no cumulative.")

    def _check_types(self) -> None:
        """Refuse an option of the wrong type, which could be misread in silence."""
        named = {"time": self.time, "site": self.site}
        named |= {f"columns[{key!r}]": column for key, column in self.columns.items()}
        for name, column in named.items():
            if isinstance(column, bool) or not isinstance(column, str | numbers.Real | None):
                raise TypeError(f"{name} must be one column's name, not {checks.brief(column)}.")
        for name in ("dayfirst", "line_list"):
            checks.flag(name, getattr(self, name))
        if isinstance(self.sheet, bool):
            raise TypeError(
                f"sheet must be a sheet's name, or its number from 0, not {self.sheet}."
            )
        if isinstance(self.absent, bool) or self.absent not in (None, 0, "missing"):
            raise ValueError(f'absent must be 0 or "missing", not {checks.brief(self.absent)}.')
        if isinstance(self.cumulative, str | list | tuple | set | frozenset):
            object.__setattr__(self, "cumulative", tuple(listed(self.cumulative)))
            for key in listed(self.cumulative):
                checks.one_of("cumulative, unless True or False", key, self.columns)
        else:
            object.__setattr__(self, "cumulative", checks.flag("cumulative", self.cumulative))

    @property
    def events(self) -> list[str]:
        """The keys that count events."""
        return [key for key in self.columns if self.line_list or key not in self.levels]

    @property
    def running_totals(self) -> list[str]:
        """The keys of events whose columns hold the count so far."""
        if isinstance(self.cumulative, bool):
            return self.events if self.cumulative else []
        return [key for key in self.events if key in self.cumulative]

    @property
    def has_only_running_totals(self) -> bool:
        """Then each count covers the time since the row before, whatever that is."""
        return bool(self.events) and self.running_totals == self.events

    @property
    def span(self) -> float | None:
        """The interval, where it is a number."""
        return None if self.interval is None or isinstance(self.interval, str) else self.interval
