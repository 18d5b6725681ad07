"""The Cox partial likelihood, for many linear predictors at once."""

import numpy as np

from afdask.phenotypes.fitting.likelihood import Likelihood, Slope
from afdask.runtime.compiled import kernel
from afdask.schema import Array


def cox_order(time: Array, event: Array) -> Array:
    """Return the order of samples that `Cox` needs: the latest time first, and censored samples first among ties."""
    return np.lexsort((event, -time))


class Cox(Likelihood):
    """The partial likelihood of samples in `cox_order`. In that order, each risk set is a run of the first samples.

    Three arrays have one element for each event. The event's risk set is the samples before `stop`, and the events tied
    with it are the samples from `start` up to `stop`. Efron's method takes a `share` of those tied events out of the
    risk set, and Breslow's takes none. With either method, the gradient is the martingale residual.

    With times of `entry`, a sample is at risk only after it has entered. In the order `by_entry`, which has the latest
    entry first, the first `not_entered` samples have not entered by the event's time. Their sum is subtracted.
    """

    def __init__(self, time: Array, event: Array, entry: Array | None = None, *, efron: bool) -> None:
        self.event = event
        failed = np.flatnonzero(event)
        self.stop = np.searchsorted(-time, -time[failed], side="right")
        tied = np.bincount(self.stop)[self.stop]
        self.start = self.stop - tied
        self.share = ((failed - self.start) / tied if efron else np.zeros(len(failed)))[:, None]
        self.has_ties = bool(self.share.any())
        # For each sample: the first event whose risk set reaches it, and the first whose ties lie wholly beyond it.
        samples = np.arange(len(time))
        self.first_with_stop = np.searchsorted(self.stop, samples, side="right")
        self.first_with_start = np.searchsorted(self.start, samples, side="right")
        self.by_entry = None
        if entry is not None:
            self.by_entry = np.argsort(-entry, kind="stable")
            self.not_entered = np.searchsorted(-entry[self.by_entry], -time[failed], side="right")
            self.first_before_entry = np.searchsorted(-time[failed], -entry, side="left")

    def slope(self, predictor: Array) -> Slope:
        shifted = predictor - predictor.max(axis=0)
        risk = np.exp(shifted)
        totals = self._over_risk_sets(risk)
        hazard = _sums_from((1 - self.share) / totals)[self.first_with_stop]
        if self.has_ties:
            hazard += _sums_from(self.share / totals)[self.first_with_start]
        if self.by_entry is not None:
            hazard -= _sums_from(1 / totals)[self.first_before_entry]
        expected = risk * hazard
        loglik = self.event @ shifted - np.log(totals).sum(axis=0)
        return Slope(loglik, self.event[:, None] - expected, expected, risk, totals)

    def information(self, slope: Slope, shared: Array, genes: Array | None) -> Array:
        assert slope.risk is not None and slope.totals is not None
        columns = [*shared.T[:, :, None], *([] if genes is None else [genes])]
        means = np.empty((1 if genes is None else genes.shape[1], len(columns), len(self.stop)))
        for at, column in enumerate(columns):
            means[:, at] = (self._over_risk_sets(slope.risk * column) / slope.totals).T
        return super().information(slope, shared, genes) - means @ means.transpose(0, 2, 1)

    def _over_risk_sets(self, values: Array) -> Array:
        """Return the sums (events, g) of `values` (n, g) over each event's risk set."""
        sums = _prefix_sums(values, self.start, self.stop, self.share[:, 0])
        if self.by_entry is not None:
            sums -= _prefix_sums(values[self.by_entry], self.not_entered, self.not_entered, np.zeros(len(sums)))
        return sums


def _prefix_sums(values: Array, start: Array, stop: Array, share: Array) -> Array:
    sums = np.empty((len(stop), values.shape[1]))
    _sum_prefixes(np.ascontiguousarray(values), start, stop, share, np.zeros((2, values.shape[1])), sums)
    return sums


def _sums_from(values: Array) -> Array:
    """Return the tail sums of the rows: row i is the sum of ``values[i:]``, and a last row of zeros is added."""
    sums = np.zeros((len(values) + 1, values.shape[1]))
    np.cumsum(values[::-1], axis=0, out=sums[-2::-1])
    return sums


@kernel
def _sum_prefixes(values: Array, start: Array, stop: Array, share: Array, running: Array, sums: Array) -> None:
    """Write each event's sum over its risk set into `sums`.

    - `values` (n, g) holds the terms to add, with a row for each sample.
    - `start`, `stop` and `share` (events,) define the risk sets, and `stop` never decreases. An event's sum is that of
      ``values[:stop]``, less `share` times that of ``values[start:stop]``.
    - `running` (2, g) is working space for those two sums, and must start at zero.
    - `sums` (events, g) receives the result.
    """
    whole, tied, sample = running[0], running[1], 0
    for event in range(len(stop)):
        while sample < stop[event]:
            row, is_first = values[sample], sample <= start[event]
            for gene in range(row.size):
                whole[gene] += row[gene]
                tied[gene] = row[gene] if is_first else tied[gene] + row[gene]
            sample += 1
        out, part = sums[event], share[event]
        for gene in range(out.size):
            out[gene] = whole[gene] - part * tied[gene]
