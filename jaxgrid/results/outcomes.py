"""The questions that people ask of a result, whether one run or an ensemble."""

import dataclasses
import html
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxgrid.core import checks
from jaxgrid.model.disease import UNTOLD
from jaxgrid.model.model import Model
from jaxgrid.space.base import Space

if TYPE_CHECKING:
    import pandas
    import xarray


class OnDemand(Mapping[str, Any]):
    """A mapping that fetches each value when asked."""

    def __init__(self, keys: Iterable[str], fetch: Callable[[str], Any]) -> None:
        self._keys, self._fetch = tuple(keys), fetch

    def __getitem__(self, key: str) -> Any:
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


@dataclasses.dataclass(frozen=True)
class Layout:
    """What a result needs to know of its model."""

    space: Space
    keys: tuple[str, ...]
    compartments: tuple[str, ...]
    #: The transitions that are infections.
    infections: tuple[str, ...]
    #: The keys that count those who may yet infect others, and those who do so now.
    infected: tuple[str, ...]
    infectious: tuple[str, ...]
    #: Net arrivals for each event of a transition: 1 for a birth, -1 for a death.
    growth: tuple[int, ...]
    #: The keys that are latent values. Their "total" is their mean over the sites.
    latent: tuple[str, ...] = ()

    @classmethod
    def of(cls, model: Model) -> "Layout":
        infections = model.infections
        causes = {name for key in infections for name in model.transitions[key].causes}
        read = {c for k in infections for c in model.formulas.counts_in(model.transitions[k].rate)}
        causes = causes or read & set(model.infected) or set(model.infected)
        infected, infectious = model.infected, tuple(c for c in model.compartments if c in causes)
        if model.infectivity:
            infected = infectious = ("infectivity",)
        flows: tuple[Any, ...] = (*model.events, *model.moves)
        growth = tuple((flow.source is None) - (flow.target is None) for flow in flows)
        return cls(
            model.cells,
            model.keys,
            model.compartments,
            infections,
            infected,
            infectious,
            growth,
            tuple(model.latent_sizes),
        )

    @property
    def tallies(self) -> tuple[str, ...]:
        """The keys that count moves since the start."""
        return self.keys[len(self.compartments) :][: len(self.growth)]


class Outcomes:
    """Each answer is one value for a `Solution`, and one for each replica for an `Ensemble`."""

    if TYPE_CHECKING:
        ts: Any
        layout: Layout

        @property
        def totals(self) -> Mapping[str, Any]: ...

        def _fields_for(self, question: str) -> Mapping[str, Any]: ...

        def _by_groups(self, key: str) -> Any: ...

    def by(self, axis: str) -> Mapping[str, Any]:
        """For each key its totals by the groups of one axis, of shape `(..., times, groups)`."""
        strata = list(self.layout.space.strata)
        if not strata:
            raise ValueError(f"The model has no groups, so nothing is by {axis!r}; see stratify.")
        checks.one_of("axis", axis, strata)
        others = tuple(k - len(strata) for k, name in enumerate(strata) if name != axis)

        def summed(key: str) -> Any:
            values = self._by_groups(key)
            return (values.mean if key in self.layout.latent else values.sum)(axis=others)

        return OnDemand(self.layout.keys, summed)

    def _summed(self, arrays: Mapping[str, Any], key: str | None, default: tuple[str, ...]) -> Any:
        if key is None and not default:
            raise ValueError(
                f"The model has no infection that it can tell. {UNTOLD} Or pass a key, one of "
                f"{self.layout.keys}."
            )
        if key is not None:
            checks.one_of("key", key, self.layout.keys)
        return sum(np.asarray(arrays[k], float) for k in (default if key is None else (key,)))

    def final_size(self, key: str | None = None) -> np.ndarray:
        """The number of infections by the last time; those infected at the start do not count."""
        return self._summed(self.totals, key, self.layout.infections)[..., -1]

    def attack_rate(self) -> np.ndarray:
        """`final_size` as a share of the population at the start. Reinfections count."""
        layout, totals = self.layout, self.totals
        signs = (1,) * len(layout.compartments) + tuple(-change for change in layout.growth)
        people = sum(s * np.asarray(totals[k][..., 0], float) for s, k in zip(signs, layout.keys))
        return self.final_size() / np.maximum(people, 1e-30)

    def peak_size(self, key: str | None = None) -> np.ndarray:
        """The largest total of `key`, by default the infectious, among the reported times."""
        return self._summed(self.totals, key, self.layout.infectious).max(axis=-1)

    def peak_time(self, key: str | None = None) -> np.ndarray:
        """The first reported time at which `peak_size` is reached."""
        totals = self._summed(self.totals, key, self.layout.infectious)
        return np.asarray(self.ts)[totals.argmax(axis=-1)]

    def died_out(self, threshold: float = 0.1) -> np.ndarray:
        """Whether nobody is infected at the last time, with an attack rate under `threshold`."""
        left = self._summed(self.totals, None, self.layout.infected)[..., -1]
        return (left == 0) & (self.attack_rate() < threshold)

    def arrival_time(self, key: str | None = None, threshold: float = 1.0) -> np.ndarray:
        """The first reported time at which each site holds `threshold` infected; NaN if never."""
        fields = self._summed(self._fields_for("arrival_time"), key, self.layout.infected)
        fields = fields.sum(axis=tuple(range(-len(self.layout.space.strata), 0)))
        reached, axis = fields >= threshold, -1 - len(self.layout.space.base.shape)
        return np.where(reached.any(axis), np.asarray(self.ts)[reached.argmax(axis)], np.nan)

    def _dataset(self, variables: Mapping[str, tuple[tuple[str, ...], Any]]) -> "xarray.Dataset":
        import xarray

        coords = {"time": np.asarray(self.ts), **self.layout.space.labels}
        for name in set(coords) & set(variables):
            raise ValueError(f"{name!r} is the name of an axis in xarray; rename that key.")
        data = {
            name: values if isinstance(values, xarray.Variable) else (dims, np.asarray(values))
            for name, (dims, values) in variables.items()
        }
        return xarray.Dataset(data, coords)

    def to_dataframe(self) -> "pandas.DataFrame":
        """The totals, one column for each key, indexed by time and by replica if any."""
        import pandas

        totals = {key: np.asarray(values) for key, values in self.totals.items()}
        index = pandas.Index(np.asarray(self.ts), name="time")
        for replicas in totals[self.layout.keys[0]].shape[:-1]:
            index = pandas.MultiIndex.from_product(
                [range(replicas), index], names=["replica", "time"]
            )
        return pandas.DataFrame({key: values.ravel() for key, values in totals.items()}, index)

    def _repr_html_(self) -> str:
        table = self._table().to_html(max_rows=12, float_format="{:.5g}".format)
        return f"<p><code>{html.escape(repr(self))}</code></p>{table}"

    def _table(self) -> "pandas.DataFrame":
        return self.to_dataframe()
