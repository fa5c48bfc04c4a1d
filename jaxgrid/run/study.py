"""The result of `compare`."""

import functools
import html
import json
import pathlib
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy  # which loads its parts when they are first used

from jaxgrid.core import checks
from jaxgrid.run.ensemble import Ensemble
from jaxgrid.run.results.formulas import course_of, read_outcome
from jaxgrid.run.results.outcomes import Named, OnDemand, Outcome, by_name

if TYPE_CHECKING:
    import pandas
    import xarray
    from matplotlib.axes import Axes

INDEX = "study.json"
FORMAT = "jaxgrid-study"
FORMAT_VERSION = 1


def folders_of(names: Iterable[str]) -> dict[str, str]:
    """A folder for each scenario. A name is the user's text, and must not become a path."""
    return {
        name: f"{k}-{re.sub('[^A-Za-z0-9]+', '-', name)[:40]}.zarr" for k, name in enumerate(names)
    }


def read_index(path: pathlib.Path) -> dict[str, str]:
    """Each scenario's folder in a study's store."""
    try:
        index = json.loads((path / INDEX).read_bytes())
        version = index["format_version"]
        names = list(index["scenarios"])
    except (ValueError, KeyError, TypeError):
        raise ValueError(f"{path / INDEX} is damaged. Delete it, and repeat the call.") from None
    if version > FORMAT_VERSION:
        raise ValueError(f"{path} was written by a later jaxgrid; upgrade to read it.")
    return folders_of(names)


def write_index(path: pathlib.Path, folders: dict[str, str]) -> None:
    """Begin a study's store, or check that the one there has these scenarios."""
    if (path / INDEX).exists():
        if (found := list(read_index(path))) != list(folders):
            raise ValueError(
                f"{path} holds a study of other scenarios, {found}. Repeat the original call, or "
                "name another store."
            )
        return
    known = {*folders.values(), f".{INDEX}"}
    if path.is_file() or path.exists() and any(x.name not in known for x in path.glob("[!.]*")):
        raise ValueError(f"{path} holds something else than this study; name another store.")
    path.mkdir(parents=True, exist_ok=True)
    index = {"format": FORMAT, "format_version": FORMAT_VERSION, "scenarios": list(folders)}
    (path / f".{INDEX}").write_text(json.dumps(index), "utf-8")
    (path / f".{INDEX}").replace(path / INDEX)


def paired_columns(own: np.ndarray, baseline: np.ndarray, level: float) -> dict[str, float]:
    """What one scenario averts beside another, from an outcome in each pair of replicas."""
    averted = baseline.astype(float) - own
    count = len(own)
    error = averted.std(ddof=1) / np.sqrt(count) if count > 1 else np.nan
    half = scipy.special.stdtrit(count - 1, (1 + level) / 2) * error
    low, high = np.quantile(averted, [0.05, 0.95])
    mean = averted.mean()
    return {
        "mean": own.mean(),
        "averted": mean,
        "from": mean - half,
        "to": mean + half,
        "5%": low,
        "95%": high,
    }


