"""Moderated t-tests, in which each gene's variance borrows from the other genes' (Smyth, 2004)."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from afdask.phenotypes.design import Design
from afdask.phenotypes.fitting.basis import covariate_basis, indicator, residualise
from afdask.phenotypes.marginal.design_effect import MOST_LEVERAGE, is_shifted, share_of_degrees
from afdask.phenotypes.marginal.evidence import evidence_of
from afdask.phenotypes.marginal.genes import gene_residuals
from afdask.phenotypes.marginal.sample_model import Inheritance
from afdask.phenotypes.marginal.tests import EVERY_GENE, MarginalTests, Table, for_all_genes, rows_of
from afdask.phenotypes.types.family import PhenotypeFit
from afdask.schema import Array

# A sum of squares counts as zero below this share of the gene's squared residual on the whole cohort.
_CONSTANT = 1e-10
# The prior has at most this many degrees of freedom. Genes whose variances seem more alike than that, as after
# standardising, have correlations that hide the differences. A stronger prior would make small p-values too small.
_MOST_DEGREES = 30.0
_FEWEST_GENES, _FEW_VALUES = 3, 12


@dataclass(frozen=True)
class Units:
    """A phenotype's independent observations: its samples, or one number for each subject.

    `matrix` (units, n) turns a gene's samples into units. On the units, `axes` (units, rank) spans the covariates, and
    `direction` (units,) is the phenotype's residual, scaled to unit length.
    """

    fit: PhenotypeFit
    matrix: Array
    axes: Array
    direction: Array

    @property
    def degrees(self) -> int:
        return len(self.direction) - self.axes.shape[1] - 1


@dataclass(frozen=True)
class _Projection:
    """The matrices that split a gene into its product with one phenotype and its noise.

    - `matrix` (units, rows) turns a block of genes into units, with the covariates regressed out.
    - `signals` (units, s) has orthonormal columns that span the phenotypes, the tested one first. A gene's *noise* is
      its residual on these columns.
    - `weights` (units,) turns the squared noise into the sandwich variance of the gene's product with the phenotype.
    - `inverse` (units,) is 1/(1 − leverage), or 0 for a unit whose leverage is too high to show its variance.
    """

    matrix: Array
    signals: Array
    weights: Array
    inverse: Array
    degrees: int

    @classmethod
    def of(cls, units: Units, phenotypes: Array, slots: Array) -> "_Projection":
        """Return the projection for one phenotype's `units`.

        The columns of `phenotypes` (n, K) are regressed out of the noise, using at most half the degrees of freedom.
        """
        own = np.column_stack([units.axes, units.direction])
        others = span_of(residualise(units.matrix @ phenotypes, own))[:, : units.degrees // 2]
        free, shares = 1 - np.square(own).sum(axis=1) - np.square(others).sum(axis=1), units.direction**2
        inverse = np.divide(1, free, out=np.zeros_like(free), where=free > 1 - MOST_LEVERAGE)
        weights = shares * inverse + shares[inverse == 0].sum() / (units.degrees - others.shape[1])
        matrix = (indicator(slots) @ residualise(units.matrix, units.axes).T).T
        return cls(
            np.ascontiguousarray(matrix), np.column_stack([units.direction, others]), weights, inverse, units.degrees
        )

    @property
    def noise_degrees(self) -> int:
        return self.degrees + 1 - self.signals.shape[1]

    def sums(self, genes: Array) -> Table:
        """Return the sums (g,) over the units, for a block of `genes` (rows, g).

        ``product`` is the gene's product with the phenotype, and ``left`` its sum of squares after regression on that
        phenotype. ``noise`` is the sum of the squared noise, and ``sandwich`` the same sum with `weights`. The two
        columns whose names end in ``_fourth`` are the matching sums of fourth powers.
        """
        units = self.matrix @ genes
        product, noise = self.signals[:, 0] @ units, np.square(residualise(units, self.signals))
        left = np.square(units - np.outer(self.signals[:, 0], product)).sum(axis=0)
        return {
            "product": product,
            "left": left,
            "noise": noise.sum(axis=0),
            "sandwich": self.weights @ noise,
            "sandwich_fourth": (self.weights * self.inverse) @ np.square(noise),
            "noise_fourth": self.inverse @ np.square(noise),
        }


@dataclass(frozen=True)
class ModeratedTests(MarginalTests):
    """The moderated t-tests of K phenotypes, with one of the `projections` for each.

    `correlation` (K, K) is the correlation between the statistics of a gene that follows no phenotype. `overlap` is the
    smallest share of their units that two phenotypes have in common.
    """

    projections: list[_Projection]
    correlation: Array
    overlap: float
    inheritance: Inheritance | None

    @classmethod
    def of(
        cls, design: Design, units: list[Units], drawn: Array | None, inheritance: Inheritance | None
    ) -> "ModeratedTests":
        rows, slots = rows_of(drawn, len(design.values))
        vectors = np.column_stack([each.direction @ each.matrix for each in units])
        covariance = vectors.T @ vectors
        if design.subjects is not None:
            sums = indicator(design.subjects) @ vectors
            covariance += design.genes_ratio * sums.T @ sums
        lengths = np.sqrt(np.diag(covariance))
        return cls(
            [each.fit for each in units],
            covariate_basis(design.covariates),
            rows,
            slots,
            [_Projection.of(each, vectors, slots) for each in units],
            covariance / np.outer(lengths, lengths),
            _overlap(units),
            inheritance,
        )

    def test(self, genes: Array, for_skewness: bool = False) -> Table:
        """Return each gene's sums of squares, for `pooled`. So few values say nothing about a gene's skewness."""
        rows = [projection.sums(genes.astype(np.float64)) for projection in self.projections]
        table = {name: np.stack([row[name] for row in rows]).astype(genes.dtype) for name in rows[0]}
        total = (table["product"] ** 2 + table["left"]).max(axis=0)
        return table | {"length": np.sqrt(total) * (total > _CONSTANT)}

    def effects(self, genes: Array) -> tuple[Array, Array]:
        raise TypeError("Effects are never moderated: they come from the model's `tests_for_effects`.")

    def pooled(self, table: Table, typical: Array | slice = EVERY_GENE) -> Table:
        """Return the table with the moderated tests.

        The ``prior`` sum of squares is added to each gene's own, and the prior's degrees of freedom to the test's.
        """
        if self.inheritance:
            estimates = self.inheritance.of_genes(table["place"])
        else:
            estimates = self._estimate_prior(table, typical)
        # These columns are the same for all genes. Their maximum is that value, and is defined even without genes.
        whole = estimates["prior_degrees"].max(axis=1, initial=0) + [each.degrees for each in self.projections]
        inflation = estimates["inflation"].max(axis=1, initial=1)
        degrees = whole * [
            share_of_degrees(own, each.signals[:, 0]) for own, each in zip(inflation, self.projections, strict=True)
        ]
        product = table["product"] * (table["product"] ** 2 + table["left"] > _CONSTANT)
        length = np.sqrt(product**2 + (inflation * degrees / whole)[:, None] * (estimates["prior"] + table["left"]))
        correlation = np.divide(product, length, out=np.zeros_like(product), where=length > 0)
        found = {
            "correlation": correlation,
            "evidence": evidence_of(correlation, degrees.tolist()),
            "direction": np.where(product < 0, -1, 1).astype(np.int8),
            "degrees": for_all_genes(degrees, product.shape[1]),
        }
        return table | estimates | found

    def _estimate_prior(self, table: Table, typical: Array | slice) -> Table:
        """Return the columns ``prior``, ``prior_degrees`` and ``inflation`` (K, g), fitted to the `typical` genes.

        ``prior`` is the prior's sum of squares on the scale of the gene's unit residual. ``inflation`` is the design
        effect that all the genes have in common.
        """
        logs, phenotypes = 2 * np.log(table["scale"]), len(self.projections)
        prior, degrees, inflation = np.zeros(table["left"].shape), np.zeros(phenotypes), np.ones(phenotypes)
        for row, projection in enumerate(self.projections):
            # A gene that the phenotypes fit exactly has tied values, and says nothing of the variances.
            used = np.arange(len(logs))[typical][table["noise"][row, typical] > _CONSTANT]
            noise = table["noise"][row, used]
            degrees[row], log_scale = variance_prior(np.log(noise) + logs[used], projection.noise_degrees)
            prior[row] = degrees[row] * np.exp(np.minimum(log_scale - logs, 60))
            # Each square is also part of its divisor, which the fourth powers make up for.
            moderated = prior[row, used] + noise
            sandwich, plain = (
                (table[name][row, used] + 2 / 3 * table[f"{name}_fourth"][row, used] / moderated) / moderated
                for name in ("sandwich", "noise")
            )
            inflation[row] = _inflation(sandwich, plain / projection.noise_degrees)
        shared = {"prior_degrees": degrees, "inflation": inflation}
        return {"prior": prior} | {name: for_all_genes(own, len(logs)) for name, own in shared.items()}


def span_of(columns: Array) -> Array:
    """Return an orthonormal basis of `columns` that have about unit length, with the leading directions first."""
    vectors, singular, _ = np.linalg.svd(columns, full_matrices=False)
    return vectors[:, singular > 1e-7]


def _overlap(units: list[Units]) -> float:
    """Return the smallest share of one phenotype's units that lies in the span of another phenotype's units."""
    spans = [span_of(each.matrix.T) for each in units]
    every, starts = np.hstack(spans), np.cumsum([0, *(span.shape[1] for span in spans[:-1])])
    return float(min(np.add.reduceat(np.square(span.T @ every).mean(axis=0), starts).min() for span in spans))


def _inflation(sandwich: Array, plain: Array) -> float:
    """Return the genes' common design effect, from their `sandwich` and `plain` variances (g,).

    The result is never below 1, because a handful of samples that happen to agree are no reason to trust a test more.
    """
    if len(plain) < 2:
        return 1.0
    ratio = float(sandwich.sum() / plain.sum())
    error = float((sandwich - ratio * plain).std(ddof=1) / plain.mean() / np.sqrt(len(plain)))
    return ratio if ratio > 1 and is_shifted(ratio, error) else 1.0


def variance_prior(log_squares: Array, degrees: int) -> tuple[float, float]:
    """Return the prior's degrees of freedom and the log of its scale.

    The prior is a scaled inverse chi-squared distribution, fitted to the moments of the variances' logs.
    `log_squares` (g,) holds the logs of the genes' residual sums of squares, each on `degrees` degrees of freedom. The
    variance of these logs is raised by its standard error, so that a few genes cannot seem to agree by chance.
    """
    from scipy.optimize import brentq

    if len(log_squares) < _FEWEST_GENES:
        return 0.0, 0.0
    variance = log_squares.var(ddof=1) * (1 + np.sqrt(2 / (len(log_squares) - 1)))
    excess, half = variance - special.polygamma(1, degrees / 2), degrees * len(log_squares) / 2
    if excess > special.polygamma(1, half):
        half = brentq(lambda value: special.polygamma(1, value) - excess, 1e-4, half)
    centre = log_squares.mean() - special.digamma(degrees / 2) + special.digamma(half) - np.log(2 * half)
    return min(2 * float(half), _MOST_DEGREES), float(centre)


def suits_a_prior(expression: Array) -> bool:
    """Return whether genes (g, n) can be taken as Gaussian with variances of their own.

    They cannot if most take only a few distinct values, or if their variances differ far less than chance alone would
    make them, as after scaling each gene or taking its normal scores.
    """
    samples = expression.shape[1]
    genes = gene_residuals(expression, covariate_basis(np.empty((samples, 0))))
    if genes.tested.sum() < _FEWEST_GENES or samples < 2:
        return False
    distinct = np.median([len(np.unique(gene)) for gene in expression[genes.tested]])
    variance = np.var(2 * np.log(genes.length[genes.tested]), ddof=1)
    return bool(distinct > min(2 * samples / 3, _FEW_VALUES) and variance > special.polygamma(1, (samples - 1) / 2) / 2)
