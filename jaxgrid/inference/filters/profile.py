"""Intervals and curvature from log-likelihoods that carry Monte Carlo error."""

import itertools

import numpy as np
import scipy.special


def _quadratic(
    x: np.ndarray, y: np.ndarray, centre: float, share: float
) -> tuple[np.ndarray, np.ndarray]:
    """A parabola in x - centre through near points, by tricube weights; and its covariance."""
    distance = np.abs(x - centre)
    weights = np.clip(1 - (distance / (1.05 * np.quantile(distance, share))) ** 3, 0, 1) ** 3
    design = np.vander(x - centre, 3)
    inverse = np.linalg.pinv(design.T * weights @ design) @ (design.T * weights)
    coefficients = inverse @ y
    residuals = y - design @ coefficients
    spare = max(weights.sum() - np.trace(weights * design.dot(inverse).T), 1)
    return coefficients, inverse @ inverse.T * (weights @ residuals**2) / spare


def adjusted_interval(x: np.ndarray, y: np.ndarray, level: float) -> tuple[float, float]:
    """The Monte Carlo adjusted profile interval (Ionides, Bretó, Park, Smith and King, 2017).

    The profile y is smoothed, and the usual cutoff is widened by the Monte Carlo error in where its
    peak lies. An end that the points do not reach is infinite.
    """
    y = np.maximum(y, y.max() - 30)  # a collapse says only that a point is far off
    grid = np.linspace(x.min(), x.max(), 400)
    smooth = np.array([_quadratic(x, y, centre, 0.75)[0][2] for centre in grid])
    (a, b, _), covariance = _quadratic(x, y, grid[np.argmax(smooth)], 0.75)
    # Those of the peak's place, -b / 2a, in each of the three coefficients.
    slopes = np.zeros(3)
    if a < 0:
        slopes = np.array([b / (2 * a * a), -1 / (2 * a), 0])
    cutoff = scipy.special.ndtri((1 + level) / 2) ** 2 * (0.5 - a * slopes @ covariance @ slopes)
    within = np.flatnonzero(smooth >= smooth.max() - cutoff)
    return (
        -np.inf if within[0] == 0 else grid[within[0]],
        np.inf if within[-1] == 399 else grid[within[-1]],
    )


def curvature_of(points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Minus the Hessian of a quadratic through log-likelihoods. The lowest count least."""
    size = points.shape[1]
    pairs = list(itertools.combinations_with_replacement(range(points.shape[1]), 2))
    products = [points[:, i] * points[:, j] for i, j in pairs]
    design = np.column_stack([*products, points, np.ones(len(points))])
    drop = np.minimum(values.max() - values, 1e4)
    weights = 1 / (1 + drop / (2 * size))
    coefficients = np.linalg.lstsq(design * weights[:, None], drop * weights, rcond=None)[0]
    half = np.zeros((size, size))
    half[tuple(np.transpose(pairs))] = coefficients[: len(pairs)]
    return half + half.T
