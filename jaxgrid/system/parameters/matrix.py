"""A parameter that links sites, for `@` in a formula."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array

from jaxgrid.core import checks
from jaxgrid.core.arrays import Description, EitherArray
from jaxgrid.core.checks import Values
from jaxgrid.formula.bound import Interval
from jaxgrid.space import labels
from jaxgrid.space.base import Space
from jaxgrid.space.semigroup import matmul
from jaxgrid.space.sparse import sum_by_row
from jaxgrid.system.kernel import Kernel, Weights
from jaxgrid.system.parameters.base import Parameter, Place, described, extent_of


class Matrix(Parameter):
    """A site-by-site matrix of any sign, dense or SciPy sparse: `(M @ x)[i] = Σ_j M[i, j] x[j]`.

    A grid's sites are numbered as `numpy.ravel` orders them.

    Parameters
    ----------
    values
        One row and one column for each site. A labelled table is matched to the sites by name.
        Or a `Kernel`, which is used as it is between different sites. Its keywords keep their
        first values.

    Examples
    --------
    >>> gravity = Matrix([[0, 0.2], [0.05, 0]])
    >>> ring = Matrix(Kernel("r < 3", reach=3))
    """

    is_matrix: ClassVar[bool] = True
    #: The whole matrix, or if it is sparse its entries.
    values: Values
    #: Where each entry of a sparse matrix stands, by row.
    rows: Values
    columns: Values
    sites: int = eqx.field(static=True)
    #: A table's labels, until the sites' order is known.
    axes: tuple[Any, Any] = eqx.field(static=True)
    #: A function of distance, until the sites' places are known.
    kernel: Kernel | None = eqx.field(static=True, default=None)

    def __init__(self, values: object) -> None:
        self.rows = None
        self.columns = None
        self.kernel = values if isinstance(values, Kernel) else None
        values = np.zeros((1, 1)) if self.kernel else labels.as_frame(values)
        self.axes = labels.axis_labels(values)
        if scipy.sparse.issparse(values):
            entries = scipy.sparse.csr_array(values).tocoo()
            self.rows = entries.row.astype(np.int32)
            self.columns = entries.col.astype(np.int32)
            self.values = checks.finite("Matrix", entries.data)
            shape = entries.shape
        else:
            self.values = checks.finite("Matrix", values)
            shape = self.values.shape
        if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
            raise ValueError(f"Matrix must be square, not of shape {shape}.")
        self.sites = int(shape[0])

    def laid_on(self, name: str, space: Space, signed: bool) -> "Matrix":
        space = space.base
        if self.kernel is not None:
            weights = Weights(self.kernel, space, normalise=False)
            entries = weights.coupling.as_matrix(weights.at(self.kernel.params), space.size)
            entries.eliminate_zeros()
            return Matrix(entries)
        if self.sites != space.size:
            raise ValueError(
                f"{name} must have shape ({space.size}, {space.size}), one row and one column for "
                f"each site, not ({self.sites}, {self.sites})."
            )
        values = labels.square_in_order(name, self.values, self.axes, space.names)
        return self.replacing(values=values, axes=(None, None))

    def at(self, place: Place, time: Array) -> "Matrix":
        return self

    def at_site(self, place: Place, time: Values, site: Values) -> "Matrix":
        return self

    @property
    def throughout(self) -> "Matrix":
        return self

    def sparse(self) -> scipy.sparse.csr_array:
        """The matrix as one of SciPy's."""
        if self.rows is None:
            return scipy.sparse.csr_array(self.values)
        return scipy.sparse.csr_array((self.values, (self.rows, self.columns)), (self.sites,) * 2)

    def described(self) -> Description:
        parts = {"matrix": self.values, "rows": self.rows, "columns": self.columns}
        return {name: described(part) for name, part in parts.items() if part is not None}

    @property
    def is_field(self) -> bool:
        return True

    @property
    def extent(self) -> Interval:
        return extent_of(checks.namespace(self.values).append(self.values, 0.0))

    def _product(self, weights: Values, x: Values) -> EitherArray:
        """Within each group."""
        x = x if x.size == self.sites else x.reshape(self.sites, -1)
        if not checks.is_traced(self, x):
            matrix = jax.tree.map(np.asarray, self.replacing(values=weights))
            return (matrix.sparse() @ np.asarray(x)).ravel()
        if self.rows is None:
            return matmul(weights, x).ravel()
        terms = weights[:, None] * jnp.reshape(x, (self.sites, -1))[self.columns]
        return sum_by_row(terms, self.rows, self.sites).ravel()

    def times(self, x: Values, sign: int = 0) -> EitherArray:
        """The product with one value for each cell.

        With a `sign` of 1 only the entries above zero count, and with -1 only those below.
        """
        weights = self.values
        if sign:
            weights = checks.namespace(weights).where(sign * weights > 0, weights, 0)
        return self._product(weights, x)
