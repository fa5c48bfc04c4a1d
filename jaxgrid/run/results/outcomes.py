"""The questions that people ask of a result, whether one run or an ensemble."""

import functools
import html
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Array

from jaxgrid.core import checks
from jaxgrid.core.arrays import EitherArray, Numbers
from jaxgrid.core.checks import Values
from jaxgrid.core.dates import dates_at
from jaxgrid.run.results.formulas import course_of, read_outcome
from jaxgrid.run.results.layout import Layout
from jaxgrid.system.disease import UNTOLD
from jaxgrid.system.parameters.constant import Constant
from jaxgrid.system.system import System

if TYPE_CHECKING:
    import pandas
    import xarray


#: A table has columns for a varied array of at most this many entries.
WIDEST_VARIED = 64
#: A formula, or a function of a `Solution`.
Outcome = str | Callable[[Any], Values]
#: A list of outcomes, or a mapping of them by name.
Named = Outcome | Sequence[Outcome] | Mapping[str, Outcome]


def by_name(outcomes: Named) -> dict[str, Outcome]:
    """A formula in a list is its own name."""
    listed = [outcomes] if isinstance(outcomes, str) or callable(outcomes) else outcomes
    checks.instance("outcomes", listed, Sequence | Mapping, 'a list such as ["peak(I)", "R"]')
    if isinstance(listed, Mapping):
        named = dict(listed)
    else:
        named = {}
        for outcome in listed:
            if isinstance(outcome, str):
                named[outcome] = outcome
            else:
                named[getattr(outcome, "__name__", "outcome")] = outcome
    if not named or len(named) < len(listed):
        raise ValueError("outcomes must hold at least one, each with a name of its own.")
    return named


def _one_number(outcome: Callable[[Any], Values], run: object) -> Array:
    """A function of one run, checked to give one number."""
    value = outcome(run)
    if np.shape(value) != ():
        raise ValueError(
            f"An outcome must be one number for one run, not of shape {np.shape(value)}."
        )
    return value


def plain_numbers(system: System) -> dict[str, Values]:
    """The parameters that are one number throughout, which an outcome's formula may use."""
    constants = {k: p for k, p in system.parameters.items() if isinstance(p, Constant)}
    return {name: p.value for name, p in constants.items() if not p.is_field}


def with_varied(
    params: Mapping[str, Numbers], varied: Mapping[str, np.ndarray]
) -> dict[str, Numbers]:
    """Plain parameters, with each run's own where they are varied. A varied array is left out."""
    own = {name: np.asarray(values) for name, values in varied.items() if np.ndim(values) == 1}
    return {name: value for name, value in params.items() if name not in varied} | own


class OnDemand(Mapping[str, Any]):
    """A mapping that fetches each value when asked."""

    def __init__(self, keys: Iterable[str], fetch: Callable[[str], Any]) -> None:
        self._keys = tuple(keys)
        self._fetch = fetch

    def __getitem__(self, key: str) -> EitherArray:
        if key not in self._keys:
            raise KeyError(f"{key!r} is not one of {', '.join(self._keys)}")
        return self._fetch(key)

    def __contains__(self, key: object) -> bool:
        return key in self._keys

    def __iter__(self) -> Iterator[str]:
        return iter(self._keys)

    def __len__(self) -> int:
        return len(self._keys)

    def __repr__(self) -> str:
        return f"<arrays {', '.join(self._keys)}>"


def _as_floats(values: EitherArray) -> EitherArray:
    return checks.namespace(values).asarray(values, float)


