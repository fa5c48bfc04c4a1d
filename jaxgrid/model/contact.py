"""Who meets whom: the rules that turn infectious counts into a force of infection."""

import abc
import copy
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float

from jaxgrid.core import checks
from jaxgrid.core.arithmetic import ratio as ratio
from jaxgrid.core.arrays import EitherArray, Numbers
from jaxgrid.core.checks import Values
from jaxgrid.core.functions import fingerprint
from jaxgrid.formula.plain import KernelFormula
from jaxgrid.formula.terms import ArrayOrTerm
from jaxgrid.space import labels
from jaxgrid.space.base import Space
from jaxgrid.space.network import as_matrix, pairs_of
from jaxgrid.space.static import Static


class Kernel:
    """A function of distance whose keyword arguments become parameters of the model.

    Such a parameter can be changed with `with_params`, varied, differentiated and fitted.

    Parameters
    ----------
    fn
        `fn(distance, **params)`, written with `jax.numpy`; or a formula of the distance `r`.
    reach
        The distance beyond which the kernel is cut to zero. A short reach is faster.
    **params
        The keywords of `fn`, each with its first value, above zero.

    Examples
    --------
    >>> bell = Kernel(lambda r, width: jnp.exp(-0.5 * (r / width) ** 2), width=0.05, reach=0.3)
    """

    def __init__(
        self, fn: Callable[..., Any] | str, *, reach: float | None = None, **params: Any
    ) -> None:
        checks.instance("Kernel's fn", fn, Callable | str, "a function of distance")
        self.fn = KernelFormula(fn) if isinstance(fn, str) else fn
        self.reach = np.inf if reach is None else float(checks.positive("reach", reach))
        self.params = {name: checks.positive(name, value) for name, value in params.items()}


class Weights:
    """A kernel laid on a space: a pattern of pairs, and a weight for each."""

    def __init__(self, kernel: Any, space: Space) -> None:
        self.inside = space.inside.ravel()
        self.fixed: np.ndarray | None = None
        self.names: tuple[str, ...] = ()
        self.function: Callable[..., Any] | None = None
        self.reach = np.inf
        if scipy.sparse.issparse(kernel):
            if kernel.shape != (space.size, space.size):
                raise ValueError(
                    f"kernel must have shape ({space.size}, {space.size}), one row and one column "
                    f"for each site, not {kernel.shape}."
                )
            by_source = kernel.T.tocsr().sorted_indices()
            self.coupling: Any = pairs_of(by_source)
            self.fixed = by_source.data
            self.matrix = scipy.sparse.csr_array(kernel)
            self.rows = np.asarray(kernel.sum(axis=1)).ravel()
            return
        self.function = kernel.fn
        self.reach = kernel.reach
        self.names = tuple(kernel.params)
        if self.names:
            self.coupling = space.coupling(lambda distance: distance <= self.reach)
            if not checks.is_traced(kernel.params):
                self._on_host(self.coupling.distances, kernel.params)
            return
        self.coupling = space.coupling(lambda distance: self._on_host(distance, {}) > 0)
        fixed = self._on_host(self.coupling.distances, {}).mean(axis=-1)
        if not fixed.any():
            raise ValueError("kernel is zero at every distance between sites; make it wider.")
        self.fixed = fixed / fixed.max()

    def _on_host(self, distance: np.ndarray, params: Mapping[str, Any]) -> np.ndarray:
        """The kernel's values at some distances, checked to be finite and not negative."""
        with jax.ensure_compile_time_eval():
            values = checks.as_numbers("kernel", self.at(distance, params))
        if checks.is_traced(values):
            raise TypeError(
                "kernel depends on a traced value; make that a parameter, "
                "as in jg.Kernel(lambda r, width: ..., width=0.1)."
            )
        at_fault = np.flatnonzero(~(np.isfinite(values) & (values >= 0)))
        if len(at_fault):
            k = at_fault[0]
            checks.non_negative(f"kernel({distance.flat[k]:g})", values.flat[k])
        return values

    def at(self, distance: EitherArray, rates: Mapping[str, Values]) -> Values:
        """The kernel at any distance."""
        assert self.function is not None
        values = self.function(distance, **{name: rates[name] for name in self.names})
        return checks.namespace(values, distance).where(distance <= self.reach, values, 0.0)

    def values(self, rates: Mapping[str, Values]) -> Values:
        """One weight for each entry of the coupling."""
        if self.fixed is not None:
            return self.fixed.copy()  # JAX remembers an array's precision, also across modes
        return self.at(jnp.asarray(self.coupling.distances.astype(checks.real_type())), rates).mean(
            axis=-1
        )

    def scale(self, rates: Mapping[str, Values]) -> Values:
        """What makes each site's weights sum to 1. A matrix is used as given."""
        if self.function is None:
            return 1.0
        if self.fixed is None:
            inside = jnp.asarray(self.inside, float)
            return ratio(inside, self.coupling.apply(self.values(rates), inside))
        return np.array(self._fixed_scale, checks.real_type())

    @functools.cached_property
    def _fixed_scale(self) -> Numbers:
        """What makes each row of a kernel without keywords sum to 1."""
        sums = self.coupling.sums(self.fixed, self.inside)
        scale = np.divide(self.inside, sums, out=np.zeros(len(sums)), where=sums > 1e-12)
        return float(scale[0]) if np.allclose(scale, scale[0], rtol=1e-12, atol=0) else scale


