"""`write_csv`: results as a table that a spreadsheet opens safely."""

import csv
import os
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas

from jaxgrid.core import checks
from jaxgrid.run.results.outcomes import Outcomes

# A spreadsheet runs a cell that begins so as a formula, unless an apostrophe comes first.
FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r']")


def _as_text(cell: object) -> Any:
    """A cell, with an apostrophe before any text that a spreadsheet would run as a formula."""
    return f"'{cell}" if isinstance(cell, str) and FORMULA.match(cell) else cell


def _by_site(result: Any) -> pandas.DataFrame:
    """A result's fields as a table, with a row for each time and site."""
    layout = result.layout
    fields = result.mean if result.fields is None else result.fields
    axes = {"time": np.asarray(result.ts), **layout.space.labels}
    shape = np.shape(fields[layout.keys[0]])
    if len(shape) > len(axes):
        axes = {"replica": np.arange(shape[0])} | axes
    checks.fits_in_memory(
        "The table", 64 * len(layout.keys) * np.prod(shape), "Write the totals instead."
    )
    index = pandas.MultiIndex.from_product(list(axes.values()), names=list(axes))
    return pandas.DataFrame(
        {key: np.asarray(fields[key]).ravel() for key in layout.field_keys}, index
    )


def tidy(result: Any, by_site: bool) -> pandas.DataFrame:
    """A column for each key. The rows are replicas, times and any groups; or times and cells."""
    strata = result.layout.space.strata
    if by_site or not strata:
        return _by_site(result) if by_site else result.to_dataframe()
    values = {key: np.asarray(result._by_groups(key)) for key in result.layout.field_keys}
    axes = {"time": np.asarray(result.ts), **strata}
    replicas = next(iter(values.values())).shape[: -len(axes)]
    axes = {"replica": range(replicas[0])} | axes if replicas else axes
    index = pandas.MultiIndex.from_product(list(axes.values()), names=list(axes))
    return pandas.DataFrame({key: x.ravel() for key, x in values.items()}, index)


def write_csv(
    result: Outcomes | pandas.DataFrame | pandas.Series,
    path: str | os.PathLike[str],
    *,
    by_site: bool = False,
    encoding: str = "utf-8-sig",
) -> None:
    """Write a `Solution`, an `Ensemble` or any DataFrame as CSV, in UTF-8 that Excel recognises.

    Text that a spreadsheet would run as a formula, such as the name =1+1, gets an apostrophe before
    it. `read_observations` takes that off again.

    Parameters
    ----------
    result
        What to write.
    path
        The file.
    by_site
        A row for each site, in place of the totals: each replica's fields if they were kept, and
        otherwise their mean.
    encoding
        The default begins with the mark by which Excel knows UTF-8.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import pandas
    >>> folder = pathlib.Path(tempfile.mkdtemp())
    >>> write_csv(pandas.DataFrame({"town": ["=1+1"]}), folder / "towns.csv")
    >>> (folder / "towns.csv").read_text("utf-8-sig").split()
    ['town', "'=1+1"]
    """
    checks.instance(
        "result", result, Outcomes | pandas.DataFrame | pandas.Series, "a result or a DataFrame"
    )
    if isinstance(result, Outcomes):
        result = tidy(result, by_site)
    table = pandas.DataFrame(result)
    if not isinstance(table.index, pandas.RangeIndex) or table.index.name:
        table = table.reset_index(allow_duplicates=True)
    columns = [
        x if x.dtype.kind in "biufM" else x.astype(object).map(_as_text) for _, x in table.items()
    ]
    names = [
        " ".join(map(str, name)).strip() if isinstance(name, tuple) else name
        for name in table.columns
    ]
    # Excel splits at a semicolon in some countries, so text with one inside is quoted too.
    texts = [x for x in columns if x.dtype.kind not in "biufM"] + [
        pandas.Series(names, dtype=object)
    ]
    splits = any(re.search(r"[;\t\r]", str(cell)) for column in texts for cell in column.unique())
    pandas.concat(columns, axis=1).to_csv(
        path,
        header=list(map(_as_text, names)),
        index=False,
        encoding=encoding,
        quoting=csv.QUOTE_NONNUMERIC if splits else csv.QUOTE_MINIMAL,
    )


def write_table(
    table: pandas.DataFrame, path: str | os.PathLike[str], types: Mapping[str, str] | None = None
) -> None:
    """For other programs: Parquet if the name says so, or else CSV with no byte-order mark.

    `types` has Arrow's name for the type of each column in Parquet. By default they keep their own.
    """
    if os.fspath(path).lower().endswith(".parquet"):
        import pyarrow
        import pyarrow.parquet

        columns = pyarrow.Table.from_pandas(table, preserve_index=False)
        # pandas asks for large strings, and a hub's schema for plain ones.
        fields = [
            field.with_type(pyarrow.string()) if field.type == pyarrow.large_string() else field
            for field in columns.schema
        ]
        if types is not None:
            fields = [(name, pyarrow.type_for_alias(types[name])) for name in table]
        pyarrow.parquet.write_table(columns.cast(pyarrow.schema(fields)), path)
    else:
        write_csv(table.reset_index(drop=True), path, encoding="utf-8")
