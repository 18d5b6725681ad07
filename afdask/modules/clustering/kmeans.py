"""K-means and the self-organising map, for several weightings of the same points at once.

Points are (rows, dimensions), weights (runs, rows), centres (runs, k, dimensions) and labels (runs, rows).

Tight clustering makes hundreds of small fits. The libraries' functions make one fit at a time, and are many times
slower for that work, as benchmarks/modules.py shows.
"""

import numpy as np

from afdask.schema import Array

_ITERATIONS = 20
_SETTLED = 1e-3  # A squared move of the centres, for points of length 1.
_SAME_POINT = 1e-6
_MAP_EPOCHS = 20


def kmeans(points: Array, weights: Array, k: int, random: np.random.Generator) -> Array:
    """Label every point, whatever its weight, by its nearest centre. Too few distinct points leave labels unused."""
    centres, used = _seed(points, weights, k, random)
    lifted = _lift(points)
    moving = np.arange(len(weights))
    for _ in range(_ITERATIONS):
        before = centres[moving]
        after = _means(_totals(lifted, weights[moving], before, used[moving]), before)
        centres[moving] = after
        moving = moving[np.square(after - before).sum(axis=2).max(axis=1) > _SETTLED]
        if not moving.size:
            break
    return _nearest(_closeness(lifted, centres, used))


def self_organising_map(points: Array, weights: Array, k: int, random: np.random.Generator) -> Array:
    """Label every point by its nearest unit in a batch self-organising map.

    The map is a chain of k units, whose Gaussian neighbourhood shrinks to a single unit.
    """
    centres, _ = _seed(points, weights, k, random)
    used = np.ones(centres.shape[:2], bool)
    lifted = _lift(points)
    apart = np.subtract.outer(np.arange(k), np.arange(k))
    for radius in np.geomspace(max(1.0, k / 3), 0.15, _MAP_EPOCHS):
        neighbourhood = np.exp(-0.5 * np.square(apart / radius)).astype(np.float32)
        centres = _means(neighbourhood @ _totals(lifted, weights, centres, used), centres)
    return _nearest(_closeness(lifted, centres, used))


def group_sums(values: Array, weights: Array, labels: Array, k: int) -> Array:
    """Return the weighted sum (runs, k, columns) of the `values` (rows, columns) under each label."""
    return np.array([((own == np.arange(k)[:, None]) * run) @ values for own, run in zip(labels, weights, strict=True)])


def nearest_mean(points: Array, weights: Array, labels: Array, k: int) -> Array:
    """Label every point by the nearest mean of the groups, to which only points with weight contribute."""
    lifted = _lift(points)
    totals = group_sums(lifted, weights, labels, k)
    centres = _means(totals, np.zeros_like(totals[..., :-1]))
    return _nearest(_closeness(lifted, centres, totals[..., -1] > 0))


def _seed(points: Array, weights: Array, k: int, random: np.random.Generator) -> tuple[Array, Array]:
    """Return the starting centres of k-means++, and whether each is in use (runs, k).

    Each centre is a point, drawn in proportion to its squared distance from the centres before it.
    """
    runs = len(weights)
    centres = np.zeros((runs, k, points.shape[1]), np.float32)
    used = np.zeros((runs, k), bool)
    distance, odds = np.full(weights.shape, 2, np.float32), np.empty(weights.shape)
    for number in range(k):
        np.cumsum(np.multiply(weights, distance, out=odds), axis=1, out=odds)
        drawn = list(map(np.searchsorted, odds, (1 - random.random(runs)) * odds[:, -1]))
        centres[:, number], used[:, number] = points[drawn], odds[:, -1] > 0
        if number < k - 1:
            np.minimum(distance, 1 - points[drawn] @ points.T, out=distance)
            distance[distance <= _SAME_POINT] = 0
    return centres, used


def _lift(points: Array) -> Array:
    """Append a column of ones to the points, so that one matrix product gives distances, or sums with their counts."""
    return np.column_stack([points, np.ones(len(points), np.float32)])


def _closeness(lifted: Array, centres: Array, used: Array) -> Array:
    """Return a score (runs, k, rows) of each centre for each point, which is largest for the nearest centre in use."""
    offset = np.where(used, -0.5 * np.square(centres).sum(axis=2), np.float32(-1e9))
    planes = np.concatenate([centres, offset[..., None]], axis=2)
    return (planes.reshape(-1, lifted.shape[1]) @ lifted.T).reshape(*used.shape, -1)


def _nearest(closeness: Array) -> Array:
    """Return ``closeness.argmax(axis=1)``, which NumPy finds several times more slowly along so short an axis."""
    k = closeness.shape[1]
    from_last = np.arange(k, 0, -1, dtype=np.min_scalar_type(k))[:, None]
    return k - np.array([((run == run.max(axis=0)) * from_last).max(axis=0) for run in closeness], np.intp)


def _totals(lifted: Array, weights: Array, centres: Array, used: Array) -> Array:
    """Return the weighted sum of the points nearest to each centre, with their total weight in a last column."""
    shares = _closeness(lifted, centres, used)
    for closeness, run in zip(shares, weights, strict=True):  # One run at a time stays in the processor's cache.
        np.multiply(closeness == closeness.max(axis=0), run, out=closeness)
    return (shares.reshape(-1, len(lifted)) @ lifted).reshape(*used.shape, -1)


def _means(totals: Array, otherwise: Array) -> Array:
    counts = totals[..., -1:]
    return np.divide(totals[..., :-1], counts, out=otherwise.copy(), where=counts > 1e-20)
