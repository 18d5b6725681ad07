"""The marginal tests of independent samples whose genes may vary more at some values of a phenotype than at others."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from afdask.errors import some
from afdask.phenotypes.design import Design
from afdask.phenotypes.fitting.basis import residualise
from afdask.phenotypes.fitting.fits import Fitter
from afdask.phenotypes.marginal.design_effect import design_effects, have_ties, shrunk
from afdask.phenotypes.marginal.evidence import evidence_of
from afdask.phenotypes.marginal.independent import Independent, IndependentTests
from afdask.phenotypes.marginal.sample_model import Inheritance, SampleModel
from afdask.phenotypes.marginal.skewness import allowing_for_skewness
from afdask.phenotypes.marginal.tests import EVERY_GENE, MarginalTests, Table, for_all_genes
from afdask.phenotypes.small_studies.models import is_small
from afdask.schema import Array
from afdask.storage.scratch import Scratch

_NOT_MODERATED = (
    "Small study: the genes' variances are not shared, because the genes are standardised, take few values or are too "
    "few, or because the null is your own. With so few samples, these tests have little power."
)
# Genes with tied values give the null blocks of equal rows, which weights on the samples would break up. So the null is
# not weighted if at least this share of the genes have ties.
_MANY_TIED = 0.1


class UnequalSpread(SampleModel):
    """Independent samples whose spread may depend on a phenotype. This is the robust procedure's default model."""

    name, is_robust, table_bytes = "unequal spread", True, 13

    @classmethod
    def applies_to(cls, cohort: xr.Dataset) -> bool:
        return "phenotype_value" in cohort

    def tests(self, design: Design, fitter: Fitter, drawn: Array | None = None) -> MarginalTests:
        tests = SpreadTests(**vars(IndependentTests.of(design, fitter, drawn)), inheritance=self.inheritance)
        if (spreads := design.spreads) is None:
            return tests
        fits = [replace(fit, null_residual=fit.null_residual * spreads[fit.samples]) for fit in tests.fits]
        return replace(tests, fits=fits)

    def for_null(self, design: Design, table: Table, profile: Array) -> Design:
        """Return the design with each sample's spread, if the tests were corrected for unequal spreads.

        The noisy samples decide how a gene's K statistics are correlated, so the null must give them the same weight.
        """
        if "inflation" not in table or len(design.names) == 1 or table["is_tied"].mean() >= _MANY_TIED:
            return design
        return replace(design, spreads=np.sqrt(profile))

    def for_bootstrap(self, scratch: Scratch, table: Table) -> SampleModel:
        if "inflation" not in table:
            return Independent(xr.Dataset())
        return self.inheriting(scratch, table, ("inflation",), ("degrees_kept",))

    @classmethod
    def description(cls, attrs: Mapping[Any, Any]) -> list[str]:
        return [
            *Independent.description(attrs),
            "Where the genes' spread followed a phenotype, each t statistic was divided by the root of its design "
            "effect (its heteroskedasticity-consistent variance over its plain one), shrunk towards the mean over "
            "genes, and its degrees of freedom were reduced to match.",
        ]

    def notices(self, design: Design, table: Table) -> list[str]:
        small = [_NOT_MODERATED] if is_small(design) else []
        if "inflation" not in table:
            return small
        changed = np.flatnonzero(table["degrees_kept"][:, 0])
        means = table["inflation"].mean(axis=1)[changed]
        extent = " to ".join(dict.fromkeys([f"{means.min():.2f}", f"{means.max():.2f}"]))
        return [
            *small,
            f"The genes' spread differs with {some(np.array(design.names)[changed], 12)}, so the tests allow for it "
            f"gene by gene. On average, the variance of a statistic is {extent} times what equal spreads would give.",
        ]


@dataclass(frozen=True)
class SpreadTests(IndependentTests):
    """The t-tests for independent samples, corrected by each gene's design effect.

    `test` assumes equal spreads, and adds the columns ``design_effect`` and its sampling variance ``doubt`` (K, g), and
    ``is_tied`` (g,). `pooled` then corrects the tests of the phenotypes that need it.
    """

    inheritance: Inheritance | None

    @cached_property
    def directions(self) -> list[Array]:
        """Return each phenotype's residual, made orthogonal to the covariates and scaled to unit length."""
        residuals = [residualise(fit.residual, fit.basis) for fit in self.fits]
        return [residual / np.linalg.norm(residual) for residual in residuals]

    def test(self, genes: Array, for_skewness: bool = False) -> Table:
        found = self.correlator.correlate(genes)
        table, skew = self.table_of(found, genes.dtype), self.skewness_of(genes) * for_skewness
        table |= {"evidence": allowing_for_skewness(table["evidence"], skew), "skewness": skew.astype(np.float32)}
        if self.inheritance is not None:
            return table
        effect, doubt = np.empty((2, *found.correlation.shape), dtype=np.float32)
        for row, (fit, direction) in enumerate(zip(self.fits, self.directions, strict=True)):
            own = genes if len(fit.samples) == len(genes) else residualise(genes[fit.samples], fit.basis)
            assumed = None if fit.variance is None else found.length[row] ** 2 * (1 - found.correlation[row] ** 2)
            estimates = design_effects(own, direction, fit.basis, assumed)
            effect[row], doubt[row] = np.where(found.length[row] > 0, estimates, np.nan)
        return table | {"design_effect": effect, "doubt": doubt, "is_tied": have_ties(genes)}

    def pooled(self, table: Table, typical: Array | slice = EVERY_GENE) -> Table:
        """Return the table with each t statistic divided by the root of its ``inflation``, the shrunk design effect.

        The column ``degrees_kept`` is the share of its degrees of freedom that a test keeps, or 0 if it is unchanged.
        """
        if self.inheritance:
            estimates = self.inheritance.of_genes(table["place"])
        else:
            estimates = self._estimate_inflation(table, typical)
        if not estimates:
            return table
        evidence = table["evidence"].copy()
        for row in np.flatnonzero(estimates["degrees_kept"].any(axis=1)):
            own, square = self.fits[row].degrees, np.square(table["correlation"][row], dtype=np.float64)
            degrees = max(1, round(own * estimates["degrees_kept"][row, 0]))
            scaled = square / (square + (1 - square) * estimates["inflation"][row] * (degrees / own))
            found = evidence_of(np.sqrt(scaled, dtype=np.float32)[None], [degrees])[0]
            evidence[row] = allowing_for_skewness(found, table["skewness"][row])
        return table | estimates | {"evidence": evidence}

    def _estimate_inflation(self, table: Table, typical: Array | slice) -> Table:
        """Return ``inflation`` and ``degrees_kept`` (K, g), or an empty table if no test needs a correction."""
        inflation, kept = np.ones_like(table["design_effect"]), np.zeros(len(self.fits))
        for row, (fit, direction) in enumerate(zip(self.fits, self.directions, strict=True)):
            if found := shrunk(table["design_effect"][row], table["doubt"][row], typical, direction, fit.degrees):
                inflation[row], kept[row] = found[0], found[1] / fit.degrees
        if not kept.any():
            return {}
        # A gene with tied values ties with a whole block of null rows. Any rise in its evidence would lift it above
        # that block, so its inflation is at least 1.
        np.maximum(inflation, 1, out=inflation, where=table["is_tied"])
        return {"inflation": inflation, "degrees_kept": for_all_genes(kept, inflation.shape[1])}
