"""The result of `posterior`."""

import os
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.special
import scipy.stats
from blackjax import diagnostics

from jaxgrid.core.checks import tails_of
from jaxgrid.inference.bayes.pointwise import pointwise_groups
from jaxgrid.inference.data import as_given
from jaxgrid.inference.fit import Report, plain
from jaxgrid.inference.gradient.outbreaks import Outbreaks
from jaxgrid.inference.inferred import Inferred, refuse_for_several
from jaxgrid.inference.labels import Derived, numbers_by_label
from jaxgrid.inference.problem import InferenceProblem
from jaxgrid.inference.unknowns import Unknowns
from jaxgrid.model.model import Model
from jaxgrid.system.variation import Estimates

if TYPE_CHECKING:
    import pandas
    import xarray
    from matplotlib.axes import Axes

WORST_R_HAT = 1.05
FEWEST_EFFECTIVE = 100


def _normal_scores(chains: np.ndarray) -> np.ndarray:
    """Each draw's rank among all chains', as a quantile of the normal law."""
    ranks = scipy.stats.rankdata(chains.reshape(-1, chains.shape[2]), axis=0).reshape(chains.shape)
    return scipy.special.ndtri((ranks - 0.375) / (chains[..., 0].size + 0.25))


def _diagnostics(thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """R-hat and the bulk effective sizes, of split chains (Vehtari et al., 2021).

    R-hat is the larger of that of the draws, which sees chains that differ in their place, and that
    of their distances from the median, which sees chains that differ in their width.
    """
    half = thetas.shape[1] // 2
    if half < 4:
        return np.full(thetas.shape[2], np.nan), np.zeros(thetas.shape[2])
    split = np.concatenate([thetas[:, :half], thetas[:, -half:]])
    bulk = _normal_scores(split)
    folded = _normal_scores(np.abs(split - np.median(split, axis=(0, 1))))
    r_hat = np.maximum(*map(diagnostics.potential_scale_reduction, (bulk, folded)))
    return np.atleast_1d(r_hat), np.atleast_1d(diagnostics.effective_sample_size(bulk))


class Posterior(Inferred):
    """Draws from a posterior.

    Attributes
    ----------
    draws
        For each name, of shape `(chains, draws, ...)`.
    params
        The medians, which `model`, `start` and `noise` have in place.
    r_hat, ess
        For each name, the worst of its entries.
    warnings
        Why it should not be trusted, as sentences.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> import scipy.stats
    >>> model = jg.sir(jg.WellMixed(), beta=0.5, alpha=0.25)
    >>> start = jg.Counts({"S": 990, "I": 10})
    >>> data = jg.Observations([4, 8, 12, 16], {"I": [26, 60, 112, 160]})
    >>> options = {"priors": {"beta": scipy.stats.uniform(0.1, 0.9)}, "draws": 400}
    >>> drawn = jg.posterior(model, start, data, noise=jg.noise.Poisson(), **options)
    >>> round(float(drawn.draws["beta"].mean()), 1)
    0.5
    """

    def __init__(self, subject: InferenceProblem, kept: dict[str, Any]) -> None:
        self._inference = subject
        self._take_in(subject.unknowns, kept)
        middle = subject.at(self.theta)
        self.model = middle.model
        self.start = middle.start
        self.noise = as_given(middle.noises)
        self.ts = subject.ts
        self.t0 = subject.t0
        self.dates = subject.dates

    def _take_in(self, unknowns: Unknowns, kept: dict[str, Any]) -> None:
        """The draws, their medians and their diagnostics."""
        self._unknowns = unknowns
        self._state = kept
        self.draws = unknowns.values(kept["thetas"])
        self.theta = np.median(kept["thetas"], axis=(0, 1))
        self.params = {name: plain(x) for name, x in unknowns.values(self.theta).items()}
        self.particles = kept["particles"]
        r_hat, ess = _diagnostics(kept["thetas"])
        self.r_hat = {name: float(r_hat[part].max()) for name, part in unknowns.slices.items()}
        self.ess = {name: float(ess[part].min()) for name, part in unknowns.slices.items()}
        self.warnings: list[str] = list(kept["warnings"])
        apart = []
        for name, value in self.r_hat.items():
            if not value <= WORST_R_HAT:
                apart.append(f"{name} ({value:.2f})")
        few = [name for name, size in self.ess.items() if size < FEWEST_EFFECTIVE]
        if apart:
            self.warnings.append(
                f"The chains disagree: R-hat is high for {', '.join(apart)}. Use more draws."
            )
        elif few:
            self.warnings.append(
                f"Under {FEWEST_EFFECTIVE} draws of {', '.join(few)} are effective. Use more draws."
            )

    @property
    def inference(self) -> InferenceProblem:
        return self._inference

    def thetas(self, count: int, rng: np.random.Generator) -> np.ndarray:
        pooled = self._state["thetas"].reshape(-1, len(self.theta))
        return rng.choice(pooled, count, replace=count > len(pooled))

    def interval(self, name: str, level: float = 0.95) -> tuple[Any, Any]:
        """The central credible interval `(low, high)` of a name, or of a formula of the names."""
        if isinstance(name, str) and name in self.draws:
            low, high = np.quantile(self.draws[name], tails_of(level), axis=(0, 1))
        else:
            derived = Derived.of(name, self._unknowns, self._labelling)
            low, high = derived.interval(self._state["thetas"].reshape(-1, len(self.theta)), level)
        return plain(low), plain(high)

    @property
    def _labelling(self) -> Model:
        """The model whose sites and groups name the unknowns' numbers."""
        return self.model

    def table(self, level: float = 0.95) -> "pandas.DataFrame":
        """A row for each number, with its median as `estimate` and its interval's ends."""
        import pandas

        ends = {name: (self.params[name], *self.interval(name, level)) for name in self.params}
        rows = {}
        for label, number in numbers_by_label(self._unknowns, self._labelling).items():
            rows[label] = [np.asarray(values)[number.place] for values in ends[number.name]]
        return pandas.DataFrame.from_dict(rows, "index", columns=["estimate", "low", "high"])

    def summary(self) -> Report:
        """Medians, 95% intervals, R-hat and effective sizes, and any warnings."""
        import pandas

        rows = {}
        columns = ["median", "95% from", "to", "R-hat", "effective size"]
        for name, value in self.params.items():
            ends = np.array([value, *self.interval(name)])
            for index in list(np.ndindex(np.shape(value)))[:12]:
                rows[name + "".join(f"[{k}]" for k in index)] = [
                    *ends[:, *index],
                    self.r_hat[name],
                    round(self.ess[name]),
                ]
        table = pandas.DataFrame.from_dict(rows, "index", columns=columns).to_string(
            float_format="{:.4g}".format
        )
        return Report("\n\n".join([repr(self), table, *(f"WARNING: {x}" for x in self.warnings)]))

    def sample(self, count: int, seed: int = 0) -> Estimates:
        """So many of the draws, from all chains, for `vary=`."""
        return self._unknowns.estimates(self.thetas(count, np.random.default_rng(seed)))

    def to_xarray(self) -> "xarray.Dataset":
        """The draws by `chain` and `draw`, as ArviZ takes them."""
        import xarray

        chains, draws = self._state["thetas"].shape[:2]
        variables = {
            name: (("chain", "draw", *(f"{name}_axis{k}" for k in range(x.ndim - 2))), x)
            for name, x in self.draws.items()
        }
        return xarray.Dataset(variables, {"chain": np.arange(chains), "draw": np.arange(draws)})

    def to_arviz(self, seed: int = 0) -> Any:
        """What ArviZ's functions take, such as `arviz.loo` and `arviz.compare`. It needs ArviZ.

        A posterior around the limit also has `log_likelihood`, `posterior_predictive` and
        `observed_data`. Each holds `reports`, with an entry for each value that is not missing. Any
        other posterior has its draws alone, as its reports are not independent given the unknowns.

        Parameters
        ----------
        seed
            For the predictive draws.
        """
        import arviz
        import xarray

        groups = {"posterior": self.to_xarray()}
        if self._has_independent_reports:
            groups |= pointwise_groups(self._observed(), self._state["thetas"], seed)
        tree = xarray.DataTree.from_dict(groups)
        # Before its release 1.0, ArviZ has a class of its own in the place of a tree.
        return arviz.from_datatree(tree) if arviz.__version__.startswith("0.") else tree

    @property
    def _has_independent_reports(self) -> bool:
        """Whether the likelihood is a product over the reports."""
        return self.particles is None and not self._state.get("lna")

    def _observed(self) -> dict[str, tuple[InferenceProblem, slice | np.ndarray]]:
        """By outbreak, what was observed and which entries of θ it has."""
        return {"": (self._inference, slice(None))}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, which `jg.load` opens."""
        from jaxgrid.io.saving import save

        save(path, "Posterior", self.inference, self._state)

    def plot(self, **options: Any) -> "Axes | np.ndarray":
        """Draw each chain's trace and histogram; see `jaxgrid.plot.traces`."""
        from jaxgrid.plot import traces

        return traces(self, **options)

    def __repr__(self) -> str:
        (chains, draws, _) = self._state["thetas"].shape
        particles = self._state["particles"]
        of = (
            f"of the stochastic model, by {particles:,} particles"
            if particles
            else "around the limit"
        )
        if self._state.get("lna"):
            of = "of the linear noise approximation"
        return f"Posterior({', '.join(self.draws)}; {of}; {chains} chains of {draws:,} draws)"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


class JointPosterior(Posterior):
    """Of several outbreaks. The unknowns of `each` have an axis of outbreaks after the draws'.

    Attributes
    ----------
    outbreaks
        By name, each one's own `Posterior`. Forecast, smooth and save those.
    """

    def __init__(self, outbreaks: Outbreaks, kept: dict[str, Any]) -> None:
        self._take_in(outbreaks.unknowns, kept)
        self._places = dict(zip(outbreaks.inferences, outbreaks.places))
        self.outbreaks = {
            name: Posterior(inference, kept | {"thetas": kept["thetas"][..., own]})
            for (name, inference), own in zip(outbreaks.inferences.items(), outbreaks.places)
        }

    @property
    def inference(self) -> InferenceProblem:
        refuse_for_several(self.outbreaks)

    @property
    def _labelling(self) -> Model:
        return next(iter(self.outbreaks.values())).model

    def _observed(self) -> dict[str, tuple[InferenceProblem, slice | np.ndarray]]:
        return {name: (own.inference, self._places[name]) for name, own in self.outbreaks.items()}


class SimulatedPosterior(Posterior):
    """From `abc`. Its draws are one chain.

    Attributes
    ----------
    tolerance
        How far the furthest run that was kept lay from what was observed, in standard deviations
        among the last round's runs. Zero means that all matched exactly.
    settled
        Whether a smaller tolerance had stopped mattering before the budget ended.
    replicas
        How many runs it took.
    """

    def __init__(self, subject: InferenceProblem, kept: dict[str, Any]) -> None:
        super().__init__(subject, kept)
        self.tolerance = float(kept["tolerance"])
        self.settled = bool(kept["settled"])
        self.replicas = int(kept["replicas"])
        self.ess = dict.fromkeys(self.ess, float(kept["effective"]))
        self.warnings = list(kept["warnings"])

    @property
    def inference(self) -> InferenceProblem:
        if not self._state["has_a_noise"]:
            raise ValueError(
                "This posterior was not given Observations with a noise, which a filter needs. "
                "Run its draws with jg.simulate(..., vary=posterior.sample(replicas))."
            )
        return self._inference

    @property
    def _has_independent_reports(self) -> bool:
        return False

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, which `jg.load` opens."""
        from jaxgrid.io.saving import save

        save(path, "SimulatedPosterior", self._inference, self._state)

    def __repr__(self) -> str:
        return (
            f"Posterior({', '.join(self.draws)}; from {self.replicas:,} simulations, to a "
            f"tolerance of {self.tolerance:.2g}; {self._state['thetas'].shape[1]:,} draws)"
        )
