"""What the caller of `read_observations` asked for, checked."""

import dataclasses
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

from jaxgrid.core import checks


def listed(value: Any) -> list[Any]:
    """One value, or several."""
    return list(value) if hasattr(value, "__iter__") and not isinstance(value, str) else [value]


@dataclasses.dataclass(frozen=True)
class Options:
    columns: Mapping[str, str | None]
    time: str | None = None
    start: Any = None
    site: str | None = None
    dayfirst: bool | None = None
    decimal: str | None = None
    cumulative: bool = False
    where: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    missing: Sequence[Any] = ()
    weeks: str | None = None
    interval: float | str | None = None
    line_list: bool = False
    sheet: str | int | None = None
    negative: str = "refuse"
    group: str | None = None

    def __post_init__(self) -> None:
        checks.instance("columns", self.columns, Mapping, 'a mapping such as {"I": "in bed"}')
        checks.instance("where", self.where, Mapping, 'a mapping such as {"age": "0-14"}')
        checks.instance(
            "sheet", self.sheet, str | int | None, "a sheet's name, or its number from 0"
        )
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
        if isinstance(self.interval, numbers.Real):
            checks.positive("interval", self.interval)
        elif self.interval is not None:
            checks.one_of("interval, unless a number", self.interval, ("since_previous", "month"))
        if self.line_list and (self.cumulative or len(self.columns) > 1):
            raise ValueError("line_list counts rows: it takes one key, and no cumulative.")

    @property
    def span(self) -> float | None:
        """The interval, where it is a number."""
        return None if self.interval is None or isinstance(self.interval, str) else self.interval
