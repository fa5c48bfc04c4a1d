"""What a rate may read: the counts, the parameters and the time."""

from collections.abc import Mapping
from typing import NamedTuple

from jaxtyping import Float

from jaxgrid.core.checks import Values
from jaxgrid.core.names import internal
from jaxgrid.formula.arrays import InJax
from jaxgrid.formula.bound import upper
from jaxgrid.formula.evaluate import Plain, Scope, evaluate
from jaxgrid.formula.tree import Expression, Kind, Name

#: One value for each cell, or one for a single cell or for all alike.
AtSites = Float[Values, "*cells"]

#: The key of the time among the `rates` of a `RateInputs`.
TIME = internal("time")
#: The key of the part of a channel's exposure that counts those who cause it.
CAUSES = internal("causes")

#: No rate is this large. An exact sampler puts it in place of an invalid one, and so notices that
#: at no cost: the sum of its rates becomes absurd if the event has a source, and not otherwise.
ABSURD = 1e30


class RateInputs(NamedTuple):
    """The values of the names in a system's trees, at all sites at once or at one.

    Where some of `rates` are intervals, every rate that is worked out from these is an upper bound.
    """

    counts: Mapping[str, AtSites]
    #: The parameters by name, the time under `TIME`, and any parts of trees by their keys.
    rates: Mapping[str, Values]
    #: N, the start's mean population of a site.
    per_site: Values = 1.0
    #: 1 inside the domain and 0 outside.
    inside: AtSites = 1.0
    #: What takes the place of a formula's value that is no rate.
    invalid: float = 0.0
    plain: Plain = InJax()

    def lookup(self, name: Name) -> Values:
        """The value of one name."""
        match name.kind:
            case Kind.COUNT:
                return self.counts[name.name]
            case Kind.TIME:
                return self.rates[TIME]
            case Kind.MEAN_POPULATION:
                return self.per_site
            case Kind.INSIDE:
                return self.inside
            case Kind.NO_RATE:
                return self.invalid
        return self.rates[name.name]

    @property
    def scope(self) -> Scope:
        """For `evaluate`."""
        return Scope(self.lookup, self.inside, self.rates, self.plain)

    def value(self, tree: Expression) -> AtSites:
        """A tree's value, or the top of its range. `tree(inputs)` says the same."""
        return upper(evaluate(tree, self.scope))

    def with_counts(self, counts: Mapping[str, AtSites]) -> "RateInputs":
        """With other counts in some compartments."""
        return self._replace(counts={**self.counts, **counts})

    def with_parts(self, parts: Mapping[str, Values]) -> "RateInputs":
        """With given values for some keyed parts of trees, which are then not worked out."""
        return self._replace(rates={**self.rates, **parts})

    def with_causes(self, causes: AtSites) -> "RateInputs":
        """For one channel's hazard, were so many there to cause it."""
        return self.with_parts({CAUSES: causes})
