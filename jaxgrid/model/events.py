"""The kinds of event that a user writes."""

import dataclasses
import numbers
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from jaxgrid.core import checks
from jaxgrid.model.contact import Contact, LocalContact

#: Each stage of a wait is a compartment to the engines.
MOST_STAGES = 100


def as_formula(argument: str, value: object) -> Any:
    """A number as the text of a formula, and anything else as it is."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return repr(float(checks.non_negative(argument, value)))
    return value


class ByCompartment(Mapping[Any, str]):
    """A formula for each of some compartments. It cannot change, so an event can be hashed."""

    def __init__(self, argument: str, given: Mapping[Any, object]) -> None:
        self._formulas = {}
        for name, value in given.items():
            what = f"{argument}[{name!r}]"
            self._formulas[name] = as_formula(what, value)
            checks.instance(what, self._formulas[name], str, "a number or a formula")
        if not self._formulas:
            raise ValueError(f"{argument} must name at least one compartment.")

    def __getitem__(self, name: str | None) -> str:
        return self._formulas[name]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._formulas)

    def __len__(self) -> int:
        return len(self._formulas)

    def __hash__(self) -> int:
        return hash(frozenset(self._formulas.items()))

    def __repr__(self) -> str:
        return repr(self._formulas)


class Event:
    """A jump of one individual, which is tallied under the name that a model gives it."""

    #: The compartments that lose one and gain one. None is outside the population.
    source: str | None
    #: It may be a mapping, from each compartment to the chance that the event leads there.
    target: Any
    #: The formulas of its rate and of its noise.
    rate: str
    noise: str | None
    #: The compartments whose members cause the event in others.
    causes: tuple[str, ...] = ()
    contact: Contact | None = None
    among: Sequence[str] | None = None
    #: The stages of the wait that it ends, if it has any.
    stages: int | None = None

    def __post_init__(self) -> None:
        for field in ("rate", "noise"):
            object.__setattr__(self, field, as_formula(field, getattr(self, field)))
        if isinstance(self.target, Mapping):
            object.__setattr__(self, "target", ByCompartment("target", self.target))

    @property
    def chances(self) -> Mapping[str | None, str]:
        """For an event that branches, the formula of each target's chance."""
        return self.target if isinstance(self.target, Mapping) else {}

    @property
    def targets(self) -> tuple[str | None, ...]:
        """Where it can lead."""
        return tuple(self.chances) or (self.target,)

    @property
    def weights(self) -> Mapping[str, str]:
        """The formula of the weight of each of its causes, unless they all weigh alike."""
        return {}

    @property
    def formulas(self) -> dict[str, str]:
        """The text of each of its formulas, by what a message calls it."""
        formulas = {"rate": self.rate}
        if self.noise is not None:
            formulas["noise"] = self.noise
        formulas |= {f"chance of {name!r}": source for name, source in self.chances.items()}
        return formulas | {f"weight of {name!r}": source for name, source in self.weights.items()}


def compartment_names(argument: str, names: str | Sequence[str]) -> tuple[str, ...]:
    """One name or several, as a tuple with none twice."""
    checks.instance(argument, names, str | Sequence, "a compartment's name or a list of them")
    listed = (names,) if isinstance(names, str) else tuple(names)
    if len(set(listed)) < len(listed):
        raise ValueError(f"{argument} names a compartment twice: {listed}.")
    return listed


@dataclasses.dataclass(frozen=True)
class Transition(Event):
    """Each individual in `source` moves to `target` at the `rate`.

    Parameters
    ----------
    source, target
        Compartments. A `target` of None is a death. With a mapping such as
        `{"I": "p", "A": "1 - p"}` the event leads to each with that chance, and its tally counts
        them all.
    rate
        A number, a parameter's name or a formula.
    noise
        A formula for σ: over a step h the rate is multiplied by G / h, where G is gamma of mean h
        and variance σ²h.
    stages
        Makes the wait Erlang, a gamma of this whole shape, with the same mean. The exits of one
        source that have stages share one clock, and split in proportion to their rates. An exit
        without stages acts in every stage. Arrivals and the start enter the first stage.

    Examples
    --------
    >>> death = Transition("I", None, rate="where(I > beds, 3, 1) * delta")
    >>> recovery = Transition("I", "R", rate="1 / 6", stages=3)
    """

    source: str
    target: str | Mapping[str | None, Any] | None
    rate: str
    noise: str | None = None
    stages: int | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.stages is None:
            return
        stages = checks.whole("stages", self.stages)
        if stages > MOST_STAGES:
            raise ValueError(f"stages must be at most {MOST_STAGES}, not {stages:,}.")
        object.__setattr__(self, "stages", stages)


@dataclasses.dataclass(frozen=True)
class Infection(Event):
    """Individuals in `source` move to `target` by contact with those in `by`.

    Parameters
    ----------
    source, target
        The compartment of the susceptible, and the one that they join. That may be a mapping of
        chances, as in `Transition`.
    by
        The infectious compartment, or several. With a mapping such as `{"I": 1, "A": "w"}` each
        infects with that weight, a number or a formula of the parameters at the infective's site.
    rate
        A formula for the contact rate β.
    contact
        Who meets whom.
    among
        The compartments that make up B, the population in the force of infection. By default all.
    noise
        A formula for σ, as in `Transition`.

    Examples
    --------
    >>> bite = Infection("Sh", "Ih", by="Iv", rate="a * b", among=("Sh", "Ih"))
    """

    source: str
    target: str | Mapping[str, Any]
    by: str | Sequence[str] | Mapping[str, Any]
    rate: str
    contact: Contact = LocalContact()
    among: str | Sequence[str] | None = None
    noise: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.by, Mapping):
            object.__setattr__(self, "by", ByCompartment("by", self.by))
        else:
            object.__setattr__(self, "by", compartment_names("by", self.by))
        object.__setattr__(self, "causes", tuple(self.by))
        if self.among is not None:
            object.__setattr__(self, "among", compartment_names("among", self.among))
        if not self.by or self.among == ():
            raise ValueError(f"{'among' if self.by else 'by'} must name at least one compartment.")
        checks.instance("contact", self.contact, Contact, "a rule such as jg.KernelContact(kernel)")

    @property
    def weights(self) -> Mapping[str, str]:
        return self.by if isinstance(self.by, Mapping) else {}


@dataclasses.dataclass(frozen=True)
class Birth(Event):
    """New individuals join `target`, at the `rate`, a formula, for each individual in `per`.

    With `per=()` they arrive at that rate at each site and in each group, whoever lives there, just
    as a start's one number holds in each group. Along an axis that ages, the newborn join the first
    group alone.

    Parameters
    ----------
    target
        The compartment that they join, or a mapping of chances as in `Transition`.
    rate
        A number, a parameter's name or a formula.
    per
        The parents' compartment, or several.
    noise
        A formula for σ, as in `Transition`.
    by_group
        The model sets this: the axes along which each group has births of its own.

    Examples
    --------
    >>> births = Birth("S", rate="0.02 / 365", per=["S", "I", "R"])
    >>> imports = Birth("I", rate="iota")
    """

    target: str | Mapping[str, Any]
    rate: str
    per: str | Sequence[str] = ()
    noise: str | None = None
    #: The axes along which each group has births of its own. The model settles it.
    by_group: tuple[str, ...] = dataclasses.field(default=(), kw_only=True, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "source", None)
        object.__setattr__(self, "per", compartment_names("per", self.per))
        object.__setattr__(self, "causes", self.per)