class Contact(Static):
    """A contact rule. `laid_on` ties it to a space, which `Model` does.

    A rule of your own subclasses this and writes `force`. It may keep fields of its own.
    """

    #: The exponent of the site's population in the force of infection.
    gamma = 1.0
    #: None where contact stays within the site.
    weights: Weights | None = None
    #: Whether each infective shares a fixed rate of contacts among those around it.
    shared = False
    #: Whether two people may meet at a third site, so that no one weight links a pair of sites.
    meets_in_between = False
    kernel: Any = None
    #: The labels of a kernel that was a table.
    axes: tuple[Any, Any] = (None, None)
    #: The kernel's function, where compiled code calls it and so depends on more than `contents`.
    live: Callable[..., Any] | None = None
    #: Parameters that it brings, with an entry for each of its weights.
    tables: Mapping[str, Any] = {}
    #: The parameter that holds the commuters' time away, if one does.
    away: str | None = None

    def laid_on(self, space: Space) -> "Contact":
        """A copy for one space, whose kernel has a weight for each pair of its sites."""
        laid = copy.copy(self)
        laid.__dict__.pop("digest", None)
        if self.kernel is not None:
            kernel = labels.square_in_order("kernel", self.kernel, self.axes, space.names)
            laid.weights = Weights(kernel, space)
            laid.live = laid.weights.function if laid.weights.names or space.continuous else None
        return laid

    def contents(self) -> tuple[Any, ...]:
        if self.weights is None:
            return (self.gamma,)
        w = self.weights
        return self.gamma, w.coupling.digest, w.fixed, w.names, w.reach, w.function is None

    def __eq__(self, other: Any) -> bool:
        return (
            super().__eq__(other)
            and self.live == other.live
            and self._own_fields() == other._own_fields()
        )

    __hash__ = Static.__hash__

    @property
    def links_sites(self) -> bool:
        """Whether the force at one site may depend on another. A user's rule is taken to."""
        return self.weights is not None or not self.is_built_in

    @property
    def is_built_in(self) -> bool:
        """Whether it is one of jaxgrid's own rules, whose form the engines may rely on."""
        return type(self).__module__.startswith("jaxgrid.")

    def _own_fields(self) -> list[Any]:
        """A subclass's fields: numbers and text by value, and anything else by identity."""
        elsewhere = "digest", "weights", "kernel", "axes", "timetable", "tables", "live", "brings"
        own = {k: v for k, v in vars(self).items() if k not in elsewhere} | dict.fromkeys(
            self.tables
        )
        leaves, structure = jax.tree.flatten(own)
        plain = np.ndarray | np.generic | int | float | str
        return [structure] + [
            (np.shape(x), np.asarray(x).tobytes()) if isinstance(x, plain) else id(x)
            for x in leaves
        ]

    def computes(self, sites: int, rates: Mapping[str, Values]) -> str:
        """A hash of what the user's own code in this rule computes now; "" if there is none."""
        number = jax.ShapeDtypeStruct((), checks.real_type())
        if self.is_built_in:
            if not (self.live and self.weights):
                return ""
            own = dict.fromkeys(self.weights.names, number)
            try:
                return fingerprint("kernel", self.weights.at, number, own)
            except TypeError:
                if own:
                    raise
                return ""  # written with NumPy, so only ever called on the host

        def both(infectious: Array, population: Array, per_site: Array, rates: Any) -> Any:
            force = self.force(infectious, population, per_site, rates)
            return force, self.intensity(population, per_site)

        field = jax.ShapeDtypeStruct((sites,), checks.real_type())
        return fingerprint(f"{type(self).__name__}.force", both, field, field, number, rates)

    @property
    def params(self) -> dict[str, Any]:
        """The kernel's own parameters, with their first values."""
        return self.kernel.params if isinstance(self.kernel, Kernel) else {}

    def dilution(self, population: ArrayOrTerm, per_site: ArrayOrTerm) -> ArrayOrTerm:
        """1 / (N^(1 - γ) B^γ), and zero at an empty site."""
        if self.gamma == 0:
            return 1 / per_site
        if self.gamma == 1:
            return ratio(1.0, population)
        occupied = population > 1e-15
        xp = checks.compiled_namespace(population)
        crowding = xp.where(occupied, population, 1) / per_site
        return xp.where(occupied, crowding**-self.gamma / per_site, 0)

    def intensity(self, population: Values, per_site: Values) -> ArrayOrTerm:
        """New cases per infective and unit of β where everyone is susceptible: sets time steps."""
        return 1.0 if self.gamma == 1 else population * self.dilution(population, per_site)

    @abc.abstractmethod
    def force(
        self,
        infectious: Float[Array, "*sites"],
        population: Float[Array, "*sites"],
        per_site: Values,
        rates: Mapping[str, Values],
    ) -> Float[Array, "*sites"]:
        """The rate at which one susceptible is infected, per unit of β."""


