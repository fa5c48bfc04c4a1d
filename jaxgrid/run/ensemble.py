"""The result of many replicas."""

import copy
import functools
import pathlib
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxgrid.core import checks
from jaxgrid.core.arrays import Description
from jaxgrid.core.checks import Values
from jaxgrid.core.dates import Times, counted_from
from jaxgrid.core.names import internal
from jaxgrid.run.moments import NO_MOMENTS, Moments
from jaxgrid.run.results.layout import Layout
from jaxgrid.run.results.outcomes import OnDemand, Outcomes, with_varied
from jaxgrid.run.results.solution import Solution
from jaxgrid.system.history import History
from jaxgrid.system.saving import system_from
from jaxgrid.system.starts import Draws
from jaxgrid.system.system import System

if TYPE_CHECKING:
    import pandas
    import xarray
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Totals are kept in the narrowest type that fits. Up to this many for a key are read in 64 bits.
PACKED = 2**22
# An outcome that is a function is given this many bytes of replicas at a time.
BATCH_BYTES = 2**27


def _axes_of(name: str, count: int) -> tuple[str, ...]:
    """Names for the axes of an array that has none of its own."""
    return tuple(f"{name}_axis{k}" for k in range(count))


def variable(record: str, shape: tuple[int, ...], layout: Layout) -> tuple[str, tuple[str, ...]]:
    """A record's name and dimensions in xarray, and so in a store. `shape` is one replica's."""
    kind, _, key = record.partition("/")
    if kind == "totals":
        return layout.derived_name(key, "total"), ("replica", "time")
    if kind == "groups":
        return layout.derived_name(key, "by_group"), ("replica", "time", *layout.space.strata)
    if kind == "fields":
        return key, ("replica", "time", *layout.space.dims)
    if kind == "vary":
        name = layout.derived_name("vary", key)
        is_field = shape == layout.space.shape[: len(shape)]
        own = layout.space.dims[: len(shape)] if is_field else _axes_of(name, len(shape))
        return name, ("replica", *own)
    if kind in ("observed", "hidden"):
        name = layout.derived_name(kind, key) if key else kind
        return name, ("replica", "time", *_axes_of(name, len(shape) - 1))
    if kind == "first":
        return layout.derived_name(kind, key), ("replica", *layout.space.dims)
    if kind == "stopped_at":
        return kind + ("_" if kind in layout.keys else ""), ("replica",)
    return kind, ("replica", "time", "individual", "axis")[: 1 + len(shape)]


