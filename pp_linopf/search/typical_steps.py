"""A few weighted steps that stand for a long horizon.

The steps are clustered by some features, such as the demand and the prices. Each cluster is represented by the step
nearest to its centre. The weights are then calibrated, so that the sample gives each feature its true total.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from pp_linopf.arrays import Array

_PULL_OF_TOTALS = 1e3
"""In the calibration, meeting the features' totals counts this much more than keeping the clusters' sizes."""


@dataclass(frozen=True)
class TypicalSteps:
    """`steps` are in order of time, and each counts `weights` times.

    `stand_in` has, for every step of the horizon, the place in `steps` of the one that represents it.
    """

    steps: Array
    weights: Array
    stand_in: Array

    @staticmethod
    def all_of(counts: Array) -> "TypicalSteps":
        return TypicalSteps(np.arange(len(counts)), counts, np.arange(len(counts)))


def typical_steps(features: Array, most: int, counts: Array | None = None) -> TypicalSteps:
    """At `most` so many steps. `features` is steps x features, in any units. Each step `counts` so many times."""
    counts = np.ones(len(features)) if counts is None else counts
    # Scale by the root mean square, not the standard deviation: a nearly constant feature should not use up clusters.
    size = np.sqrt((features**2).mean(axis=0))
    features = features[:, size > 0] / size[size > 0]
    clusters = clusters_of(features, most)
    centres = np.array([own[_squared_distances(features[own]).sum(axis=1).argmin()] for own in clusters])
    order = np.argsort(centres)
    stand_in = np.empty(len(features), np.intp)
    for place, number in enumerate(order):
        stand_in[clusters[number]] = place
    weights = _calibrated(features, counts / counts.mean(), centres[order], stand_in)
    return TypicalSteps(centres[order], weights * counts.mean(), stand_in)


def _squared_distances(features: Array) -> Array:
    return (features - features.mean(axis=0)) ** 2


def clusters_of(features: Array, count: int) -> list[Array]:
    """Split the most varied cluster in two, again and again. So a single price spike gets a cluster of its own."""
    clusters = [np.arange(len(features))]
    variation = [_squared_distances(features).sum(axis=0)]
    while len(clusters) < count:
        widest = int(np.argmax([own.sum() for own in variation]))
        if variation[widest].sum() < 1e-12:
            break
        steps, feature = clusters.pop(widest), variation.pop(widest).argmax()
        steps = steps[np.argsort(features[steps, feature], kind="stable")]
        for part in np.split(steps, [_best_split(features[steps, feature])]):
            clusters.append(part)
            variation.append(_squared_distances(features[part]).sum(axis=0))
    return clusters


def _best_split(ascending: Array) -> int:
    """How many values go to the lower part, for the least variance within the two parts."""
    lower = np.arange(1, len(ascending))
    explained = np.cumsum(ascending - ascending.mean())[:-1] ** 2 / (lower * (len(ascending) - lower))
    return int(lower[explained.argmax()])


def _calibrated(features: Array, counts: Array, centres: Array, stand_in: Array) -> Array:
    """The weights nearest to the clusters' sizes that give the true number of steps, and each feature's total."""
    sizes = np.maximum(np.bincount(stand_in, counts), 1e-9)
    columns = np.column_stack((np.ones(len(features)), features))
    pull = _PULL_OF_TOTALS / np.sqrt(len(features))
    rows = np.vstack((np.diag(sizes**-0.5), pull * columns[centres].T))
    return np.asarray(nnls(rows, np.append(sizes**0.5, pull * counts @ columns))[0])
