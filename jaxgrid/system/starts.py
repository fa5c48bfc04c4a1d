"""Who is where at the start."""

import abc
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxgrid.core import checks
from jaxgrid.core.arrays import EitherArray
from jaxgrid.core.checks import Values
from jaxgrid.core.failures import SITE_LIMIT
from jaxgrid.core.names import is_usable
from jaxgrid.core.pytrees import Module
from jaxgrid.space import labels
from jaxgrid.system.history import History
from jaxgrid.system.initial import Initial, Population
from jaxgrid.system.parameters.base import Parameter, as_field, widened


class Start(Module):
    """The state at `t0`. Compartments left out start empty.

    With groups, a value may be a `By`, an array with their axes last, or a table of sites by
    groups. Any other holds in each group.
    """

    @property
    def history(self) -> History | None:
        """What an earlier run has settled, for a start that goes on from one."""
        return None

    @abc.abstractmethod
    def laid_on(self, model: Population) -> Initial:
        """The expected counts, checked against the model."""


def _stacked(model: Population, fields: Mapping[str, Values]) -> EitherArray:
    """A row of cells for each compartment, with nobody in those left out or outside a mask."""
    for name in fields:
        checks.one_of("a compartment of start", name, model.named_compartments)
    xp = checks.namespace(dict(fields))
    inside = model.cells.inside
    given = {
        name: xp.where(inside, widened(x, inside.shape), 0).ravel() for name, x in fields.items()
    }
    empty = np.zeros(inside.size, int)
    return xp.stack([given.get(name, empty) for name in model.named_compartments])


def _by_compartment(name: str, given: Any, example: str) -> Mapping[str, Any]:
    """A table has a column for each compartment."""
    given = labels.as_pandas(given)
    given = dict(given.items()) if labels.is_frame(given) else given
    checks.instance(name, given, Mapping, f"a mapping such as {example}")
    return {key: checks.unmasked(value) for key, value in given.items()}


def _amounts(name: str, value: object, *, rows: bool = False) -> Values:
    """Counts checked not to be negative. With `rows`, a first axis is of draws."""
    value = labels.kept(name, value, rows=rows)
    if isinstance(value, Parameter):  # it is checked once it is laid out
        return value
    if isinstance(value, labels.Labelled):
        return value.with_values(_amounts(name, value.values))
    values = checks.non_negative(name, value)
    if checks.is_traced(values) or (values % 1).any() or values.max(initial=0) > SITE_LIMIT:
        return values
    return values.astype(np.int32)  # as an argument of jit, a float would round


def _check_whole(model: Population, key: str, values: Values) -> None:
    """Refuse fractions of individuals. Only a continuous variable takes any amount."""
    if key not in model.continuous and not checks.is_traced(values):
        rule = "whole numbers (jg.Densities takes fractions)"
        checks.require(f"counts[{key!r}]", values, values == np.floor(values), rule)


def _mean_population(model: Population, expected: EitherArray) -> EitherArray:
    """N, the mean number at a site of the domain, or 1 if nobody is there."""
    rows = list(map(model.named_compartments.index, model.in_mean_population))
    people = expected[np.array(rows, int)]
    mean = people.astype(float).sum() / model.cells.base.inside.sum()
    return checks.namespace(expected).where(mean > 0, mean, 1.0)


class Counts(Start):
    """These counts exactly: for each compartment an array, or one number for every site.

    A continuous variable's value need not be whole. N is the counts' mean over the sites,
    without those that `among` or `hosts` leaves out.

    Parameters
    ----------
    counts
        By compartment. One that is left out starts empty.

    Examples
    --------
    >>> start = Counts({"S": 990, "I": 10})
    """

    counts: dict[str, Values]

    def __init__(self, counts: Mapping[str, Any]) -> None:
        counts = _by_compartment("counts", counts, '{"S": 990, "I": 10}')
        self.counts = {key: _amounts(f"counts[{key!r}]", value) for key, value in counts.items()}

    def laid_on(self, model: Population) -> Initial:
        space = model.cells
        fields: dict[str, Values] = {}
        for key, values in self.counts.items():
            if isinstance(values, np.ndarray) and not values.ndim:  # which has been checked
                fields[key] = values.astype(float)
                continue
            name = f"counts[{key!r}]"
            values = labels.on_space(name, values, space)
            fields[key] = as_field(name, values, space)
            if isinstance(values, Parameter):
                _amounts(name, fields[key])
            elif np.ndim(values) and not checks.is_traced(values):
                values = widened(np.asarray(values), space.shape)
                checks.require(name, values, space.inside | (values == 0), "0 outside the mask")
        expected = _stacked(model, fields)
        for key, values in fields.items():
            _check_whole(model, key, values)
        return Initial(expected, _mean_population(model, expected), "fixed")


