"""What a model follows at each site, and the formulas that belong to each such name."""

import dataclasses
import numbers
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from jaxgrid.core import checks
from jaxgrid.core.names import internal
from jaxgrid.model.hops import Hop

#: The `arrive` of a hop that favours no site.
EVEN = "1.0"


def _as_text(what: str, formula: object) -> str:
    """A formula, which may be given as a number of either sign."""
    if isinstance(formula, numbers.Real) and not isinstance(formula, bool):
        return repr(float(checks.finite(what, formula)))
    checks.instance(what, formula, str, "a number or a formula, as text")
    return str(formula)


@dataclasses.dataclass(frozen=True)
class Variables:
    """A model's compartments and its continuous variables."""

    #: The compartments, which hold individuals.
    counted: tuple[str, ...]
    #: Each continuous variable, and the formula of its change.
    changes: tuple[tuple[str, str], ...] = ()
    #: Each of either whose μ is a formula, and that formula.
    migrations: tuple[tuple[str, str], ...] = ()

    @classmethod
    def of(
        cls, compartments: Sequence[str], continuous: Mapping[str, object] | None, mu: object
    ) -> tuple["Variables", Any]:
        """From the arguments of `Model`. Also gives what is left of `mu` without its formulas.

        A continuous variable may be listed among the compartments too.
        """
        example = 'a mapping such as {"W": "shed * I - decay * W"}'
        checks.instance("continuous", continuous, Mapping | None, example)
        changes = {}
        for name, formula in (continuous or {}).items():
            changes[name] = _as_text(f"continuous[{name!r}]", formula)
        counted = tuple(name for name in compartments if name not in changes)

        migrations = {}
        if isinstance(mu, str):
            migrations, mu = dict.fromkeys(counted, mu), {}
        elif isinstance(mu, Mapping):
            for name, rate in mu.items():
                if isinstance(rate, str) or name in changes:
                    checks.one_of("a key of mu", name, (*counted, *changes))
                    migrations[name] = _as_text(f"mu[{name!r}]", rate)
            mu = {name: rate for name, rate in mu.items() if name not in migrations}
        return cls(counted, tuple(changes.items()), tuple(migrations.items())), mu

    @property
    def continuous(self) -> dict[str, str]:
        """The formula of each continuous variable's change."""
        return dict(self.changes)

    @property
    def mu_formulas(self) -> dict[str, str]:
        """The formula of each μ that is one."""
        return dict(self.migrations)

    @property
    def names(self) -> tuple[str, ...]:
        """The compartments, and then the continuous variables."""
        return (*self.counted, *self.continuous)

    @property
    def hops(self) -> dict[str, Hop]:
        """What each formula for μ is short for, under a name that results do not show."""
        return {internal(f"mu of {name}"): Hop(name, mu) for name, mu in self.migrations}


def has_a_formula(migration: Mapping[str, object], continuous: Collection[str]) -> bool:
    """Whether some new values of "mu" or of "mu.S" and its like call for a `Hop`."""
    rates = {name.removeprefix("mu."): rate for name, rate in migration.items()}
    by_compartment = migration.get("mu")
    if isinstance(by_compartment, Mapping):
        rates.update(by_compartment)
    return any(isinstance(rate, str) or name in continuous for name, rate in rates.items())


def changed_mu(mu: object, migration: Mapping[str, object], counted: Sequence[str]) -> Any:
    """A model's `mu`, with new values of "mu" or of "mu.S" and its like."""
    mu = migration.get("mu", mu)
    own = {name.removeprefix("mu."): rate for name, rate in migration.items() if name != "mu"}
    if not own:
        return mu
    return (dict(mu) if isinstance(mu, Mapping) else dict.fromkeys(counted, mu)) | own
