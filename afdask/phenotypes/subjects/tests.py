"""The marginal tests of samples that come in subjects.

A random intercept fitted to the phenotype gives a working model, under which each gene's correlation is computed. If
values drift or variances differ, the working model misstates the variance of that correlation. The factor by which it
does so is the gene's *design effect*, and is estimated from the spread of the subjects' terms.
"""

from dataclasses import dataclass

import numpy as np

from afdask.phenotypes.design import Design
from afdask.phenotypes.fitting.basis import covariate_basis
from afdask.phenotypes.fitting.effects import fit_effects
from afdask.phenotypes.fitting.fits import Fitter
from afdask.phenotypes.marginal.correlation import Correlations
from afdask.phenotypes.marginal.evidence import evidence_of
from afdask.phenotypes.marginal.skewness import HARMLESS, MOST_GENE_SKEWNESS, allowing_for_skewness, from_moments
from afdask.phenotypes.marginal.tests import EVERY_GENE, MarginalTests, Table, rows_of, take_genes
from afdask.phenotypes.subjects.terms import SubjectTerms
from afdask.runtime.compiled import helper, kernel
from afdask.schema import Array

# Fewer genes cannot show how design effects vary.
_FEWEST_GENES = 20
# The working model is left uncorrected if the mean design effect lies in this range, and if less than this share of
# the design effects' variance between genes is real.
_NEARLY_ONE = (0.9, 1.06)
_LITTLE_SPREAD = 0.15
_CONSTANT = 1e-10
_STRIP = 128  # The kernel works on this many genes at a time.


@dataclass(frozen=True)
class SubjectTests(MarginalTests):
    """The tests of K phenotypes on samples that come in subjects, with one element of `terms` for each phenotype."""

    terms: list[SubjectTerms]

    @classmethod
    def of(cls, design: Design, fitter: Fitter, drawn: Array | None = None) -> "SubjectTests":
        rows, slots = rows_of(drawn, len(design.values))
        terms = [SubjectTerms.of(design, column, fitter, slots) for column in range(len(design.names))]
        return cls([each.fit for each in terms], covariate_basis(design.covariates), rows, slots, terms)

    def test(self, genes: Array, for_skewness: bool = False) -> Table:
        """Return the genes' `_summaries` under the working model, from which `pooled` computes the evidence."""
        exact = np.require(genes, np.float64, ["C", "W"])
        rows = [_summaries(terms, exact) for terms in self.terms]
        table = {name: np.stack([row[name] for row in rows]).astype(genes.dtype) for name in rows[0]}
        if for_skewness:
            of_phenotypes = np.array([[np.sum(terms.residual**3)] for terms in self.terms], dtype=genes.dtype)
            matters = np.abs(of_phenotypes) * MOST_GENE_SKEWNESS > HARMLESS
            table["skewness"] = of_phenotypes * matters * table["unit_skewness"]
        return table | {"length": table["unit_length"].max(axis=0)}

    def pooled(self, table: Table, typical: Array | slice = EVERY_GENE) -> Table:
        """Return the table with each correlation divided by the root of its shrunk design effect.

        The design effect does not depend on the signs of the terms, so flipping those signs gives a valid null. The
        column ``null_scale`` (K, g) turns a gene's sums of flipped terms into null correlations. It takes the gene's
        own signal out of the spread of those sums, because that signal would widen the pooled null.
        """
        known = take_genes(table, typical)
        mean, trust = np.transpose([_prior(terms, known, row) for row, terms in enumerate(self.terms)])[..., None]
        with_signal, without = (
            np.maximum((1 - trust) * mean + trust * table[name], 1e-6) for name in ("spread", "noise")
        )
        dtype = table["correlation"].dtype
        correlation = np.clip(table["correlation"] / np.sqrt(with_signal), -1, 1).astype(dtype)
        evidence = evidence_of(correlation, [terms.degrees for terms in self.terms])
        if "skewness" in table:
            evidence = allowing_for_skewness(evidence, table["skewness"])
        squares = table["unit_length"] ** 2 * table["spread"] * without
        scale = np.sqrt(np.divide(table["noise"], squares, out=np.zeros_like(squares), where=squares > 0))
        direction = np.where(correlation < 0, -1, 1).astype(np.int8)
        return table | {"correlation": correlation, "evidence": evidence, "direction": direction, "null_scale": scale}

    def effects(self, genes: Array) -> tuple[Array, Array]:
        effect, error = np.stack([_effects(terms, genes) for terms in self.terms], axis=1)
        return effect, error


def _prior(terms: SubjectTerms, table: Table, row: int) -> tuple[float, float]:
    """Return the genes' mean design effect, and the share of its variance between genes that is not sampling error."""
    noise, doubt = (table[name][row, table["unit_length"][row] > 0].astype(np.float64) for name in ("noise", "doubt"))
    if len(noise) < _FEWEST_GENES:
        return 1.0, float(not terms.is_constant_within)
    mean, trust = noise.mean(), max(0.0, 1 - doubt.mean() / max(noise.var(ddof=1), 1e-12))
    return (1.0, 0.0) if _NEARLY_ONE[0] < mean < _NEARLY_ONE[1] and trust < _LITTLE_SPREAD else (mean, trust)


