"""What plots call a model's keys."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from jaxgrid.core import checks

Texts = tuple[tuple[str, str], ...]


def _updated(name: str, old: Texts, new: Mapping[str, str] | None, keys: Collection[str]) -> Texts:
    """The `old` texts by key with the `new` ones over them, less any of a key that is gone."""
    checks.instance(name, new, Mapping | None, "a mapping from keys to text")
    for key, text in (new or {}).items():
        checks.one_of(f"a key of {name}", key, keys)
        checks.instance(f"{name}[{key!r}]", text, str, "text")
    return tuple((key, text) for key, text in {**dict(old), **(new or {})}.items() if key in keys)


class Captions(NamedTuple):
    """The labels and the units of those keys that have one."""

    labels: Texts = ()
    units: Texts = ()

    def updated(
        self,
        keys: Collection[str],
        labels: Mapping[str, str] | None,
        units: Mapping[str, str] | None,
    ) -> "Captions":
        """With further labels and units, for a model that has these keys."""
        return Captions(
            _updated("labels", self.labels, labels, keys),
            _updated("units", self.units, units, keys),
        )

    def label(self, key: str) -> str:
        """What a plot calls a key: its label, or else the key itself."""
        return dict(self.labels).get(key, key)

    def unit(self, key: str) -> str | None:
        """What a key is counted in, if the user has said."""
        return dict(self.units).get(key)

    def with_unit(self, key: str) -> str:
        """The label, with any unit after it in brackets."""
        unit = self.unit(key)
        return self.label(key) if unit is None else f"{self.label(key)} ({unit})"


NO_CAPTIONS = Captions()
