"""The result of many replicas."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxgrid.core import checks
from jaxgrid.ensemble.job import Batch
from jaxgrid.ensemble.moments import NO_MOMENTS, Moments
from jaxgrid.model.instants import History
from jaxgrid.model.starts import Draws
from jaxgrid.results.outcomes import Layout, OnDemand, Outcomes

if TYPE_CHECKING:
    import pandas
    import xarray

# Totals of more than this many values for each key are kept in the narrowest type that fits.
PACKED = 2**22


def variable(record: str, ndim: int, layout: Layout) -> tuple[str, tuple[str, ...]]:
    """A record's name and dimensions in xarray, and so in a store."""
    kind, _, key = record.partition("/")
    if kind == "totals":
        return f"{key}_total", ("replica", "time")
    if kind == "groups":
        return f"{key}_by_group", ("replica", "time", *layout.space.strata)
    if kind == "fields":
        return key, ("replica", "time", *layout.space.dims)
    if kind == "vary":
        return f"vary_{key}", ("replica", *layout.space.dims)[:ndim]
    if kind == "observed":
        name = f"observed_{key}" if key else kind
        return name, ("replica", "time", *(f"{name}_axis{k}" for k in range(ndim - 2)))
    return kind, ("replica", "time", "individual", "axis")[:ndim]


class Origin(NamedTuple):
    """What an ensemble knows of the run that made it."""

    #: N, the start's mean population of a site.
    per_site: float
    #: Whether the counts are all that the future depends on.
    can_restart: bool
    #: In a store: the first replica of each stretch that one version made, with that version.
    streams: Sequence[Mapping[str, Any]] = ()
    t0: float = 0.0


