"""The usual compartmental models. Their arguments are as in `Model`."""

from collections.abc import Mapping

from jaxgrid.core import checks
from jaxgrid.model.contact import Contact, LocalContact
from jaxgrid.model.events import Event, Infection, Transition
from jaxgrid.model.model import Model, Rate
from jaxgrid.space.base import Space
from jaxgrid.system.infectivity import ROLES, Infectivity

Mu = Rate | Mapping[str, Rate]


def _chain(space: Space, compartments: str, mu: Mu, contact: Contact, **params: Rate) -> Model:
    """Infection, and then whichever of onset, recovery and waning has a rate in `params`."""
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
    """Infection at rate `beta`, for life.

    Parameters
    ----------
    space
        A `Grid`, `WellMixed`, `Network` or `Torus`.
    beta
        The contact rate β: infections in unit time from one infective among the susceptible.
    mu
        The rate of migration μ: one for all, or a mapping by compartment.
    contact
        Who meets whom. By default only those at one site.

    Returns
    -------
    Model
        With the compartments S and I.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> si(jg.WellMixed(), beta=0.5).compartments
    ('S', 'I')
    """
    return _chain(space, "SI", mu, contact, beta=beta)


def sis(
    space: Space, beta: Rate, alpha: Rate, mu: Mu = 0.0, contact: Contact = LocalContact()
) -> Model:
    """Infection at rate `beta`, and recovery without immunity at rate `alpha`.

    Parameters
    ----------
    space
        A `Grid`, `WellMixed`, `Network` or `Torus`.
    beta
        The contact rate β: infections in unit time from one infective among the susceptible.
    alpha
        The rate of recovery α, one over the mean infectious period.
    mu
        The rate of migration μ: one for all, or a mapping by compartment.
    contact
        Who meets whom. By default only those at one site.

    Returns
    -------
    Model
        With the compartments S and I.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> sis(jg.WellMixed(), beta=0.5, alpha=0.25).compartments
    ('S', 'I')
    """
    return _chain(space, "SI", mu, contact, beta=beta, alpha=alpha)


def sir(
    space: Space, beta: Rate, alpha: Rate, mu: Mu = 0.0, contact: Contact = LocalContact()
) -> Model:
    """Infection at rate `beta`, and recovery with lasting immunity at rate `alpha`.

    Parameters
    ----------
    space
        A `Grid`, `WellMixed`, `Network` or `Torus`.
    beta
        The contact rate β: infections in unit time from one infective among the susceptible.
    alpha
        The rate of recovery α, one over the mean infectious period.
    mu
        The rate of migration μ: one for all, or a mapping by compartment.
    contact
        Who meets whom. By default only those at one site.

    Returns
    -------
    Model
        With the compartments S, I and R, and the events infection and recovery.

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
    """As `sir`, with immunity that wanes at rate `omega`.

    Parameters
    ----------
    space
        A `Grid`, `WellMixed`, `Network` or `Torus`.
    beta
        The contact rate β: infections in unit time from one infective among the susceptible.
    alpha
        The rate of recovery α, one over the mean infectious period.
    omega
        The rate ω at which immunity wanes.
    mu
        The rate of migration μ: one for all, or a mapping by compartment.
    contact
        Who meets whom. By default only those at one site.

    Returns
    -------
    Model
        With the compartments S, I and R.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> sirs(jg.WellMixed(), beta=0.5, alpha=0.25, omega=0.01).compartments
    ('S', 'I', 'R')
    """
    return _chain(space, "SIR", mu, contact, beta=beta, alpha=alpha, omega=omega)


def seir(
    space: Space,
    beta: Rate,
    alpha: Rate,
    sigma: Rate,
    mu: Mu = 0.0,
    contact: Contact = LocalContact(),
) -> Model:
    """As `sir`, with a latent stage E that ends at rate `sigma`.

    Parameters
    ----------
    space
        A `Grid`, `WellMixed`, `Network` or `Torus`.
    beta
        The contact rate β: infections in unit time from one infective among the susceptible.
    alpha
        The rate of recovery α, one over the mean infectious period.
    sigma
        The rate σ at which the exposed become infectious.
    mu
        The rate of migration μ: one for all, or a mapping by compartment.
    contact
        Who meets whom. By default only those at one site.

    Returns
    -------
    Model
        With the compartments S, E, I and R.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> seir(jg.WellMixed(), beta=0.5, alpha=0.25, sigma=0.5).compartments
    ('S', 'E', 'I', 'R')
    """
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
    """As `seir`, with immunity that wanes at rate `omega`.

    Parameters
    ----------
    space
        A `Grid`, `WellMixed`, `Network` or `Torus`.
    beta
        The contact rate β: infections in unit time from one infective among the susceptible.
    alpha
        The rate of recovery α, one over the mean infectious period.
    sigma
        The rate σ at which the exposed become infectious.
    omega
        The rate ω at which immunity wanes.
    mu
        The rate of migration μ: one for all, or a mapping by compartment.
    contact
        Who meets whom. By default only those at one site.

    Returns
    -------
    Model
        With the compartments S, E, I and R.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> seirs(jg.WellMixed(), beta=0.5, alpha=0.25, sigma=0.5, omega=0.01).compartments
    ('S', 'E', 'I', 'R')
    """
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
    at each site, which takes the place of I in the force of infection.

    Parameters
    ----------
    space
        A `Grid`, `WellMixed`, `Network` or `Torus`.
    beta
        The contact rate β, which multiplies the infectivity.
    infectivity
        The law of the curves. Its constants become parameters, such as `"infectivity.period"`.
    initial_infectivity
        That of those infected at the start, who are of age 0, if it is another. Its constants are
        such as `"initial_infectivity.period"`.
    mu
        The rate of migration μ: one for all, or a mapping by compartment.
    contact
        Who meets whom. By default only those at one site.

    Returns
    -------
    Model
        With the compartments S and I.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> varying_infectivity(jg.WellMixed(), 0.5, jg.Infectivity.hump(peak=2, end=8)).keys
    ('S', 'I', 'infection', 'infectivity')
    """
    laws = [infectivity]
    if initial_infectivity is not None and initial_infectivity is not infectivity:
        laws.append(initial_infectivity)
    for role, law in zip(ROLES, laws):
        checks.instance(role, law, Infectivity, "a jg.Infectivity")
    events = {"infection": Infection("S", "I", by="I", rate="beta", contact=contact)}
    return Model(space, ("S", "I"), events, {"beta": beta}, mu, _infectivity=laws)
