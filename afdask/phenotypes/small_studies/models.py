"""The sample models of small studies, which have too few samples or subjects for a gene's own variance to be known."""

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from afdask.errors import some
from afdask.phenotypes.design import Design
from afdask.phenotypes.fitting.basis import residualise
from afdask.phenotypes.fitting.fits import Fitter, UnfittableError, fit_phenotypes, plain_fit
from afdask.phenotypes.marginal.genes import some_genes
from afdask.phenotypes.marginal.independent import IndependentTests
from afdask.phenotypes.marginal.sample_model import SampleModel
from afdask.phenotypes.marginal.tests import MarginalTests, Table
from afdask.phenotypes.small_studies.moderated import ModeratedTests, Units, span_of, suits_a_prior
from afdask.phenotypes.subjects.models import WeightedSubjects, genes_ratio
from afdask.phenotypes.subjects.terms import SubjectTerms
from afdask.phenotypes.subjects.tests import SubjectTests
from afdask.schema import Array
from afdask.storage.scratch import Scratch

# From this many samples or subjects, moderation adds little power, and resampling needs fewer assumptions.
_ENOUGH = 20
_FEWEST_TO_BOOTSTRAP = 10
# A bootstrap draw holds about this share of the distinct samples or subjects.
_SHARE_DRAWN = 0.63


class Moderated(SampleModel):
    """The base of the models with moderated tests. A subclass names its independent `unit`, and builds the `units`."""

    is_robust, table_bytes = True, 24
    unit: str

    @staticmethod
    @abstractmethod
    def units(design: Design, fitter: Fitter) -> list[Units]:
        """Return each phenotype's independent observations."""

    @classmethod
    def can_test(cls, design: Design) -> bool:
        """Return whether the covariates leave every phenotype's units a degree of freedom."""
        try:
            return bool(cls.units(design, plain_fit))
        except UnfittableError:
            return False

    def tests(self, design: Design, fitter: Fitter, drawn: Array | None = None) -> MarginalTests:
        return ModeratedTests.of(design, self.units(design, fitter), drawn, self.inheritance)

    def for_bootstrap(self, scratch: Scratch, table: Table) -> SampleModel:
        return self.inheriting(scratch, table, ("prior",), ("prior_degrees", "inflation"))

    def bootstrap_obstacle(self, design: Design) -> str:
        """Return an obstacle if a bootstrap draw would leave some test fewer than two degrees of freedom."""
        counts = _unit_counts(design)
        needed = max(_FEWEST_TO_BOOTSTRAP, math.ceil((design.covariates.shape[1] + 4) / _SHARE_DRAWN))
        if counts.min() >= needed:
            return ""
        return (
            f'there are too few {self.unit} to resample: phenotype "{design.names[counts.argmin()]}" has '
            f"{counts.min()}, and this design needs {needed}"
        )

    @classmethod
    def description(cls, attrs: Mapping[Any, Any]) -> list[str]:
        return [
            f"As there were fewer than {_ENOUGH} {cls.unit}, each gene's variance was moderated towards a prior that "
            "was fitted to all the genes (Smyth, 2004). Where the genes' spread "
            "followed a phenotype, its statistics were divided by the root of their mean design effect."
        ]

    def notices(self, design: Design, table: Table) -> list[str]:
        degrees, inflation = table["prior_degrees"][:, 0], table["inflation"][:, 0]
        messages = [
            f"Small study: with {_unit_counts(design).max()} {self.unit}, each gene's variance borrows about "
            f"{degrees.mean():.1f} degrees of freedom from the other genes', as in limma. The null is drawn from a "
            "Gaussian law, which assumes that the values are about normal, as they usually are on a log scale. The "
            "p-values of the most variable genes can be several times too small."
        ]
        if (inflation > 1).any():
            messages.append(
                f"The genes' spread differs with {some(np.array(design.names)[inflation > 1], 12)}, so the tests take "
                f"the variance of a statistic to be up to {inflation.max():.2f} times what equal spreads would give."
            )
        return messages + super().notices(design, table)