class Outcomes:
    """Each answer is one value for a `Solution`, and one for each replica for an `Ensemble`.

    A `Solution` also answers inside `jit`, `vmap` and `grad`. One that has come out of `vmap` gives
    an answer for each of its runs.
    """

    if TYPE_CHECKING:
        ts: Any
        layout: Layout

        @property
        def totals(self) -> Mapping[str, Any]: ...

        @property
        def params(self) -> Mapping[str, Any]: ...

        @property
        def varied(self) -> Mapping[str, Any]: ...

        @property
        def _runs(self) -> tuple[int, ...]: ...

        def _for_each_run(self, function: Callable[[Any], Values]) -> Values: ...

        def _fields_for(self, question: str) -> Mapping[str, Any]: ...

        def _by_groups(self, key: str) -> Any: ...

    @property
    def dates(self) -> np.ndarray | None:
        """The date of each of `ts` if `t0` was a date, and otherwise None."""
        return dates_at(self.layout.epoch, self.ts)

    def by(self, axis: str) -> Mapping[str, Any]:
        """For each key its totals by the groups of one axis, of shape `(..., times, groups)`."""
        strata = list(self.layout.space.strata)
        if not strata:
            raise ValueError(f"The model has no groups, so nothing is by {axis!r}; see stratify.")
        checks.one_of("axis", axis, strata)
        others = tuple(k - len(strata) for k, name in enumerate(strata) if name != axis)

        def summed(key: str) -> Any:
            values = self._by_groups(key)
            return values.mean(others) if key in self.layout.latent else values.sum(others)

        return OnDemand(self.layout.field_keys, summed)

    def _summed(self, arrays: Mapping[str, Any], key: str | None, default: tuple[str, ...]) -> Any:
        """One key's array, or without a key the sum of the `default` ones."""
        if key is None and not default:
            raise ValueError(
                f"The model has no infection that it can tell. {UNTOLD} Or pass a key, one of "
                f"{self.layout.keys}."
            )
        if key is None and self.layout.hosts_are_a_guess:
            checks.warn(
                f"The model has several populations, and this counts {', '.join(self.layout.hosts)}"
                ", the first infection's. Say which are meant, as in jg.Model(..., hosts=...)."
            )
        if key is not None:
            checks.one_of("key", key, self.layout.keys)
        if key is not None and key not in arrays:
            raise ValueError(f"{key!r} is made of totals, so it has no value at each site.")
        keys = default if key is None else (key,)
        return sum(_as_floats(arrays[name]) for name in keys)

    def outcome(self, outcome: Outcome) -> Values:
        """One number from each run.

        Parameters
        ----------
        outcome
            A formula of the totals at the last time, and of the parameters that are one number.
            It may use `peak(x)`, `peak_time(x)` and `integral(x)`, which look at x at the output
            times, the last by the trapezoid rule. Or a function of one `Solution`, in `jax.numpy`.

        Examples
        --------
        >>> import jaxgrid as jg
        >>> sir = jg.sir(jg.WellMixed(), beta=0.5, alpha=0.25)
        >>> limit = jg.solve(sir, jg.Counts({"S": 990, "I": 10}), np.arange(200.0))
        >>> int(limit.outcome("integral(I > 100)")), round(float(limit.outcome("peak(I)")))
        (15, 158)
        """
        if callable(outcome):
            return self._for_each_run(functools.partial(_one_number, outcome))
        checks.instance("outcome", outcome, str, "a formula, or a function of a Solution")
        tree = read_outcome(outcome, self.layout.keys, self.params)
        last = course_of(tree, self.ts, self.totals, self.params)[..., -1]
        return checks.namespace(last).broadcast_to(last, self._runs)[()] + 0.0

    def final_size(self, key: str | None = None) -> np.ndarray:
        """The hosts' infections by the last time; those infected at the start do not count."""
        return self._summed(self.totals, key, self.layout.infections)[..., -1]

    def attack_rate(self) -> np.ndarray:
        """`final_size` as a share of the hosts at the start. Reinfections count.

        Those who enter or leave by `Moves`, or die by a branch, before the first of `ts` are taken
        to have done so before the start.
        """
        layout = self.layout
        totals = self.totals
        people = sum(_as_floats(totals[key][..., 0]) for key in layout.hosts or layout.counted)
        # The first output may come after the start.
        for tally, change in zip(layout.tallies, layout.growth):
            people -= change * _as_floats(totals[tally][..., 0])
        return self.final_size() / checks.namespace(people).maximum(people, 1e-30)

    def peak_size(self, key: str | None = None) -> np.ndarray:
        """The largest total of `key`, by default the infectious, among the reported times."""
        return self._summed(self.totals, key, self.layout.infectious).max(axis=-1)

    def peak_time(self, key: str | None = None) -> np.ndarray:
        """The first reported time at which `peak_size` is reached."""
        totals = self._summed(self.totals, key, self.layout.infectious)
        return self._times_at(totals.argmax(axis=-1))

    def _times_at(self, index: EitherArray) -> Values:
        """`ts[index]`. Out of `vmap`, each run has its own row of times and its own indices."""
        xp = checks.namespace(self.ts, index)
        ts = xp.asarray(self.ts)
        by_run = xp.reshape(index, (*ts.shape[:-1], -1))
        return xp.take_along_axis(ts, by_run, axis=-1).reshape(np.shape(index))[()]

    def _common_times(self) -> np.ndarray:
        """`ts` as one list, also out of `vmap`."""
        rows = np.asarray(self.ts).reshape(-1, np.shape(self.ts)[-1])
        if (rows != rows[0]).any():
            raise ValueError("These runs have times of their own, so they make no one table.")
        return rows[0]

    def died_out(self, threshold: float = 0.1) -> np.ndarray:
        """Whether nobody is infected at the last time, with an attack rate under `threshold`.

        The threshold tells an outbreak that failed from one that ran its course. Where people can
        be infected again there is no such course, and the threshold plays no part.
        """
        left = self._summed(self.totals, None, self.layout.infected)[..., -1]
        if self.layout.reinfections:
            return left == 0
        return (left == 0) & (self.attack_rate() < threshold)

    def arrival_time(self, key: str | None = None, threshold: float = 1.0) -> np.ndarray:
        """The first reported time at which each site holds `threshold` infected; NaN if never.

        In a sampler's run, a site that has had one infected since the last output counts too,
        unless a key or a higher threshold is given.
        """
        layout = self.layout
        fields = self._fields_for("arrival_time")
        groups = tuple(range(-len(layout.space.strata), 0))
        reached = self._summed(fields, key, layout.infected).sum(axis=groups) >= threshold
        if key is None and threshold <= 1:
            for tally in layout.traces or layout.infections:
                if np.issubdtype(fields[tally].dtype, np.integer):
                    reached |= fields[tally].sum(axis=groups) > 0
        axis = -1 - len(self.layout.space.base.shape)
        first = self._times_at(reached.argmax(axis))
        return checks.namespace(first).where(reached.any(axis), first, np.nan)

    def _dataset(self, variables: Mapping[str, tuple[tuple[str, ...], Any]]) -> "xarray.Dataset":
        """Some variables, with the times, any dates and the space's labels as coordinates."""
        import xarray

        coords: dict[str, Any] = {"time": self._common_times(), **self.layout.space.labels}
        if self.layout.epoch is not None and "date" not in variables:
            coords["date"] = "time", dates_at(self.layout.epoch, self._common_times())
        at_fault = sorted(set(coords) & set(variables))
        if at_fault:
            name = at_fault[0]
            raise ValueError(f"{name!r} is the name of an axis in xarray; rename that key.")
        data = {
            name: values if isinstance(values, xarray.Variable) else (dims, np.asarray(values))
            for name, (dims, values) in variables.items()
        }
        return xarray.Dataset(data, coords)

    def to_dataframe(self) -> "pandas.DataFrame":
        """A column for each key's total and each varied value, indexed by any replica and time."""
        import pandas

        totals = {key: np.asarray(values) for key, values in self.totals.items()}
        index = pandas.Index(self._common_times(), name="time")
        for replicas in totals[self.layout.keys[0]].shape[:-1]:
            index = pandas.MultiIndex.from_product(
                [range(replicas), index], names=["replica", "time"]
            )
        columns = {key: values.ravel() for key, values in totals.items()}
        for name, values in self.varied.items():
            label = self.layout.derived_name("vary", name) if name in columns else name
            values = np.asarray(values)
            if values[:1].size <= WIDEST_VARIED:
                for entry in np.ndindex(values.shape[1:]):
                    column = values[(slice(None), *entry)].repeat(len(self._common_times()))
                    columns[f"{label}{list(entry) or ''}"] = column
        return pandas.DataFrame(columns, index)

    def _repr_html_(self) -> str:
        table = self._table().to_html(max_rows=12, float_format="{:.5g}".format)
        return f"<p><code>{html.escape(repr(self))}</code></p>{table}"

    def _table(self) -> "pandas.DataFrame":
        """What a notebook shows."""
        return self.to_dataframe()
