"""The marginal tests of independent samples."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from afdask.phenotypes.design import Design
from afdask.phenotypes.fitting.basis import covariate_basis
from afdask.phenotypes.fitting.effects import fit_effects
from afdask.phenotypes.fitting.fits import Fitter, fit_phenotypes
from afdask.phenotypes.marginal.correlation import Correlations, Correlator
from afdask.phenotypes.marginal.evidence import evidence_of
from afdask.phenotypes.marginal.sample_model import SampleModel
from afdask.phenotypes.marginal.skewness import HARMLESS, MOST_GENE_SKEWNESS, allowing_for_skewness, skewness
from afdask.phenotypes.marginal.tests import MarginalTests, Table, rows_of
from afdask.schema import Array, text_list


class Independent(SampleModel):
    """Independent samples with equal spreads.

    This is the model of the plain procedure, and of any stored result that names no other model.
    """

    name = "independent"

    @classmethod
    def applies_to(cls, cohort: xr.Dataset) -> bool:
        return True

    def tests(self, design: Design, fitter: Fitter, drawn: Array | None = None) -> MarginalTests:
        return IndependentTests.of(design, fitter, drawn)

    @classmethod
    def description(cls, attrs: Mapping[Any, Any]) -> list[str]:
        if attrs.get("robust") and text_list(attrs.get("covariates")):
            return ["Each phenotype's variance was allowed to depend on the covariates."]
        return []

    def attributes(self) -> dict[str, Any]:
        return {}

    @classmethod
    def made(cls, attrs: Mapping[Any, Any]) -> bool:
        return True


@dataclass(frozen=True)
class IndependentTests(MarginalTests):
    """The t-tests of each gene's partial correlation with each phenotype's residual."""

    correlator: Correlator
    skewness: list[float]  # The skewness of each phenotype's residual, divided by √n.

    @classmethod
    def of(cls, design: Design, fitter: Fitter, drawn: Array | None = None) -> "IndependentTests":
        fits, basis = fit_phenotypes(design, fitter), covariate_basis(design.covariates)
        rows, slots = rows_of(drawn, len(basis))
        skewed = [float(fit.residual**2 @ fit.residual / np.linalg.norm(fit.residual) ** 3) for fit in fits]
        return cls(fits, basis, rows, slots, Correlator.of(fits, basis, slots), skewed)

    def test(self, genes: Array, for_skewness: bool = False) -> Table:
        table = self.table_of(self.correlator.correlate(genes), genes.dtype)
        if for_skewness:
            table["evidence"] = allowing_for_skewness(table["evidence"], self.skewness_of(genes))
        return table

    def table_of(self, found: Correlations, dtype: np.dtype[Any]) -> Table:
        """Return the table of `test` for the correlations `found`, with its numbers in this `dtype`."""
        correlation = found.correlation.astype(dtype)
        evidence = evidence_of(correlation, [fit.degrees for fit in self.fits])
        direction, length = np.where(found.correlation < 0, -1, 1).astype(np.int8), found.overall.astype(dtype)
        return {"correlation": correlation, "evidence": evidence, "direction": direction, "length": length}

    def skewness_of(self, genes: Array) -> Array:
        """Return the skewness (K, g) of each correlation under permutation.

        The row of a phenotype is left at 0 if its residual is too symmetric for any gene to need a correction.
        """
        found, of_genes = np.zeros((len(self.fits), genes.shape[1])), {}
        for row, fit, own in zip(found, self.fits, self.skewness, strict=True):
            if abs(own) * MOST_GENE_SKEWNESS > HARMLESS:
                key = fit.samples.tobytes()
                if key not in of_genes:
                    of_genes[key] = skewness(genes, np.bincount(self.slots[fit.samples], minlength=len(genes)))
                row[:] = own * of_genes[key]
        return found

    def effects(self, genes: Array) -> tuple[Array, Array]:
        by_sample = genes if self.rows is None else genes[self.slots].astype(np.float64)
        return fit_effects(by_sample, self.fits, self.correlator.correlate(genes))
