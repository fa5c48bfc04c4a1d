"""The usual compartmental models. Their arguments are as in `Model`."""

from collections.abc import Mapping

from jaxgrid.core import checks
from jaxgrid.model.contact import Contact, LocalContact
from jaxgrid.model.events import Event, Infection, Transition
from jaxgrid.model.infectivity import Infectivity
from jaxgrid.model.model import Model, Rate
from jaxgrid.space.base import Space

Mu = Rate | Mapping[str, Rate]


def _chain(space: Space, compartments: str, mu: Mu, contact: Contact, **params: Rate) -> Model:
    events: dict[str, Event] = {
        "infection": Infection("S", compartments[1], by="I", rate="beta", contact=contact)
    }
    if "sigma" in params:
        events["onset"] = Transition("E", "I", rate="sigma")
    if "alpha" in params:
        events["recovery"] = Transition("I", "R" if "R" in compartments else "S", rate="alpha")
    if "omega" in params:
        events["waning"] = Transition("R", "S", rate="omega")
    return Model(space, tuple(compartments), events, params, mu)


def si(space: Space, beta: Rate, mu: Mu = 0.0, contact: Contact = LocalContact()) -> Model:
    """Infection at rate `beta`, for life."""
    return _chain(space, "SI", mu, contact, beta=beta)


def sis(
    space: Space, beta: Rate, alpha: Rate, mu: Mu = 0.0, contact: Contact = LocalContact()
) -> Model:
    """Infection at rate `beta`, and recovery without immunity at rate `alpha`."""
    return _chain(space, "SI", mu, contact, beta=beta, alpha=alpha)


def sir(
    space: Space, beta: Rate, alpha: Rate, mu: Mu = 0.0, contact: Contact = LocalContact()
) -> Model:
    """Infection at rate `beta`, and recovery with lasting immunity at rate `alpha`.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> sir(jg.WellMixed(), beta=0.5, alpha=0.25)
    Model(S-I-R on WellMixed(), beta=0.5, alpha=0.25, mu=0)
    """
    return _chain(space, "SIR", mu, contact, beta=beta, alpha=alpha)


def sirs(
    space: Space,
    beta: Rate,
    alpha: Rate,
    omega: Rate,
    mu: Mu = 0.0,
    contact: Contact = LocalContact(),
) -> Model:
    """As `sir`, with immunity that wanes at rate `omega`."""
    return _chain(space, "SIR", mu, contact, beta=beta, alpha=alpha, omega=omega)


def seir(
    space: Space,
    beta: Rate,
    alpha: Rate,
    sigma: Rate,
    mu: Mu = 0.0,
    contact: Contact = LocalContact(),
) -> Model:
    """As `sir`, with a latent stage E that ends at rate `sigma`."""
    return _chain(space, "SEIR", mu, contact, beta=beta, alpha=alpha, sigma=sigma)


def seirs(
    space: Space,
    beta: Rate,
    alpha: Rate,
    sigma: Rate,
    omega: Rate,
    mu: Mu = 0.0,
    contact: Contact = LocalContact(),
) -> Model:
    """As `seir`, with immunity that wanes at rate `omega`."""
    return _chain(space, "SEIR", mu, contact, beta=beta, alpha=alpha, sigma=sigma, omega=omega)


def varying_infectivity(
    space: Space,
    beta: Rate,
    infectivity: Infectivity,
    initial_infectivity: Infectivity | None = None,
    mu: Mu = 0.0,
    contact: Contact = LocalContact(),
) -> Model:
    """Each infected individual draws a curve of infectivity against the age of its infection.

    I counts everyone ever infected. Results also carry `"infectivity"`, the sum F of the curves
    at each site, which takes the place of I in the force of infection. Those infected at the
    start are of age 0 and draw from `initial_infectivity`, by default the same law.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> varying_infectivity(jg.WellMixed(), 0.5, jg.Infectivity.hump(peak=2, end=8)).keys
    ('S', 'I', 'infection', 'infectivity')
    """
    laws = infectivity, infectivity if initial_infectivity is None else initial_infectivity
    for name, law in zip(("infectivity", "initial_infectivity"), laws):
        checks.instance(name, law, Infectivity, "a jg.Infectivity")
    events = {"infection": Infection("S", "I", by="I", rate="beta", contact=contact)}
    return Model(space, ("S", "I"), events, {"beta": beta}, mu, _infectivity=laws)
