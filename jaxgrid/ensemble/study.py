"""The result of `compare`."""

import html
import json
import pathlib
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy  # which loads its parts when they are first used

from jaxgrid.core import checks
from jaxgrid.ensemble.result import Ensemble

if TYPE_CHECKING:
    import pandas
    import xarray

INDEX, FORMAT, FORMAT_VERSION = "study.json", "jaxgrid-study", 1


def folders_of(names: Iterable[str]) -> dict[str, str]:
    """A folder for each scenario. A name is the user's text, and must not become a path."""
    return {
        name: f"{k}-{re.sub('[^A-Za-z0-9]+', '-', name)[:40]}.zarr" for k, name in enumerate(names)
    }


def read_index(path: pathlib.Path) -> dict[str, str]:
    try:
        index = json.loads((path / INDEX).read_bytes())
        version, names = index["format_version"], list(index["scenarios"])
    except (ValueError, KeyError, TypeError):
        raise ValueError(f"{path / INDEX} is damaged. Delete it, and repeat the call.") from None
    if version > FORMAT_VERSION:
        raise ValueError(f"{path} was written by a later jaxgrid; upgrade to read it.")
    return folders_of(names)


def write_index(path: pathlib.Path, folders: dict[str, str]) -> None:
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


class Study(Mapping[str, Ensemble]):
    """Paired scenarios, of which the first is the baseline. `study[name]` is an `Ensemble`."""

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

    def _outcomes(self, keys: Sequence[str] | None) -> dict[str, dict[str, np.ndarray]]:
        """By outcome and scenario, one value for each replica."""
        layout, outcomes = self[self.baseline].layout, {}
        if keys is None and layout.infections:
            outcomes["infections"] = {name: runs.final_size() for name, runs in self.items()}
            if layout.infectious:
                outcomes["peak"] = {name: runs.peak_size() for name, runs in self.items()}
        for key in (
            [k for k in layout.tallies if k not in layout.infections] if keys is None else keys
        ):
            outcomes[key] = {name: self._totals(name, key)[:, -1] for name in self}
        return outcomes

    def summary(
        self, keys: str | Sequence[str] | None = None, level: float = 0.95
    ) -> "pandas.DataFrame":
        """What each scenario averts by the last time, beside the baseline.

        "averted" is the mean over the replicas, and "from" and "to" are its interval at `level`,
        which more replicas narrow. "5%" and "95%" are the range over single outbreaks, which they
        do not. By default the outcomes are the infections, the peak, and every other tally.
        """
        import pandas

        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level}.")
        rows, n = {}, self.replicas
        outcomes = self._outcomes([keys] if isinstance(keys, str) else keys)
        for name in self:
            for outcome, values in outcomes.items():
                own, base = (values[k][:n].astype(float) for k in (name, self.baseline))
                averted = base - own
                error = averted.std(ddof=1) / np.sqrt(n) if n > 1 else np.nan
                half, mean = scipy.special.stdtrit(n - 1, (1 + level) / 2) * error, averted.mean()
                spread = np.quantile(averted, [0.05, 0.95])
                rows[name, outcome] = own.mean(), mean, mean - half, mean + half, *spread
        index = pandas.MultiIndex.from_tuples(rows, names=["scenario", "outcome"])
        columns = ["mean", "averted", "from", "to", "5%", "95%"]
        return pandas.DataFrame(list(rows.values()), index, columns)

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

    def plot(self, key: str | None = None, **options: Any) -> Any:
        """Draw each scenario in its own colour; see `jaxgrid.plot.scenarios`."""
        from jaxgrid.plot import scenarios

        return scenarios(self, key, **options)

    def __repr__(self) -> str:
        return f"Study({', '.join(map(repr, self))}; {self.replicas:,} paired replicas)"

    def _repr_html_(self) -> str:
        table = self.summary().to_html(float_format="{:,.5g}".format)
        return f"<p><code>{html.escape(repr(self))}</code></p>{table}"