def _effects(terms: SubjectTerms, genes: Array) -> Array:
    """Return the genes' effects and standard errors on one phenotype, stacked as (2, g).

    A phenotype that is constant within subjects is fitted on the subjects' means. Any other has clustered errors.
    """
    table, fit = _summaries(terms, np.require(genes, np.float64, ["C", "W"])), terms.fit
    found = Correlations(table["correlation"][None], table["unit_length"][None], table["unit_length"])
    if terms.is_constant_within:
        return np.vstack(fit_effects(terms.means @ genes, [fit], found))
    if fit.model is not None:
        return np.vstack(fit_effects(terms.own @ genes, [fit], found, terms.subjects))
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.where(found.overall > 0, np.linalg.norm(terms.whitened) / found.overall, np.nan)
    error = np.sqrt((1 - table["correlation"] ** 2) * table["noise"] / terms.degrees)
    return np.stack([table["correlation"], error]) * ratio


def _summaries(terms: SubjectTerms, genes: Array) -> Table:
    """Return the statistics (g,) of float64 `genes` (rows, g) against one phenotype, under the working model.

    - ``correlation``, ``unit_length`` and ``unit_skewness`` describe the gene's residual on the units.
    - ``spread`` is the design effect estimated from the subjects' terms as they are.
    - ``noise`` is the design effect after the gene's own signal is taken out, and ``doubt`` is its sampling variance.
    """
    units = len(terms.residual)
    to_coefficients, *layout = terms.layout
    by_subject, by_gene = np.empty((3, len(terms.present), _STRIP)), np.empty((2, _STRIP))
    found = np.zeros((7, genes.shape[1]))
    _sum_over_subjects(genes, to_coefficients @ genes, *layout, by_subject, by_gene, found)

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
    """Add `weight` times `values` (g,) to `total` (g,), in place."""
    for gene in range(total.size):
        total[gene] += weight * values[gene]


@helper
def _clear(values: Array) -> None:
    """Set `values` (g,) to zero."""
    for gene in range(values.size):
        values[gene] = 0


@kernel
def _sum_over_subjects(
    genes: Array,
    coefficients: Array,
    mean_weights: Array,
    row_starts: Array,
    rows: Array,
    unit_starts: Array,
    units: Array,
    unit_weights: Array,
    corrections: Array,
    by_subject: Array,
    by_gene: Array,
    found: Array,
) -> None:
    """Write seven sums for each gene into `found` (7, g), which must start at zero.

    A gene's *value* on a unit is its residual there, after whitening and regression on the covariates. A subject's
    *term* is the sum, over the subject's units, of the gene's value times the phenotype's unit residual.

    - `genes` (rows, g) is the block, and `coefficients` (rank, g) are the genes' coefficients on the covariates' axes.
    - `rows` and `mean_weights` list the rows of every subject, and their weights in the subject's mean. The entries of
      subject s run from ``row_starts[s]`` up to ``row_starts[s + 1]``.
    - `units` and `unit_starts` list the units of every subject in the same way.
    - `unit_weights` (units, 4 + rank) holds, for each unit, the weight of its own row, the number of that row, the
      weight of its subject's mean, the phenotype's unit residual, and then the covariates' axes.
    - `corrections` (subjects,) holds the squares of `SubjectTerms.corrections`.
    - `by_subject` (3, subjects, _STRIP) and `by_gene` (2, _STRIP) are working space.

    Rows 0 to 2 of `found` receive the sums of the values, of their squares and of their cubes. Row 3 is the sum of the
    terms, and row 4 the sum of their corrected squares. Row 5 is the same as row 4 after the gene's signal is taken out
    of each term, and row 6 estimates the sampling variance of row 5.
    """
    for start in range(0, genes.shape[1], _STRIP):
        stop = min(start + _STRIP, genes.shape[1])
        mean, value = by_gene[0][: stop - start], by_gene[1][: stop - start]
        first, total, third = found[0][start:stop], found[1][start:stop], found[2][start:stop]
        product, spread = found[3][start:stop], found[4][start:stop]
        noise, doubt = found[5][start:stop], found[6][start:stop]
        # First find each subject's term, and its sum of squared values.
        for subject in range(len(corrections)):
            term, square = by_subject[0, subject][: mean.size], by_subject[1, subject][: mean.size]
            _clear(mean)
            _clear(term)
            _clear(square)
            for entry in range(row_starts[subject], row_starts[subject + 1]):
                _add(mean, mean_weights[entry], genes[rows[entry]][start:stop])
            for entry in range(unit_starts[subject], unit_starts[subject + 1]):
                unit = unit_weights[units[entry]]
                own, pooled, residual, row = unit[0], unit[2], unit[3], genes[int(unit[1])][start:stop]
                for gene in range(mean.size):
                    value[gene] = own * row[gene] + pooled * mean[gene]
                for axis in range(len(coefficients)):
                    _add(value, -unit[4 + axis], coefficients[axis][start:stop])
                for gene in range(mean.size):
                    term[gene] += residual * value[gene]
                    square[gene] += value[gene] * value[gene]
                    first[gene] += value[gene]
                    third[gene] += value[gene] * value[gene] * value[gene]
            _add(total, 1.0, square)
            _add(product, 1.0, term)
        # Then take the gene's signal out of each term, in proportion to the subject's share of the squared values.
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
        # Last, measure how far each subject's squared term lies from its expected share of their sum.
        for subject in range(len(corrections)):
            leverage, left = by_subject[1, subject], by_subject[2, subject]
            for gene in range(mean.size):
                off = left[gene] - noise[gene] * leverage[gene]
                doubt[gene] += off * off
