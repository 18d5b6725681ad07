"""What each gene's terms add up to over the subjects, in one sweep of a block."""

import numpy as np

from afdask.phenotypes.marginal.skewness import from_moments
from afdask.phenotypes.marginal.tests import Table
from afdask.phenotypes.subjects.terms import SubjectTerms
from afdask.runtime.compiled import helper, kernel
from afdask.schema import Array

_CONSTANT = 1e-10
_STRIP = 128


def summaries(terms: SubjectTerms, genes: Array) -> Table:
    """For float64 genes (rows, g): the correlation, length and skewness on the units, and the design effect.

    That is given with the gene's signal (``spread``) and without it (``noise``), with the latter's sampling variance.
    """
    units, (fitting, *layout) = len(terms.residual), terms.layout
    found, room = np.zeros((7, genes.shape[1])), (np.empty((3, len(terms.present), _STRIP)), np.empty((2, _STRIP)))
    _summarise(genes, fitting @ genes, *layout, *room, found)

    first, total, third, product, spread, noise, doubt = found
    inverse = np.divide(1, total, out=np.zeros_like(total), where=total > _CONSTANT)
    correlation = product * np.sqrt(inverse)
    scale = terms.degrees * inverse / np.maximum(1 - correlation**2, 1e-12)
    return {
        "correlation": correlation,
        "unit_length": np.sqrt(total) * (inverse > 0),
        "unit_skewness": from_moments(first / units, total / units, third / units),
        "spread": spread * (terms.degrees + 1) * inverse,
        "noise": noise * scale,
        "doubt": doubt * scale**2,
    }


@helper
def _add(total: Array, weight: float, values: Array) -> None:
    for gene in range(total.size):
        total[gene] += weight * values[gene]


@helper
def _clear(values: Array) -> None:
    for gene in range(values.size):
        values[gene] = 0


@kernel
def _summarise(
    genes: Array,
    fitted: Array,
    shares: Array,
    row_starts: Array,
    rows: Array,
    unit_starts: Array,
    units: Array,
    weights: Array,
    corrections: Array,
    by_subject: Array,
    room: Array,
    found: Array,
) -> None:
    for start in range(0, genes.shape[1], _STRIP):
        stop = min(start + _STRIP, genes.shape[1])
        mean, value = room[0][: stop - start], room[1][: stop - start]
        first, total, third = found[0][start:stop], found[1][start:stop], found[2][start:stop]
        product, spread = found[3][start:stop], found[4][start:stop]
        noise, doubt = found[5][start:stop], found[6][start:stop]
        for subject in range(len(corrections)):
            term, square = by_subject[0, subject][: mean.size], by_subject[1, subject][: mean.size]
            _clear(mean)
            _clear(term)
            _clear(square)
            for entry in range(row_starts[subject], row_starts[subject + 1]):
                _add(mean, shares[entry], genes[rows[entry]][start:stop])
            for entry in range(unit_starts[subject], unit_starts[subject + 1]):
                unit = weights[units[entry]]
                own, pooled, residual, row = unit[0], unit[2], unit[3], genes[int(unit[1])][start:stop]
                for gene in range(mean.size):
                    value[gene] = own * row[gene] + pooled * mean[gene]
                for axis in range(len(fitted)):
                    _add(value, -unit[4 + axis], fitted[axis][start:stop])
                for gene in range(mean.size):
                    term[gene] += residual * value[gene]
                    square[gene] += value[gene] * value[gene]
                    first[gene] += value[gene]
                    third[gene] += value[gene] * value[gene] * value[gene]
            _add(total, 1.0, square)
            _add(product, 1.0, term)
        for gene in range(mean.size):
            value[gene] = 1 / total[gene] if total[gene] > _CONSTANT else 0
        for subject in range(len(corrections)):
            term, leverage, left = by_subject[0, subject], by_subject[1, subject], by_subject[2, subject]
            correction = corrections[subject]
            for gene in range(mean.size):
                share = leverage[gene] * value[gene]
                rest = term[gene] - product[gene] * share
                leverage[gene], left[gene] = share, correction * rest * rest / (1 - share if share < 0.95 else 0.05)
            for gene in range(mean.size):
                spread[gene] += correction * term[gene] * term[gene]
                noise[gene] += left[gene]
        for subject in range(len(corrections)):
            leverage, left = by_subject[1, subject], by_subject[2, subject]
            for gene in range(mean.size):
                off = left[gene] - noise[gene] * leverage[gene]
                doubt[gene] += off * off