def _exponent(gamma: float) -> float:
    """γ, checked to be one number from 0 to 1."""
    value = checks.non_negative("gamma", gamma)
    if value.shape != () or value > 1:
        raise ValueError(f"gamma must be one number from 0 to 1, not {checks.brief(gamma)}.")
    return float(value)


def _as_kernel(kernel: object) -> tuple[Any, tuple[Any, Any]]:
    """A `Kernel` or a sparse matrix, and the labels of its axes if it had any."""
    if isinstance(kernel, Kernel | str) or callable(kernel):
        return kernel if isinstance(kernel, Kernel) else Kernel(kernel), (None, None)
    table = labels.as_frame(kernel)
    return as_matrix("kernel", table), labels.axis_labels(table)


class LocalContact(Contact):
    """Contact within a site: the force of infection is β I / (N^(1 - γ) B^γ).

    B is the site's population and N the start's mean population of a site.

    Parameters
    ----------
    gamma
        From 1, frequency-dependent transmission, to 0, density-dependent.

    Examples
    --------
    >>> mass_action = LocalContact(gamma=0.0)
    """

    def __init__(self, gamma: float = 1.0) -> None:
        self.gamma = _exponent(gamma)

    def __repr__(self) -> str:
        return f"LocalContact(gamma={self.gamma})"

    def force(
        self, infectious: Values, population: Values, per_site: Values, rates: Mapping[str, Values]
    ) -> Array:
        return infectious * self.dilution(population, per_site)


class KernelContact(Contact):
    """Infection at a distance: the force at x is β Σ_y K(x, y) I(y) / (N^(1 - γ) B(x)^γ).

    Parameters
    ----------
    kernel
        A function of distance or a `Kernel`, scaled so that each site's weights sum to 1; or a
        site-by-site matrix, dense or sparse, used as given.
    gamma
        From 1, frequency-dependent transmission, to 0, density-dependent.

    Examples
    --------
    >>> nearby = KernelContact(lambda r: r < 0.1, gamma=0.0)
    """

    def __init__(self, kernel: object, gamma: float = 1.0) -> None:
        (self.kernel, self.axes) = _as_kernel(kernel)
        self.gamma = _exponent(gamma)

    def __repr__(self) -> str:
        return f"KernelContact(<kernel>, gamma={self.gamma})"

    def force(
        self,
        infectious: Values,
        population: Values,
        per_site: ArrayOrTerm,
        rates: Mapping[str, Values],
    ) -> Array:
        assert self.weights is not None
        nearby = self.weights.coupling.apply(self.weights.values(rates), infectious)
        return nearby * self.weights.scale(rates) * self.dilution(population, per_site)

    def intensity(self, population: ArrayOrTerm, per_site: ArrayOrTerm) -> ArrayOrTerm:
        assert self.weights is not None
        rows = 1.0 if self.weights.function else self.weights.rows
        return rows * super().intensity(population, per_site)


class SharedContact(Contact):
    """Each infective shares contacts at rate β among everyone, in proportion to the kernel.

    The force at x is β Σ_y K(x, y) I(y) / Σ_z K(z, y) B(z).

    Parameters
    ----------
    kernel
        A function of distance, a `Kernel` or a site-by-site matrix. Its scale does not matter.

    Examples
    --------
    >>> within_reach = SharedContact(lambda r: r < 0.1)
    """

    shared = True

    def __init__(self, kernel: object) -> None:
        self.kernel, self.axes = _as_kernel(kernel)

    def __repr__(self) -> str:
        return "SharedContact(<kernel>)"

    def force(
        self,
        infectious: Values,
        population: Values,
        per_site: ArrayOrTerm,
        rates: Mapping[str, Values],
    ) -> Array:
        assert self.weights is not None
        coupling = self.weights.coupling
        values = self.weights.values(rates)
        company = coupling.apply(values, population, adjoint=True)
        return coupling.apply(values, ratio(infectious, company))
