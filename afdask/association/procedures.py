"""The plain procedure, the robust one and the published one: all the ways in which they differ."""

from dataclasses import replace

import numpy as np

from afdask.errors import option
from afdask.nulls.null import keeping_ties
from afdask.phenotypes.design import Design
from afdask.phenotypes.fitting.fits import with_normal_scores
from afdask.phenotypes.marginal.clipping import clip_genes, fewest_carriers
from afdask.phenotypes.marginal.evidence import wald_evidence
from afdask.phenotypes.marginal.tests import MarginalTests, Table
from afdask.phenotypes.types.family import Family, Observations, PhenotypeFit
from afdask.schema import Array


class Procedure:
    """The plain procedure: the genes and the null get the same score tests, so a gene is ranked like a null row."""

    name = "calibrated"
    warning = ""
    # For reports: a few words for the summary, a clause that ends the methods' first sentence, and the marginal tests.
    label, source, marginal_tests = "", "", "t-tests of the correlation between gene and phenotype residuals"
    description: tuple[str, ...] = ()  # Further sentences for the methods.
    # The advice if the calibration check fails. It is empty if no other procedure would do better.
    remedy = "Try the robust tests, which are the default: leave out robust=False (--no-robust)."
    meta_obstacle = ""  # As in `Scheme`.
    refines = takes_any_null = True
    is_robust = False
    # A gene's count is at least `least_count`, and it is compared with the null rows' after adding `count_offset`.
    least_count, count_offset = 0, 1
    counts_ties = True

    def tested_design(self, design: Design) -> tuple[Design, Array]:
        """Return the design that is tested, in replicates too, and whether normal scores replace each phenotype."""
        return design, np.zeros(len(design.names), dtype=bool)

    def tested_genes(self, unit: Array, basis: Array) -> tuple[Array, dict[int, str]]:
        """Return the residuals that are tested, and the reason for each gene that cannot be tested.

        `unit` (samples, genes) holds the genes' residuals, scaled to length 1, and `basis` spans the covariates.
        """
        return unit, {}

    def fit(self, family: Family, observed: Observations) -> PhenotypeFit | None:
        """Fit a phenotype on the covariates alone, for the tests."""
        return family.fit(observed)

    def fit_for_effects(self, family: Family, observed: Observations) -> PhenotypeFit | None:
        """Fit a phenotype on the covariates alone, for the estimates of the genes' effects."""
        return self.fit(family, observed)

    def test(self, tests: MarginalTests, genes: Array) -> Table:
        """Return the marginal tests of the genes' residuals (samples, genes)."""
        return tests.test(genes, for_skewness=self.is_robust)

    def observed(self, evidence: Array, has_ties: bool) -> Array:
        """Return the genes' evidence as it is compared with the null, so that a tie survives rounding."""
        return keeping_ties(evidence) if has_ties else evidence

    def pvalues(self, extreme: Array, rows: int) -> Array:
        """Return p-values from the number of null rows, out of `rows`, that are as `extreme` as each gene."""
        return (1 + extreme) / (rows + 1)

    def at_floor(self, counts: Array, extreme: Array) -> Array:
        """Return whether each gene is more extreme in AFp than the whole null."""
        return counts == 0


class Robust(Procedure):
    """The default procedure, with normal scores, clipped genes, and allowance for unequal variances and skewness."""

    is_robust = True
    description = ("For the tests, each gene's outlying residuals were clipped.",)
    remedy = ""

    def tested_design(self, design: Design) -> tuple[Design, Array]:
        return with_normal_scores(design)

    def tested_genes(self, unit: Array, basis: Array) -> tuple[Array, dict[int, str]]:
        clipped, carriers = clip_genes(unit, basis)
        sparse = np.flatnonzero((carriers > 0) & (carriers < fewest_carriers(len(unit))))
        reason = "too sparse for a test to hold its level: its variation lies in about {:.0f} of {:,} samples"
        return clipped, {int(gene): reason.format(carriers[gene], len(unit)) for gene in sparse}

    def fit(self, family: Family, observed: Observations) -> PhenotypeFit | None:
        fit = family.fit(observed)
        return fit and replace(fit, variance=family.variance(observed, fit))

    def fit_for_effects(self, family: Family, observed: Observations) -> PhenotypeFit | None:
        return family.fit_with_robust_errors(observed)


class Published(Procedure):
    """The procedure of the authors' R package, with its faults: Wald tests meet a null of score tests, without ties."""

    name = "published"
    warning = (
        'procedure="published" reproduces the R package with its faults: its p-values can be far too small. '
        "Use it to compare with earlier results, and the default procedure to draw conclusions."
    )
    label, source, marginal_tests = "published procedure", ", following the published R package", "Wald tests"
    remedy = f"Try the default procedure: leave out {option('procedure')}."
    meta_obstacle = 'procedure="published"'
    refines = takes_any_null = False
    least_count, count_offset = 1, -1
    counts_ties = False

    def fit(self, family: Family, observed: Observations) -> PhenotypeFit | None:
        return family.fit_as_in_r(observed)

    def test(self, tests: MarginalTests, genes: Array) -> Table:
        """Return Wald tests. For a phenotype that is fitted by least squares, the Wald test is the score test."""
        table, (effect, error) = tests.test(genes), tests.effects(genes)
        for row in (row for row, fit in enumerate(tests.fits) if fit.model is not None):
            table["evidence"][row] = wald_evidence(effect[row] / error[row])
            table["direction"][row] = np.where(np.isnan(effect[row]), table["direction"][row], np.sign(effect[row]))
        return table

    def observed(self, evidence: Array, has_ties: bool) -> Array:
        return evidence

    def pvalues(self, extreme: Array, rows: int) -> Array:
        return np.maximum(extreme, 1) / rows

    def at_floor(self, counts: Array, extreme: Array) -> Array:
        return extreme == 0


# Each name's procedures for robust=False and robust=True.
PROCEDURES = {Procedure.name: (Procedure(), Robust()), Published.name: (Published(), Published())}