class Draws(Start):
    """Several sets of counts, of which replica k takes set k modulo their number.

    `sample` takes one at random, and the limits start from their mean. A run from `Draws` has
    random numbers of its own for each `t0`, so it may reuse the seed of the run that it continues.

    Parameters
    ----------
    counts
        For each compartment an array of shape `(draws, *space.shape)`, or `(draws,)` for the same
        count at every site.
    per_site
        N. By default the mean population of a site; `Ensemble.state` passes on its own.
    latent
        Each draw's value of a `Switch` or a `RandomWalk`, by name and shaped like the counts.

    Examples
    --------
    >>> Draws({"S": [990, 985, 970], "I": [10, 15, 30]})
    Draws(3 of S, I)
    """

    counts: dict[str, Values]
    per_site: Values | None
    latent: dict[str, Values]
    _history: History | None

    def __init__(
        self,
        counts: Mapping[str, Any],
        per_site: float | None = None,
        *,
        latent: Mapping[str, Any] | None = None,
        _history: History | None = None,
    ) -> None:
        checks.instance("counts", counts, Mapping, 'a mapping such as {"S": [990, 985]}')
        self.counts = {
            key: _amounts(f"counts[{key!r}]", value, rows=True) for key, value in counts.items()
        }
        lengths = {key: jax.tree.leaves(values)[0].shape[:1] for key, values in self.counts.items()}
        if len(set(lengths.values())) != 1 or set(lengths.values()) & {(), (0,)}:
            raise ValueError(
                f"counts must have leading axes of draws of the same length, not {lengths}."
            )
        self.per_site = None if per_site is None else checks.positive("per_site", per_site)
        self.latent = {
            k: checks.non_negative(f"latent[{k!r}]", v) for k, v in (latent or {}).items()
        }
        self._history = _history

    @property
    def history(self) -> History | None:
        return self._history

    def _latent_for(self, model: Population) -> dict[str, EitherArray]:
        """Those that the model has. One that it lacks belongs to a rule that has been lifted."""
        laid = {}
        space = model.cells
        for name, shape in model.latent_sizes.items():
            if (values := self.latent.get(name)) is not None:
                if values.shape != (len(self), *space.shape[: values.ndim - 1]):
                    raise ValueError(
                        f"latent[{name!r}] must have shape (draws,) or (draws, *{space.shape}), "
                        f"not {values.shape}."
                    )
                cells = widened(values, (len(self), *space.shape))
                own = cells.reshape(len(self), *shape, -1)
                laid[name] = own.max(axis=-1)  # the same in all cells but those outside a mask
        return laid

    def __len__(self) -> int:
        return len(jax.tree.leaves(self.counts)[0])

    def laid_on(self, model: Population) -> Initial:
        space = model.cells
        xp = checks.namespace(self.counts)
        rows = dict.fromkeys(model.named_compartments, np.zeros((len(self), space.size), np.int32))
        for key, values in self.counts.items():
            name = f"counts[{key!r}]"
            values = xp.asarray(labels.on_space(name, values, space, rows=True))
            checks.one_of("a compartment of start", key, model.named_compartments)
            if values.shape[1:] not in ((), space.shape):
                raise ValueError(
                    f"{name} must have shape (draws,) or (draws, *{space.shape}), "
                    f"not {values.shape}."
                )
            _check_whole(model, key, values)
            if values.ndim > 1 and xp is np:
                checks.require(name, values, space.inside | (values == 0), "0 outside the mask")
            rows[key] = xp.where(space.inside.ravel(), values.reshape(len(self), -1), 0)
        draws = xp.stack(list(rows.values()), axis=1)
        expected = draws.mean(axis=0)
        per_site = _mean_population(model, expected) if self.per_site is None else self.per_site
        hidden = {name: values for name, values in self.latent.items() if not is_usable(name)}
        return Initial(expected, per_site, "draws", draws, self._latent_for(model), hidden)

    def __repr__(self) -> str:
        return f"Draws({len(self):,} of {', '.join(self.counts)})"


class Densities(Start):
    """Expected counts of `per_site` times a density, for each compartment.

    Parameters
    ----------
    densities
        Numbers, arrays, or functions of the coordinates, which are averaged over each cell.
    per_site
        N, the population of a site where the densities sum to 1.
    draw
        How a sampler makes whole individuals. `"multinomial"` places each independently, afresh
        for each replica. `"round"` gives every replica the same counts and keeps the total.
        `"one_per_site"` puts one individual at each site, with the densities as its chances.

    Examples
    --------
    >>> start = Densities({"S": 0.99, "I": lambda x: 0.02 * x}, per_site=1000)
    """

    arrays: dict[str, Values]
    functions: tuple[tuple[str, Callable[..., Any]], ...] = eqx.field(static=True)
    per_site: Values
    draw: str = eqx.field(static=True)

    def __init__(
        self, densities: Mapping[str, Any], per_site: float = 1.0, draw: str = "multinomial"
    ) -> None:
        densities = _by_compartment("densities", densities, '{"S": 0.99, "I": 0.01}')
        checks.one_of("draw", draw, ("multinomial", "round", "one_per_site"))
        self.functions = tuple((k, v) for k, v in densities.items() if callable(v))
        self.arrays = {}
        for key, value in densities.items():
            value = labels.kept(f"densities[{key!r}]", value)
            if isinstance(value, labels.Labelled | Parameter):
                self.arrays[key] = value
            elif not callable(value):
                # An array is checked with its space, since it may hold anything outside a mask.
                check = checks.as_numbers if np.ndim(value) else checks.non_negative
                self.arrays[key] = check(f"densities[{key!r}]", value)
        self.per_site = checks.positive("per_site", per_site)
        self.draw = draw
        if draw == "one_per_site" and not checks.is_traced(per_site) and per_site != 1:
            raise ValueError(f'per_site must be 1 with draw="one_per_site", not {per_site}.')

    def laid_on(self, model: Population) -> Initial:
        fields = {
            key: as_field(f"densities[{key!r}]", value, model.cells, averaged=True)
            for key, value in (*self.arrays.items(), *self.functions)
        }
        densities = _stacked(model, fields)
        if self.draw == "one_per_site" and model.cells.strata:
            raise ValueError('draw="one_per_site" takes no groups; use draw="multinomial".')
        if self.draw == "one_per_site" and not checks.is_traced(densities):
            is_counted = [name not in model.continuous for name in model.named_compartments]
            sums = densities[is_counted].sum(axis=0).reshape(model.cells.shape)
            rule = 'at most 1 with draw="one_per_site"'
            checks.require("the sum of the densities", sums, sums <= 1 + 1e-5, rule)
        return Initial(densities * self.per_site, self.per_site, self.draw)
