"""Scores of forecasts, and the flat baseline that a forecast should beat."""

import numpy as np
import scoringrules
from jaxtyping import Float

#: The 23 quantiles that forecast hubs ask for.
HUB_LEVELS = np.round([0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99], 3)
NAMES = ("wis", "crps", "error", "coverage_50", "coverage_90")


def _crps(replicas: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Of the replicas' empirical law: E|X - y| - E|X - X'| / 2 (Gneiting and Raftery, 2007).

    It is written out, since the estimator that scoringrules picks differs between its versions.
    """
    count = len(replicas)
    rank_weights = (2 * np.arange(count) - count + 1) / count**2
    half_spread = np.tensordot(rank_weights, np.sort(replicas, axis=0), 1)
    return np.abs(replicas - observed).mean(axis=0) - half_spread


def scores_of(
    replicas: Float[np.ndarray, "replicas times columns"],
    observed: Float[np.ndarray, "times columns"],
) -> dict[str, Float[np.ndarray, "times columns"]]:
    """NaN where nothing was observed. "error" is that of the median, in size."""
    y = np.nan_to_num(observed)
    quantiles = np.quantile(replicas, HUB_LEVELS, axis=0)
    at = dict(zip(HUB_LEVELS.tolist(), quantiles))
    # The weighted interval score is twice the mean quantile score (Bracher et al., 2021). The
    # library's own function for it, in version 0.10, adds the median in place of its error.
    losses = scoringrules.quantile_score(y, quantiles, HUB_LEVELS[:, None, None])
    found = (
        2 * losses.mean(axis=0),
        _crps(replicas, y),
        np.abs(at[0.5] - y),
        (at[0.25] <= y) & (y <= at[0.75]),
        (at[0.05] <= y) & (y <= at[0.95]),
    )
    return {name: np.where(np.isnan(observed), np.nan, x) for name, x in zip(NAMES, found)}


def flat_baseline(
    past: Float[np.ndarray, "times columns"], horizon: int, replicas: int, rng: np.random.Generator
) -> Float[np.ndarray, "replicas horizon columns"]:
    """The last count, plus past changes of either sign, and not below zero (Cramer et al., 2022).

    Paths come in mirrored pairs, so the median is the last count itself.
    """
    paths = np.zeros((2 * -(-replicas // 2), horizon, past.shape[1]))
    for k, column in enumerate(past.T):
        known = column[~np.isnan(column)]
        changes = np.diff(column)
        changes = np.append(changes[~np.isnan(changes)], ([0] if len(known) < 3 else []))
        shape = len(paths) // 2, horizon
        walks = np.cumsum(
            rng.choice(np.append(changes, -changes if len(changes) else 0), shape), axis=1
        )
        paths[..., k] = (known[-1] if len(known) else 0) + np.concatenate([walks, -walks])
    return np.maximum(paths, 0)
