"""Named sites joined by one-way rates."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, ArrayLike

from jaxgrid.core import checks, numerals
from jaxgrid.core.text import as_code, cleaned
from jaxgrid.space import labels
from jaxgrid.space.base import Space, Split
from jaxgrid.space.coupling import Pairs

INT32_MAX = 2**31 - 1


def as_matrix(name: str, matrix: Any) -> scipy.sparse.csr_array:
    """A dense or sparse square matrix of rates, checked and copied."""
    if not scipy.sparse.issparse(matrix):
        matrix = checks.as_numbers(name, matrix)
        if checks.is_traced(matrix):
            raise TypeError(f"{name} must be known, not traced; build it outside jit and grad.")
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.shape[0] == 0:
        raise ValueError(f"{name} must be a square matrix, not one of shape {matrix.shape}.")
    entries = scipy.sparse.coo_array(matrix, dtype=np.float64, copy=True)
    for k in np.flatnonzero(~(np.isfinite(entries.data) & (entries.data >= 0)))[:1]:
        checks.non_negative(f"{name}[{entries.row[k]}, {entries.col[k]}]", entries.data[k])
    rates = entries.tocsr()
    rates.eliminate_zeros()
    rates.sort_indices()
    return rates


def pairs_of(matrix: scipy.sparse.csr_array) -> Pairs:
    """The pattern of a matrix whose rows are the sources; its weights are `matrix.data`."""
    sources = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    return Pairs(matrix.shape[0], sources, matrix.indices)


def _one_name_each(labels: Sequence[Any]) -> list[str]:
    """The sites in order of first appearance. A code keeps its spelling with the most zeros."""
    spellings: dict[str, list[str]] = {}
    for name in (cleaned(str(label)) for label in labels):
        code = as_code(name)
        spellings.setdefault(code or name, []).append(name.partition(".")[0] if code else name)
    return [max(names, key=len) for names in spellings.values()]


class _Edges:
    """Shares each site's movers among its edges by halving the list again and again.

    That takes one draw an edge, in as many rounds as the logarithm of the largest degree.
    """

    def __init__(self, hops: scipy.sparse.csr_array, exit_rates: np.ndarray) -> None:
        self.rate = float(exit_rates.max())
        # Everyone tries at the fastest site's rate; elsewhere the surplus is a hop on the spot.
        edges = (hops + scipy.sparse.diags_array(self.rate - exit_rates)).tocsr()
        edges.eliminate_zeros()
        weights = np.append(edges.data, 0)
        begin, end = edges.indptr[:-1], edges.indptr[1:]
        self.rounds = []
        while True:
            single = end - begin == 1
            arrived, targets = np.flatnonzero(single), edges.indices[begin[single]]
            begin, end = begin[~single], end[~single]
            middle = (begin + end) // 2
            left, right = (
                np.add.reduceat(weights, np.stack(span, axis=1).ravel())[::2]
                for span in ((begin, middle), (middle, end))
            )
            # The lighter half is the one drawn, since float32 is precise near 0 and not near 1.
            share = np.minimum(left, right) / (left + right)
            self.rounds.append(
                (arrived, targets, np.flatnonzero(~single), share.astype(np.float32))
            )
            if single.all():
                break
            light = left <= right
            begin = np.concatenate([np.where(light, begin, middle), np.where(light, middle, begin)])
            end = np.concatenate([np.where(light, middle, end), np.where(light, end, middle)])

    def deliver(self, movers: Array, split: Split) -> Array:
        groups, flows = movers, []
        for arrived, _, undecided, share in self.rounds:
            flows.append(groups[:, arrived])
            if len(undecided):
                groups = groups[:, undecided]
                drawn = split(groups, share)
                groups = jnp.concatenate([drawn, groups - drawn], axis=1)
        targets = np.concatenate([targets for _, targets, _, _ in self.rounds])
        flow = jnp.concatenate(flows, axis=1)
        arrivals = jnp.zeros_like(movers).at[:, targets].add(flow)
        # A hub can wrap int32 all the way round; a negative count is what the leap looks for.
        rough = jnp.zeros(movers.shape, jnp.float32).at[:, targets].add(flow.astype(jnp.float32))
        return jnp.where(rough > INT32_MAX, -INT32_MAX, arrivals)


class Network(Space):
    """Sites between which an individual moves from i to j at `mu * rates[i, j]`.

    Parameters
    ----------
    rates
        A square matrix, dense or SciPy sparse. Its diagonal is ignored. A DataFrame, or a dict of
        dicts, is matched by label and gives the default names.
    names
        One distinct name for each site. Values by site may then be given by label.
    positions
        Coordinates of shape (sites, axes), for plots, kernels and functions of position.
    shapes
        Each site's outline, as from `read_regions`.

    Examples
    --------
    >>> Network([[0, 1], [0.5, 0]], names=["town", "village"])
    Network(2 sites, 2 one-way links)
    """

    dims = ("site",)

    def __init__(
        self,
        rates: Any,
        names: Sequence[Any] | None = None,
        positions: ArrayLike | None = None,
        *,
        shapes: Sequence[Any] | None = None,
    ) -> None:
        rates, self.shapes = labels.as_frame(rates), shapes
        axes = labels.axis_labels(rates)
        names = axes[0] if names is None else names
        known = None if names is None else [str(name) for name in names]
        matrix = labels.square_in_order("rates", as_matrix("rates", rates), axes, known)
        matrix.sort_indices()
        self.rates = (matrix - scipy.sparse.diags_array(matrix.diagonal())).tocsr()
        self.rates.eliminate_zeros()
        self.shape = (int(matrix.shape[0]),)
        self._pairs = pairs_of(self.rates)
        if names is not None:
            self.names = tuple(str(name) for name in names)
            if len(self.names) != self.size or len(set(self.names)) != self.size:
                raise ValueError(
                    f"names must hold {self.size} distinct names, one for each site, "
                    f"not {len(set(self.names))} distinct among {len(self.names)}."
                )
        self.positions = None
        if positions is not None:
            if labels.is_frame(positions):
                positions = positions.T  # type: ignore[union-attr]
            elif not hasattr(positions, "iloc") and not isinstance(positions, dict):
                positions = checks.as_numbers("positions", positions).T
            by_site = labels.in_order(
                "positions", positions, self.names, rows=np.ndim(positions) != 1
            )
            points = checks.as_numbers("positions", by_site).T
            if points.ndim not in (1, 2) or len(points) != self.size:
                raise ValueError(
                    f"positions must have shape ({self.size}, axes), not {points.shape}."
                )
            checks.require("positions", points, np.isfinite(points), "finite")
            self.positions = points.reshape(self.size, -1)

    @classmethod
    def from_edges(
        cls,
        edges: Any,
        source: str = "source",
        target: str = "target",
        rate: str | None = "rate",
        *,
        two_way: bool = False,
        names: Sequence[Any] | None = None,
        positions: ArrayLike | None = None,
        decimal: str | None = None,
    ) -> "Network":
        """Build a network from a pandas table with one row for each link.

        `rate=None` gives every link the rate 1, and `two_way` adds each link's reverse. Sites
        come in the order of `names`, or else of first appearance. Repeated links add up. Codes
        such as 01901, 1901 and 1901.0 are one site.

        Examples
        --------
        >>> import pandas as pd
        >>> roads = pd.DataFrame({"source": ["a", "b"], "target": ["b", "c"], "rate": [1.0, 0.2]})
        >>> Network.from_edges(roads, two_way=True).names
        ('a', 'b', 'c')
        """
        if not labels.is_frame(edges):
            raise TypeError(
                f"edges must be a pandas DataFrame, not {checks.brief(edges)}. For a file, pass "
                "pandas.read_csv(path, dtype=str)."
            )
        for column in (source, target) if rate is None else (source, target, rate):
            checks.one_of("a column of edges", column, list(edges.columns))
            for row in edges.index[edges[column].isna()][:1]:
                raise ValueError(f"edges has no value in column {column!r} of row {row}.")
        ends = [name for pair in zip(edges[source], edges[target]) for name in pair]
        distinct = list(dict.fromkeys(ends))
        sites = _one_name_each(distinct) if names is None else [str(name) for name in names]
        directory = labels.Directory(sites)
        index = {name: directory.find(name) for name in distinct}
        for name in (name for name, site in index.items() if site is None):
            checks.one_of("a site of edges", str(name), sites)
        rows, columns = np.array([index[name] for name in ends], int).reshape(-1, 2).T
        weights = np.ones(len(rows)) if rate is None else np.asarray(edges[rate])
        if weights.dtype.kind not in "biuf":  # such as "1,400"
            cells = [cleaned(str(cell)) for cell in weights]
            weights = numerals.numbers(
                cells, lambda k: f"edges, row {edges.index[k]}", ",", decimal
            )
        weights = checks.non_negative("rate", weights)
        matrix = scipy.sparse.csr_array((weights, (rows, columns)), shape=(len(sites),) * 2)
        return cls(matrix + matrix.T if two_way else matrix, sites, positions)

    def contents(self) -> tuple[Any, ...]:
        return self._pairs.digest, self.rates.data, self.names, self.positions

    def describe(self) -> dict[str, Any]:
        return {
            "rates": [part.tolist() for part in (self.rates.data, self.rates.indices)]
            + [self.rates.indptr.tolist()],
            "names": self.names,
            "positions": None if self.positions is None else self.positions.tolist(),
        }

    def __repr__(self) -> str:
        return f"Network({self.size} sites, {self.rates.nnz} one-way links)"

    @property
    def coordinates(self) -> tuple[np.ndarray, ...]:
        if self.positions is None:
            raise ValueError(
                "A function of position or distance needs Network(..., positions=...); "
                "give those, or an array in place of the function."
            )
        return tuple(self.positions.T)

    @property
    def labels(self) -> dict[str, np.ndarray]:
        return {"site": np.arange(self.size) if self.names is None else np.array(self.names)}

    @property
    def hops(self) -> scipy.sparse.csr_array:
        return self.rates

    @functools.cached_property
    def routes(self) -> list[_Edges]:
        return [_Edges(self.rates, self.exit_rates)] if self.rates.nnz else []

    def laplacian(self, u: Array, adjoint: bool = False) -> Array:
        return self._pairs.apply(self.rates.data, u, adjoint) - self.exit_rates.astype(u.dtype) * u

    def coupling(self, support: Callable[[np.ndarray], np.ndarray]) -> Pairs:
        # A block of sources at a time, so that memory grows with the pairs within reach.
        parts, rows = [], max(1, 2**22 // self.size)
        for first in range(0, self.size, rows):
            squares = sum((x[first : first + rows, None] - x) ** 2 for x in self.coordinates)
            distances = np.sqrt(squares)
            sources, targets = np.nonzero(support(distances))
            parts.append((sources + first, targets, distances[sources, targets]))
        return Pairs(self.size, *(np.concatenate(part) for part in zip(*parts)))