class FewSamples(Moderated):
    """Moderated tests of a few independent samples."""

    name, unit = "moderated", "samples"

    @classmethod
    def applies_to(cls, cohort: xr.Dataset) -> bool:
        return "subject" not in cohort and _suits_moderation(cohort)

    @staticmethod
    def units(design: Design, fitter: Fitter) -> list[Units]:
        found, identity = [], np.eye(len(design.values))
        for fit in fit_phenotypes(design, fitter):
            residual = residualise(fit.residual, fit.basis)
            found.append(Units(fit, identity[fit.samples], fit.basis, residual / np.linalg.norm(residual)))
        return found

    def tests_for_effects(self, design: Design, fitter: Fitter) -> MarginalTests:
        return IndependentTests.of(design, fitter)


class FewSubjects(Moderated, WeightedSubjects):
    """Moderated tests of a few subjects.

    Each subject gives one number for each gene, so nothing is assumed about how its samples depend on one another.
    """

    name, unit = "moderated subjects", "subjects"

    @classmethod
    def applies_to(cls, cohort: xr.Dataset) -> bool:
        return "subject" in cohort and _suits_moderation(cohort) and cls.can_test(Design.of(cohort))

    def informed(self, design: Design, read: Callable[[], Array]) -> Design:
        """Return the design with the genes' variance ratio, which the null needs to correlate the K statistics."""
        design = super().informed(design, read)
        return design if design.weighted else replace(design, genes_ratio=genes_ratio(design, read()))

    @staticmethod
    def units(design: Design, fitter: Fitter) -> list[Units]:
        slots = np.arange(len(design.values))
        return [
            _subjects_units(name, SubjectTerms.of(design, column, fitter, slots))
            for column, name in enumerate(design.names)
        ]

    def tests_for_effects(self, design: Design, fitter: Fitter) -> MarginalTests:
        return SubjectTests.of(design, fitter)

    @classmethod
    def description(cls, attrs: Mapping[Any, Any]) -> list[str]:
        return [
            "Each subject gave one value for each gene and phenotype: its mean if the phenotype was constant within "
            "subjects, and otherwise its contrast along the phenotype, which for pairs is their difference.",
            *super().description(attrs),
        ]


def _subjects_units(name: str, terms: SubjectTerms) -> Units:
    """Return one unit for each subject: its mean, or its contrast along a phenotype that varies within subjects."""
    if terms.is_constant_within:
        return Units(terms.fit, terms.on_genes(np.eye(len(terms.residual))).T, terms.axes, terms.residual)
    varying = terms.shares > 1e-12
    lengths = np.sqrt(terms.shares[varying])
    contrasts = terms.weighted_sums.toarray()[varying] / lengths[:, None]
    units = Units(terms.fit, terms.on_genes(contrasts.T).T, span_of(contrasts @ terms.axes), lengths)
    if units.degrees < 1:
        raise UnfittableError(
            f'Phenotype "{name}" varies in {len(lengths)} subjects, which with the covariates leave too little to '
            "test. Use more subjects or fewer covariates, or leave it out."
        )
    return units


def is_small(design: Design) -> bool:
    """Return whether every phenotype has so few samples or subjects that moderation is worthwhile."""
    return bool(_unit_counts(design).max(initial=0) < _ENOUGH)


def _suits_moderation(cohort: xr.Dataset) -> bool:
    """Return whether the study is small, and its genes suit a prior. Only a small study's genes are read for this."""
    return "phenotype_value" in cohort and is_small(Design.of(cohort)) and suits_a_prior(some_genes(cohort))


def _unit_counts(design: Design) -> Array:
    """Return the number of subjects that have each phenotype, or of samples if there are no subjects."""
    known = ~np.isnan(design.values)
    if design.subjects is None:
        return known.sum(axis=0)
    return np.array([len(np.unique(design.subjects[own])) for own in known.T])