class Origin(NamedTuple):
    """What an ensemble knows of the run that made it."""

    #: N, the start's mean population of a site.
    per_site: float
    #: Whether the counts are all that the future depends on.
    can_restart: bool
    #: In a store: the first replica of each stretch that one version made, with that version.
    streams: Sequence[Mapping[str, Any]] = ()
    t0: float = 0.0
    #: The model's parameters that are one number throughout.
    params: Mapping[str, Values] = {}
    #: In a store that holds the model: reads its description and its epoch.
    described: Callable[[], Description] | None = None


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

    Examples
    --------
    >>> import jaxgrid as jg
    >>> model = jg.sir(jg.WellMixed(), beta=0.5, alpha=0.25)
    >>> start = jg.Counts({"S": 990, "I": 10})
    >>> runs = jg.simulate(model, start, range(0, 60, 5), replicas=100, seed=0)
    >>> runs.totals["I"].shape, runs.quantiles("I").shape
    ((100, 12), (3, 12))
    """

    def __init__(
        self,
        ts: Times,
        layout: Layout,
        records: Mapping[str, Any],
        moments: Moments,
        requested: int,
        origin: Origin,
    ) -> None:
        self._origin = origin
        self.ts = np.asarray(ts)
        self.layout = layout
        self._records = records
        self.replicas = int(moments.count)
        self.requested = requested
        self._moments = moments
        self.mean: Mapping[str, np.ndarray] = self._by_key(moments.mean if self.replicas else None)

    def _by_key(self, values: np.ndarray | None) -> dict[str, np.ndarray]:
        """The fields in an array of all keys. Without one they are NaN."""
        layout = self.layout
        if values is None:
            values = np.broadcast_to(np.nan, (len(layout.keys), len(self.ts), *layout.space.shape))
        by_key = dict(zip(layout.keys, values))
        return {key: by_key[key] for key in layout.field_keys}

    @functools.cached_property
    def var(self) -> Mapping[str, np.ndarray]:
        """For each key its variance, of shape `(times, *space.shape)`."""
        if self.replicas < 2:
            return self._by_key(None)
        return self._by_key(self._moments.squares / (self.replicas - 1))

    @classmethod
    def of_fields(
        cls,
        ts: np.ndarray,
        system: System,
        fields: Mapping[str, np.ndarray],
        origin: Origin,
        others: Mapping[str, np.ndarray],
    ) -> "Ensemble":
        """From each key's values of shape `(replicas, times, cells)`, and any other records."""
        layout = Layout.of(system)
        records = dict(others)
        space = layout.space
        for key in layout.keys:
            values = np.asarray(fields[key])
            values = values.astype(np.int64) if values.dtype.kind == "i" else values
            by_site = values.reshape(*values.shape[:2], space.base.size, space.groups)
            gather = np.mean if key in layout.latent else np.sum
            by_group = gather(by_site[:, :, space.base.inside.ravel()], axis=2)
            records[f"totals/{key}"] = gather(by_group, axis=2)
            if key in layout.without_field:
                continue
            records[f"fields/{key}"] = values.reshape(*values.shape[:2], *space.shape)
            if space.strata:
                records[f"groups/{key}"] = by_group.reshape(*values.shape[:2], *space.group_shape)
        runs = cls(ts, layout, records, NO_MOMENTS, 0, origin)
        runs.replicas = len(fields[layout.keys[0]])
        return runs[:]

    @functools.cached_property
    def model(self) -> Any:
        """From a store, the `Model` or the `System` that was run.

        It is None without a store, for a model with Python code in it, and for a store of version
        1. In a study it also has the other scenarios' events, at a rate of zero.
        """
        if self._origin.described is None:
            return None
        contents = self._origin.described()
        if "system" in contents["model"]:
            return system_from(contents["model"]["system"])
        from jaxgrid.io.models.building import model_of
        from jaxgrid.io.models.values import Context

        model = model_of(contents["model"], Context(pathlib.Path()))
        return model.counted_from(contents["epoch"])

    @property
    def complete(self) -> bool:
        """Whether every replica that was asked for is here."""
        return self.replicas >= self.requested

    def _group(self, kind: str) -> dict[str, Any]:
        """The records of one kind, such as "totals", by key."""
        prefix = f"{kind}/"
        return {k.removeprefix(prefix): v for k, v in self._records.items() if k.startswith(prefix)}

    @property
    def totals(self) -> Mapping[str, np.ndarray]:
        """For each key its sum over the sites, of shape `(replicas, times)`."""

        def widened(key: str) -> np.ndarray:
            values = np.asarray(self._records[f"totals/{key}"][...])
            if values.dtype.kind == "i" and values.size <= PACKED:
                return values.astype(np.int64, copy=False)
            # Twice the width that they were packed in, so that a square cannot overflow.
            wide = {"int16": np.int32, "int32": np.int64}.get(values.dtype.name, values.dtype)
            return values.astype(wide, copy=False)

        return OnDemand(self.layout.keys, widened)

    def _by_groups(self, key: str) -> np.ndarray:
        """One key's totals by group, with whole numbers in 64 bits."""
        values = np.asarray(self._records[f"groups/{key}"][...])
        return values.astype(np.int64) if values.dtype == np.int32 else values

    @property
    def fields(self) -> Mapping[str, Any] | None:
        """With `keep_fields=True`, arrays of shape `(replicas, times, *space.shape)`.

        From a store they are read as they are indexed.
        """
        fields = self._group("fields")
        return {key: fields[key] for key in self.layout.field_keys} if fields else None

    @property
    def observed(self) -> Any:
        """With `observe`, its values, of shape `(replicas, times, ...)`, or a dict of such."""
        return self._records.get("observed", self._group("observed") or None)

    @property
    def varied(self) -> dict[str, Any]:
        """With `vary`, each replica's values."""
        return self._group("vary")

    @property
    def stopped_at(self) -> np.ndarray | None:
        """With `until`, the time at which it first held in each replica, or infinity."""
        times = self._records.get("stopped_at")
        return None if times is None else np.asarray(times[...])

    @property
    def first(self) -> dict[str, np.ndarray]:
        """With `first`, when each formula first held at each site, or infinity.

        Each is of shape `(replicas, *space.shape)`.
        """
        return {label: np.asarray(times[...]) for label, times in self._group("first").items()}

    @property
    def params(self) -> dict[str, Values]:
        """The parameters that are one number, or with `vary` one for each replica."""
        return with_varied(self._origin.params, self.varied)

    @property
    def _runs(self) -> tuple[int, ...]:
        return (self.replicas,)

    def _kept_fields(self) -> Mapping[str, Any] | None:
        """With one site, the totals are the fields."""
        if self.fields is not None or self.layout.space.base.shape:
            return self.fields
        keys = self.layout.field_keys
        return OnDemand(keys, self._by_groups if self.layout.space.strata else self.totals.get)

    def _for_each_run(self, function: Callable[[Solution], Values]) -> np.ndarray:
        """A function of one `Solution` for every replica, in batches that fit in memory."""
        layout = self.layout
        fields = self._kept_fields()
        size = 8 * len(self.ts) * len(layout.keys) * (1 if fields is None else layout.space.size)
        totals = dict(self.totals)
        params = self.params
        stopped_at = self.stopped_at
        batch = max(BATCH_BYTES // size, 1)
        found = []
        for rows in (slice(first, first + batch) for first in range(0, self.replicas, batch)):
            own_params = dict(params)
            for name, values in params.items():
                if np.ndim(values):
                    own_params[name] = values[rows]
            runs = Solution(
                self.ts,
                {key: jnp.asarray(field[rows]) for key, field in (fields or {}).items()},
                jnp.int32(0),
                layout,
                overall={key: jnp.asarray(values[rows], float) for key, values in totals.items()},
                params=own_params,
                stopped_at=None if stopped_at is None else stopped_at[rows],
            )
            try:
                found.append(np.asarray(runs._for_each_run(function)))
            except KeyError as error:
                if fields is None and error.args[0] in layout.field_keys:
                    self._fields_for("This outcome")
                raise
        return np.concatenate(found)

    def __getitem__(self, selection: Any) -> "Ensemble":
        """Some of the replicas, by a mask, a slice or their numbers.

        With several sites, its `mean` and `var` need `keep_fields=True`.
        """
        chosen = np.atleast_1d(np.arange(self.replicas)[selection])
        if chosen.ndim != 1:
            raise ValueError("Replicas are selected by a mask, a slice or a list of numbers.")
        records = {name: np.asarray(values[chosen]) for name, values in self._records.items()}
        some = copy.copy(self)
        some._records = records
        some._origin = self._origin._replace(streams=())
        some.replicas = some.requested = len(chosen)

        def moment(function: Callable[..., Values], key: str) -> np.ndarray:
            fields = some._kept_fields() or some._fields_for("The mean of some replicas")
            return function(fields[key], axis=0)

        variance = functools.partial(np.var, ddof=1)
        some.mean = OnDemand(self.layout.field_keys, functools.partial(moment, np.mean))
        some.var = OnDemand(self.layout.field_keys, functools.partial(moment, variance))
        return some

    #: It is no sequence of replicas, though it can be indexed.
    __iter__ = None

    @property
    def positions(self) -> Any:
        """With `keep_individuals=True`, of shape `(replicas, times, individuals, axes)`."""
        return self._records.get("positions")

    @property
    def states(self) -> Any:
        """With `keep_individuals=True`, each individual's compartment by index, or -1."""
        return self._records.get("states")

    def _fields_for(self, question: str) -> Mapping[str, Any]:
        """Each replica's fields, or an error that says which `question` needs them."""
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

    def state(self, time: Times) -> Draws:
        """Every replica's counts at one of `ts`, as a start. It needs `keep_fields=True`.

        A run from it with `t0=time` has the law of an unbroken one. Its events count from zero.
        """
        if not self._origin.can_restart:
            raise ValueError(
                "state: this run's future depends on the ages of infections or on positions on a "
                "Torus, which the counts do not hold, or its replicas stopped at times of their "
                "own. Simulate to the end in one call."
            )
        layout = self.layout
        fields = None if layout.hidden else self._kept_fields()
        fields = fields or self._fields_for("state")
        asked = checks.as_numbers("time", counted_from(layout.epoch, "time", time))
        k = int(np.argmin(np.abs(self.ts - asked))) if asked.shape == () else 0
        if asked.shape != () or not abs(self.ts[k] - asked) <= 2e-7 * abs(asked):
            raise ValueError(
                f"time must be one of ts, not {checks.brief(time)}; the nearest is {self.ts[k]:g}."
            )
        counts, latent = (
            {name: np.asarray(fields[name][:, k]) for name in names}
            for names in (layout.compartments, layout.latent)
        )
        for name, rows in self._group("hidden").items():
            latent[internal(name)] = np.asarray(rows[:, k])
        settled = dict.fromkeys((*layout.tallies, *layout.latent), np.True_)
        history = History(np.float64(self._origin.t0), self.ts[k], settled, layout.epoch)
        return Draws(counts, self._origin.per_site, latent=latent, _history=history)

    def quantiles(self, key: str, levels: Sequence[float] = (0.05, 0.5, 0.95)) -> np.ndarray:
        """Quantiles of a total over the replicas, of shape `(levels, times)`."""
        checks.one_of("key", key, self.layout.keys)
        return np.quantile(self.totals[key], np.asarray(levels), axis=0)

    def extinction_probability(self, threshold: float = 0.1) -> float:
        """The share of replicas that `died_out`, with that `threshold` on the attack rate."""
        return float(self.died_out(threshold).mean())

    def summary(self) -> "pandas.DataFrame":
        """The mean and quantiles of the attack rate and of the peak's size and time."""
        from jaxgrid.core.summaries import SummaryTable

        answers = {
            "attack rate": self.attack_rate(),
            "peak size": self.peak_size(),
            "peak time": self.peak_time(),
        }
        rows = [[x.mean(), *np.quantile(x, [0.05, 0.5, 0.95])] for x in answers.values()]
        return SummaryTable(rows, list(answers), ["mean", "5%", "50%", "95%"])

    def _table(self) -> "pandas.DataFrame":
        import pandas

        if self.replicas and self.layout.infections:
            return self.summary()
        means = {key: mean.reshape(len(mean), -1).sum(axis=1) for key, mean in self.mean.items()}
        return pandas.DataFrame(means, pandas.Index(self.ts, name="time"))

    def to_xarray(self) -> "xarray.Dataset":
        """Totals as `"<key>_total"`, `"<key>_mean"`, `"<key>_var"`, and kept fields by key.

        A name that a key of the model has already gets an underscore at its end.
        """
        variables = {}
        records = dict(self._records) | {f"totals/{k}": v for k, v in self.totals.items()}
        records |= {f"groups/{key}": self._by_groups(key) for key in self._group("groups")}
        for record, values in records.items():
            if not record.startswith("hidden/"):
                name, dims = variable(record, values.shape[1:], self.layout)
                variables[name] = dims, values
        dims = ("time", *self.layout.space.dims)
        has_moments = isinstance(self.mean, dict) or self._kept_fields() is not None
        if has_moments:
            for key in self.layout.field_keys:
                variables |= {
                    self.layout.derived_name(key, "mean"): (dims, self.mean[key]),
                    self.layout.derived_name(key, "var"): (dims, self.var[key]),
                }
        return self._dataset(variables)

    def plot(self, **options: Any) -> "Figure | Axes":
        """Draw bands of the totals and maps of the mean; see `jaxgrid.plot.overview`."""
        from jaxgrid.plot import overview

        return overview(self, **options)

    def __repr__(self) -> str:
        count = f"{self.replicas:,} replicas"
        if not self.complete:
            count = f"{self.replicas:,} of {self.requested:,} replicas, unfinished"
        keys = ", ".join(self.layout.keys)
        return f"Ensemble({count}; {keys}; {len(self.ts)} times on {self.layout.space!r})"
