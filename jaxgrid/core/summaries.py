"""Small tables that are meant to be read whole. Import this when it is needed: pandas is slow."""

import math

import pandas

#: The most characters in a line. Further columns go below.
WIDTH = 100


def readable(number: float) -> str:
    """With four significant digits, or with all that come before the point."""
    if math.isfinite(number) and 1000 <= abs(number) < 1e15:
        return f"{number:,.0f}"
    return f"{number:.4g}"


class SummaryTable(pandas.DataFrame):
    """A `DataFrame` that prints every row and column, where pandas would leave some out."""

    @property
    def _constructor(self) -> type["SummaryTable"]:
        return SummaryTable

    def __repr__(self) -> str:
        return self.to_string(float_format=readable, line_width=WIDTH)

    def _repr_html_(self) -> str:
        return self.to_html(float_format=readable)