class Study(Mapping[str, Ensemble]):
    """Paired scenarios, of which the first is the baseline. `study[name]` is an `Ensemble`.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> model = jg.sir(jg.WellMixed(), beta=0.5, alpha=0.25)
    >>> start = jg.Counts({"S": 990, "I": 10})
    >>> models = {"usual": model, "masks": model.with_params(beta=0.4)}
    >>> study = jg.compare(models, start, range(0, 60, 5), replicas=100, seed=0)
    >>> bool(study.difference("masks", "infection")[:, -1].mean() < -100)
    True
    """

    def __init__(self, scenarios: Mapping[str, Ensemble]) -> None:
        self._scenarios = dict(scenarios)
        self.baseline = next(iter(scenarios))
        self.ts = self[self.baseline].ts
        self.replicas = min(runs.replicas for runs in scenarios.values())

    def __getitem__(self, name: str) -> Ensemble:
        if name not in self._scenarios:
            raise KeyError(f"{name!r} is not one of {', '.join(map(repr, self._scenarios))}")
        return self._scenarios[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._scenarios)

    def __len__(self) -> int:
        return len(self._scenarios)

    def _totals(self, name: str, key: str) -> np.ndarray:
        """Zero for a key that only other scenarios have."""
        checks.one_of("name", name, self)
        checks.one_of("key", key, {k: None for runs in self.values() for k in runs.layout.keys})
        if key not in self[name].layout.keys:
            return np.zeros((self.replicas, len(self.ts)), int)
        return self[name].totals[key][: self.replicas]

    def difference(self, name: str, key: str) -> np.ndarray:
        """A scenario's totals less the baseline's, of shape `(replicas, times)`."""
        return self._totals(name, key) - self._totals(self.baseline, key)

    def _outcome(self, name: str, outcome: Outcome) -> np.ndarray:
        """One scenario's. To a formula, a key that only other scenarios have is zero."""
        runs = self[name]
        if callable(outcome):
            return runs.outcome(outcome)
        keys = {key: None for other in self.values() for key in other.layout.keys}
        totals = OnDemand(keys, functools.partial(self._totals, name))
        params = {}
        for parameter, values in runs.params.items():
            params[parameter] = values[: self.replicas] if np.ndim(values) else values
        last = course_of(read_outcome(outcome, keys, params), self.ts, totals, params)[..., -1]
        return np.broadcast_to(last, self.replicas)

    def _outcomes(self, asked: Named | None) -> dict[str, dict[str, np.ndarray]]:
        """By outcome and scenario, one value for each replica."""
        layout = self[self.baseline].layout
        outcomes = {}
        if asked is None and layout.infections:
            outcomes["infections"] = {name: runs.final_size() for name, runs in self.items()}
            if layout.infectious:
                outcomes["peak"] = {name: runs.peak_size() for name, runs in self.items()}
        usual = [
            key for key in layout.tallies + layout.event_outputs if key not in layout.infections
        ]
        wanted = dict(zip(usual, usual)) if asked is None else by_name(asked)
        for label, outcome in wanted.items():
            outcomes[label] = {name: self._outcome(name, outcome) for name in self}
        return outcomes

    def summary(
        self, keys: Named | None = None, level: float = 0.95, *, outcomes: Named | None = None
    ) -> "pandas.DataFrame":
        """What each scenario averts, beside the baseline.

        "averted" is the mean over the replicas, and "from" and "to" are its interval at `level`,
        which more replicas narrow. "5%" and "95%" are the range over single outbreaks, which they
        do not. By default the outcomes are the infections, the peak, and every other tally.

        Parameters
        ----------
        keys, outcomes
            Either takes a list of keys or formulas, such as `["peak(H)", "integral(H > 500)"]`, or
            a mapping of outcomes by name; see `Ensemble.outcome`.
        level
            Of the interval for the mean.
        """
        import pandas

        from jaxgrid.core.summaries import SummaryTable

        if keys is not None and outcomes is not None:
            raise ValueError("summary takes keys or outcomes, not both.")
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level}.")
        rows = {}
        found = self._outcomes(keys if outcomes is None else outcomes)
        for name in self:
            for outcome, values in found.items():
                own, base = (values[k][: self.replicas] for k in (name, self.baseline))
                rows[name, outcome] = paired_columns(own, base, level)
        index = pandas.MultiIndex.from_tuples(rows, names=["scenario", "outcome"])
        return SummaryTable(list(rows.values()), index)

    def to_dataframe(self) -> "pandas.DataFrame":
        """The totals, indexed by scenario, replica and time."""
        import pandas

        tables = {name: runs.to_dataframe() for name, runs in self.items()}
        return pandas.concat(tables, names=["scenario"]).fillna(0)

    def to_xarray(self) -> "xarray.Dataset":
        """The ensembles along an axis "scenario"."""
        import xarray

        parts = [runs.to_xarray() for runs in self.values()]
        axis = xarray.DataArray(list(self), dims="scenario")
        return xarray.concat(parts, axis, data_vars="all", join="outer", fill_value=0)

    def plot(self, key: str | None = None, **options: Any) -> "Axes":
        """Draw each scenario in its own colour; see `jaxgrid.plot.scenarios`."""
        from jaxgrid.plot import scenarios

        return scenarios(self, key, **options)

    def __repr__(self) -> str:
        return f"Study({', '.join(map(repr, self))}; {self.replicas:,} paired replicas)"

    def _repr_html_(self) -> str:
        table = self.summary().to_html(float_format="{:,.5g}".format)
        return f"<p><code>{html.escape(repr(self))}</code></p>{table}"
