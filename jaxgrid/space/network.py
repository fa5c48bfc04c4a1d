"""Named sites joined by one-way rates."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, ArrayLike, PyTree

from jaxgrid.core import checks, numerals
from jaxgrid.core.arrays import Description
from jaxgrid.core.text import as_code, cleaned
from jaxgrid.space import labels
from jaxgrid.space.base import Space, Split
from jaxgrid.space.coupling import Pairs
from jaxgrid.space.distances import Ruler, check_lonlat
from jaxgrid.space.semigroup import follow_derivative, series_flow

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
    at_fault = np.flatnonzero(~(np.isfinite(entries.data) & (entries.data >= 0)))
    if len(at_fault):
        k = at_fault[0]
        checks.non_negative(f"{name}[{entries.row[k]}, {entries.col[k]}]", entries.data[k])
    rates = entries.tocsr()
    rates.eliminate_zeros()
    rates.sort_indices()
    return rates


def pairs_of(matrix: scipy.sparse.csr_array) -> Pairs:
    """The pattern of a matrix whose rows are the sources; its weights are `matrix.data`."""
    sources = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    return Pairs(matrix.shape[0], sources, matrix.indices)


def on_one_pattern(matrices: Sequence[Any]) -> tuple[scipy.sparse.csr_array, np.ndarray]:
    """The largest size of each entry of several sparse matrices, and their entries in its order."""
    if len({matrix.shape for matrix in matrices}) > 1:
        raise ValueError("The matrices of a Schedule must all have the same shape.")
    union = functools.reduce(lambda a, b: a.maximum(b), map(abs, matrices)).tocsr().sorted_indices()
    rows, columns = union.tocoo().coords
    if not len(rows):
        return union, np.zeros((len(matrices), 0))
    return union, np.stack([matrix[rows, columns] for matrix in matrices])


def is_scheduled(matrix: object) -> bool:
    """Whether it is a `Schedule` of matrices, a class that this layer cannot import."""
    return hasattr(matrix, "times") and hasattr(matrix, "period")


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
        starts = edges.tocoo().row
        entries = scipy.sparse.csr_array(
            (np.arange(hops.nnz) + 1, hops.indices, hops.indptr), hops.shape
        )
        order = []
        begin = edges.indptr[:-1]
        end = edges.indptr[1:]
        self.rounds = []
        while True:
            single = end - begin == 1
            order.append(begin[single])
            begin = begin[~single]
            end = end[~single]
            middle = (begin + end) // 2
            left, right = (
                np.add.reduceat(weights, np.stack(span, axis=1).ravel())[::2]
                for span in ((begin, middle), (middle, end))
            )
            # The lighter half is the one drawn, since float32 is precise near 0 and not near 1.
            share = np.minimum(left, right) / (left + right)
            self.rounds.append(
                (np.flatnonzero(single), np.flatnonzero(~single), share.astype(np.float32))
            )
            if single.all():
                break
            light = left <= right
            begin = np.concatenate([np.where(light, begin, middle), np.where(light, middle, begin)])
            end = np.concatenate([np.where(light, middle, end), np.where(light, end, middle)])
        self.sources, self.targets = (x[np.concatenate(order)] for x in (starts, edges.indices))
        #: Each flow's entry of `hops`, or -1 for a hop on the spot.
        self.links = entries[self.sources, self.targets] - 1

    def deliver(self, movers: Array, split: Split, opened: Array | None = None) -> Array:
        """How many of each site's `movers` arrive at each site.

        `split` draws how many of some take one half of their links, until each group has one link.
        `opened` has the share of each link that is open, and the others turn back.
        """
        groups = movers
        flows = []
        for arrived, undecided, share in self.rounds:
            flows.append(groups[:, arrived])
            if len(undecided):
                groups = groups[:, undecided]
                drawn = split(groups, share)
                groups = jnp.concatenate([drawn, groups - drawn], axis=1)
        flow = jnp.concatenate(flows, axis=1)
        targets = self.targets
        if opened is not None:  # those who find their link closed stay
            passed = split(flow, opened[self.links])
            flow = jnp.concatenate([passed, flow - passed], axis=1)
            targets = np.concatenate([targets, self.sources])
        arrivals = jnp.zeros_like(movers).at[:, targets].add(flow)
        # A hub can wrap int32 all the way round; a negative count is what the leap looks for.
        millions = jnp.zeros_like(movers).at[:, targets].add(flow >> 20)
        return jnp.where(millions > INT32_MAX >> 20, -INT32_MAX, arrivals)


def _links(table: object, names: Sequence[str] | None) -> scipy.sparse.csr_array:
    """In the order of the sites, and without the diagonal."""
    matrix = as_matrix("rates", table)
    matrix = labels.square_in_order("rates", matrix, labels.axis_labels(table), names)
    matrix.sort_indices()
    links = (matrix - scipy.sparse.diags_array(matrix.diagonal())).tocsr()
    links.eliminate_zeros()
    return links


def _outlines(shapes: Any, names: Sequence[str] | None) -> Sequence[Any]:
    """In the order of the sites, where they come with labels."""
    if not hasattr(shapes, "keys"):
        return shapes
    keys, outlines = zip(*shapes.items())
    if names is None or keys == tuple(range(len(keys))):
        return list(outlines)
    return [outlines[k] for k in labels.Directory(names).order("shapes", keys)]


class Network(Space):
    """Sites between which an individual moves from i to j at `mu * rates[i, j]`.

    Parameters
    ----------
    rates
        A square matrix, dense or SciPy sparse. Its diagonal is ignored. A DataFrame, or a dict of
        dicts, is matched by label and gives the default names. A `Schedule` of such matrices
        opens and closes links.
    names
        One distinct name for each site. Values by site may then be given by label.
    positions
        Coordinates of shape (sites, axes), for plots, kernels and functions of position.
    shapes
        Each site's outline, as from `read_regions`.
    lonlat
        Whether the positions are longitudes and latitudes in degrees. Distances are then great
        circles, in km.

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
        lonlat: bool = False,
    ) -> None:
        tables = list(rates.values) if is_scheduled(rates) else [labels.as_frame(rates)]
        names = labels.axis_labels(tables[0])[0] if names is None else names
        known = None if names is None else [str(name) for name in names]
        self.shapes = None if shapes is None else _outlines(shapes, known)
        layers = [_links(table, known) for table in tables]
        self.rates = layers[0]
        if is_scheduled(rates):
            self.rates, entries = on_one_pattern(layers)
            self.timetable = rates.replacing(values=entries / self.rates.data)
            self.symmetric = all((layer != layer.T).nnz == 0 for layer in layers)
        self.shape = (int(self.rates.shape[0]),)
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
            if labels.is_frame(positions) or labels.is_xarray(positions):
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
        self.lonlat = checks.flag("lonlat", lonlat)
        if lonlat:
            check_lonlat(self.positions)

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
        lonlat: bool = False,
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
        edges = labels.as_pandas(edges)
        if not labels.is_frame(edges):
            raise TypeError(
                f"edges must be a pandas DataFrame, not {checks.brief(edges)}. For a file, pass "
                "pandas.read_csv(path, dtype=str)."
            )
        needed = (source, target) if rate is None else (source, target, rate)
        for column in needed:
            checks.one_of("a column of edges", column, list(edges.columns))
            if edges[column].isna().any():
                row = edges[column].isna().idxmax()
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
        if two_way and (rows != columns).any() and not ((matrix > 0) != (matrix.T > 0)).nnz:
            checks.warn(
                "edges already lists every link in both directions, so two_way adds the two rates "
                "up. Leave it out to keep them as they are."
            )
        return cls(matrix + matrix.T if two_way else matrix, sites, positions, lonlat=lonlat)

    def contents(self) -> tuple[Any, ...]:
        changing = () if self.timetable is None else (self.symmetric,)
        on_the_earth = ("lonlat",) if self.lonlat else ()
        sites = self.names, self.positions, *changing, *on_the_earth
        return self._pairs.digest, self.rates.data, *sites

    def opened(self, shares: Array | None) -> Space:
        return self if shares is None else _Opened(self, jax.lax.stop_gradient(shares))

    def describe(self) -> Description:
        return {
            "rates": [part.tolist() for part in (self.rates.data, self.rates.indices)]
            + [self.rates.indptr.tolist()],
            "names": self.names,
            "positions": None if self.positions is None else self.positions.tolist(),
        } | ({"lonlat": True} if self.lonlat else {})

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

    @functools.cached_property
    def ruler(self) -> Ruler:
        """What measures between its sites."""
        return Ruler(np.column_stack(self.coordinates), self.lonlat)

    def distances(self) -> np.ndarray:
        return self.ruler.from_sites(slice(None))

    def coupling(self, support: Callable[[np.ndarray], np.ndarray]) -> Pairs:
        return self.coupling_within(np.inf, support)

    def coupling_within(self, reach: float, support: Callable[[np.ndarray], np.ndarray]) -> Pairs:
        parts = []
        pairs = 0
        for sources, targets, distances in self.ruler.pairs_within(reach):
            is_kept = np.asarray(support(distances), bool)
            parts.append((sources[is_kept], targets[is_kept], distances[is_kept]))
            pairs += int(is_kept.sum())
            remedy = "Give it a reach, as in jg.Kernel(..., reach=10)."
            checks.fits_in_memory(f"A kernel of over {pairs:,} pairs", 48 * pairs, remedy)
        return Pairs(self.size, *(np.concatenate(part) for part in zip(*parts)))


class _Opened(Network):
    """A network at one time, within one trace. Its `exit_rates` are upper bounds."""

    def __init__(self, network: Network, shares: Array) -> None:
        vars(self).update(vars(network), shares=shares)

    def laplacian(self, u: Array, adjoint: bool = False) -> Array:
        rates = self.rates.data.astype(u.dtype) * vars(self)["shares"]
        exits = self._pairs.apply(rates, jnp.ones(self.size, u.dtype), adjoint=True)
        return self._pairs.apply(rates, u, adjoint) - exits * u

    def flow(  # type: ignore[override]
        self, z: Array, u: Array, adjoint: bool = False, prepared: PyTree | None = None
    ) -> Array:
        def flow(z: Array, u: Array, shares: Array) -> Array:
            return series_flow(_Opened(self, shares), z, u, adjoint)

        def laplacian(u: Array, shares: Array) -> Array:
            return _Opened(self, shares).laplacian(u, adjoint)

        return follow_derivative(flow, laplacian, z, u, vars(self)["shares"])