class Ensemble(Outcomes):
    """Many replicas of one model, counted in individuals.

    Attributes
    ----------
    ts
        The times.
    replicas, requested
        How many replicas are here, and how many were asked for: more, in an unfinished store.
    mean, var
        For each key, of shape `(times, *space.shape)`. The variance divides by `replicas - 1`.
    """

    def __init__(
        self,
        ts: Any,
        layout: Layout,
        records: Mapping[str, Any],
        moments: Moments,
        requested: int,
        origin: Origin,
    ) -> None:
        self._origin = origin
        self.ts, self.layout, self._records = np.asarray(ts), layout, records
        self.replicas, self.requested = int(moments.count), requested
        shape = (len(layout.keys), len(self.ts), *layout.space.shape)
        unknown = np.broadcast_to(np.nan, shape)
        variance = moments.squares / (self.replicas - 1) if self.replicas > 1 else unknown
        self.mean = dict(zip(layout.keys, moments.mean if self.replicas else unknown))
        self.var = dict(zip(layout.keys, variance))

    @property
    def complete(self) -> bool:
        """Whether every replica that was asked for is here."""
        return self.replicas >= self.requested

    def _group(self, kind: str) -> dict[str, Any]:
        prefix = f"{kind}/"
        return {k.removeprefix(prefix): v for k, v in self._records.items() if k.startswith(prefix)}

    @property
    def totals(self) -> Mapping[str, np.ndarray]:
        """For each key its sum over the sites, of shape `(replicas, times)`."""

        def widened(key: str) -> np.ndarray:
            values = np.asarray(self._records[f"totals/{key}"][...])
            # Twice the width that they were packed in, so that a square cannot overflow.
            wide = {"int16": np.int32, "int32": np.int64}.get(values.dtype.name, values.dtype)
            return values.astype(wide, copy=False)

        return OnDemand(self.layout.keys, widened)

    def _by_groups(self, key: str) -> np.ndarray:
        return np.asarray(self._records[f"groups/{key}"][...])

    @property
    def fields(self) -> Mapping[str, Any] | None:
        """With `keep_fields=True`, arrays of shape `(replicas, times, *space.shape)`.

        From a store they are read as they are indexed.
        """
        fields = self._group("fields")
        return {key: fields[key] for key in self.layout.keys} if fields else None

    @property
    def observed(self) -> Any:
        """With `observe`, its values, of shape `(replicas, times, ...)`, or a dict of such."""
        return self._records.get("observed", self._group("observed") or None)

    @property
    def varied(self) -> dict[str, Any]:
        """With `vary`, each replica's values."""
        return self._group("vary")

    @property
    def positions(self) -> Any:
        """With `keep_individuals=True`, of shape `(replicas, times, individuals, axes)`."""
        return self._records.get("positions")

    @property
    def states(self) -> Any:
        """With `keep_individuals=True`, each individual's compartment by index, or -1."""
        return self._records.get("states")

    def _fields_for(self, question: str) -> Mapping[str, Any]:
        if self.fields is None:
            raise ValueError(f"{question} needs each replica's fields; pass keep_fields=True.")
        return self.fields

    @property
    def streams(self) -> list[dict[str, Any]]:
        """From a store, which version made which replicas.

        Each entry has `"replicas"`, a range; `"stream_version"`; and the libraries' `"versions"`.
        """
        entries = self._origin.streams
        stops = [*(entry["first"] for entry in entries[1:]), self.replicas]
        return [
            {"replicas": range(entry["first"], stop)}
            | {k: v for k, v in entry.items() if k != "first"}
            for entry, stop in zip(entries, stops)
        ]

    def state(self, time: float) -> Draws:
        """Every replica's counts at one of `ts`, as a start. It needs `keep_fields=True`.

        A run from it with `t0=time` has the law of an unbroken one. Its events count from zero.
        """
        if not self._origin.can_restart:
            raise ValueError(
                "state: this run's future depends on the ages of infections or on positions on a "
                "Torus, which the counts do not hold. Simulate to the end in one call."
            )
        # With one site the totals are the fields.
        layout = self.layout
        if self.fields is None and not layout.space.base.shape:
            fields = OnDemand(layout.keys, self._by_groups) if layout.space.strata else self.totals
        else:
            fields = self._fields_for("state")
        asked = checks.as_numbers("time", time)
        k = int(np.argmin(np.abs(self.ts - asked))) if asked.shape == () else 0
        if asked.shape != () or not abs(self.ts[k] - asked) <= 2e-7 * abs(asked):
            raise ValueError(
                f"time must be one of ts, not {checks.brief(time)}; the nearest is {self.ts[k]:g}."
            )
        counts, latent = (
            {name: np.asarray(fields[name][:, k]) for name in names}
            for names in (layout.compartments, layout.latent)
        )
        settled = dict.fromkeys((*layout.tallies, *layout.latent), np.True_)
        history = History(np.float64(self._origin.t0), self.ts[k], settled)
        return Draws(counts, self._origin.per_site, latent=latent, _history=history)

    def quantiles(self, key: str, levels: Sequence[float] = (0.05, 0.5, 0.95)) -> np.ndarray:
        """Quantiles of a total over the replicas, of shape `(levels, times)`."""
        checks.one_of("key", key, self.layout.keys)
        return np.quantile(self.totals[key], np.asarray(levels), axis=0)

    def extinction_probability(self, threshold: float = 0.1) -> float:
        """The share of replicas that `died_out` with an attack rate under `threshold`."""
        return float(self.died_out(threshold).mean())

    def summary(self) -> "pandas.DataFrame":
        """The mean and quantiles of the attack rate and of the peak's size and time."""
        import pandas

        answers = {
            "attack rate": self.attack_rate(),
            "peak size": self.peak_size(),
            "peak time": self.peak_time(),
        }
        rows = [[x.mean(), *np.quantile(x, [0.05, 0.5, 0.95])] for x in answers.values()]
        return pandas.DataFrame(rows, list(answers), ["mean", "5%", "50%", "95%"])

    def _table(self) -> "pandas.DataFrame":
        import pandas

        if self.replicas and self.layout.infections:
            return self.summary()
        means = {key: mean.reshape(len(mean), -1).sum(axis=1) for key, mean in self.mean.items()}
        return pandas.DataFrame(means, pandas.Index(self.ts, name="time"))

    def to_xarray(self) -> "xarray.Dataset":
        """Totals as `"<key>_total"`, `"<key>_mean"`, `"<key>_var"`, and kept fields by key."""
        variables = {}
        records = dict(self._records) | {f"totals/{k}": v for k, v in self.totals.items()}
        for record, values in records.items():
            name, dims = variable(record, values.ndim, self.layout)
            variables[name] = dims, values
        dims = ("time", *self.layout.space.dims)
        for key in self.layout.keys:
            variables |= {
                f"{key}_mean": (dims, self.mean[key]),
                f"{key}_var": (dims, self.var[key]),
            }
        return self._dataset(variables)

    def plot(self, **options: Any) -> Any:
        """Draw bands of the totals and maps of the mean; see `jaxgrid.plot.overview`."""
        from jaxgrid.plot import overview

        return overview(self, **options)

    def __repr__(self) -> str:
        count = f"{self.replicas:,} replicas"
        if not self.complete:
            count = f"{self.replicas:,} of {self.requested:,} replicas, unfinished"
        keys = ", ".join(self.layout.keys)
        return f"Ensemble({count}; {keys}; {len(self.ts)} times on {self.layout.space!r})"


class InMemory:
    """Gathers batches into arrays."""

    def __init__(self, ts: Any, layout: Layout, replicas: int, origin: Origin) -> None:
        self.ts, self.layout, self.replicas, self.origin = ts, layout, replicas, origin
        self.wanted = [range(replicas)]
        self.records: dict[str, np.ndarray] = {}
        self.moments = NO_MOMENTS

    def add(self, batch: Batch) -> None:
        for name, values in batch.records.items():
            shape, dtype = (self.replicas, *values.shape[1:]), values.dtype
            if name.startswith("totals/") and dtype.kind == "i" and math.prod(shape) > PACKED:
                fitting = (
                    t for t in (np.int16, np.int32, np.int64) if values.max() <= np.iinfo(t).max
                )
                dtype = np.dtype(next(fitting))
            kept = self.records.get(name)
            if kept is None or kept.itemsize < dtype.itemsize:
                self.records[name] = np.empty(shape, dtype)
                if kept is not None:
                    self.records[name][: batch.first] = kept[: batch.first]
            self.records[name][batch.first : batch.first + len(values)] = values
        self.moments = self.moments.absorbing(batch.moments)

    def close(self) -> None:
        """There is nothing to release."""

    def result(self) -> Ensemble:
        return Ensemble(
            self.ts, self.layout, self.records, self.moments, self.replicas, self.origin
        )
