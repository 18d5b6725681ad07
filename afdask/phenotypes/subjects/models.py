"""The sample models for samples that come in subjects."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import fdtri

from afdask.errors import InputError, some
from afdask.phenotypes.design import Design
from afdask.phenotypes.fitting.basis import covariate_basis, indicator
from afdask.phenotypes.fitting.fits import Fitter, fit_phenotypes
from afdask.phenotypes.marginal.genes import gene_residuals
from afdask.phenotypes.marginal.sample_model import SampleModel
from afdask.phenotypes.marginal.tests import MarginalTests, Table
from afdask.phenotypes.subjects.terms import is_constant_within, is_matched
from afdask.phenotypes.subjects.tests import SubjectTests
from afdask.schema import Array

# A phenotype has no random intercept if the F statistic of its subjects' means is below this value or this quantile.
_LITTLE_MORE, _CHANCE = 1.3, 0.85
# A smaller ratio of variances hardly changes the weights.
_LEAST_RATIO = 0.05


class Subjects(SampleModel):
    """Samples that come in subjects, as the plain procedure tests them."""

    name, relative_cost, table_bytes = "subjects", 6.0, 28
    dependence = "these come in subjects"

    def __init__(self, cohort: xr.Dataset) -> None:
        """Raise `InputError` if a survival phenotype differs among the samples of one subject."""
        design = Design.of(cohort)
        assert design.subjects is not None
        self._column, self._count = str(cohort.attrs.get("subject", "subject")), int(design.subjects.max()) + 1
        for column in (at for at, family in enumerate(design.families) if family.has_events):
            samples, alone = design.alone(column)
            outcomes = np.column_stack([design.subjects[samples], np.nan_to_num(alone.outcomes)])
            subjects, counts = np.unique(np.unique(outcomes, axis=0)[:, 0], return_counts=True)
            if counts.max(initial=0) > 1:
                name = cohort["subject"].values[np.argmax(design.subjects == subjects[counts.argmax()])]
                raise InputError(
                    f'Phenotype "{design.names[column]}" differs among the samples of subject "{name}", but survival '
                    "is one outcome for each subject. Give all its samples the same times and event."
                )

    @classmethod
    def applies_to(cls, cohort: xr.Dataset) -> bool:
        return "subject" in cohort

    def tests(self, design: Design, fitter: Fitter, drawn: Array | None = None) -> MarginalTests:
        return SubjectTests.of(design, fitter, drawn)

    @classmethod
    def description(cls, attrs: Mapping[Any, Any]) -> list[str]:
        return [
            "A phenotype that was constant within subjects was tested on the subjects' means. For any other, samples "
            "were weighted by a random-intercept model, and standard errors were clustered by subject. Each statistic "
            "was scaled by the spread of the subjects' terms, shrunk towards that of all genes."
        ]

    @classmethod
    def independent_units(cls, attrs: Mapping[Any, Any]) -> tuple[int, str]:
        return attrs["subjects"], "subject"

    def attributes(self) -> dict[str, Any]:
        return {"subject": self._column, "subjects": self._count}

    @classmethod
    def made(cls, attrs: Mapping[Any, Any]) -> bool:
        return bool(attrs.get("subject"))


class WeightedSubjects(Subjects):
    """The robust procedure's model, which weights the samples by the genes' random intercept where that helps.

    A phenotype such as a dose has no intercept of its own, but genes differ much between subjects. Weights from the
    phenotype alone would leave those differences in the test as noise.
    """

    name, is_robust = "weighted subjects", True

    def informed(self, design: Design, read: Callable[[], Array]) -> Design:
        names = tuple(name for column, name in enumerate(design.names) if _lacks_random_intercept(design, column))
        if not names:
            return design
        ratio = genes_ratio(design, read())
        return design if ratio < _LEAST_RATIO else replace(design, genes_ratio=ratio, weighted=names)

    @classmethod
    def description(cls, attrs: Mapping[Any, Any]) -> list[str]:
        return [
            *super().description(attrs),
            "Where a phenotype's subject means varied little more than chance would give, its test took the weights "
            "of the median gene's random intercept.",
        ]

    def notices(self, design: Design, table: Table) -> list[str]:
        message = (
            f"Tested mainly within subjects, whose means differ little more than by chance: {some(design.weighted, 12)}"
            f". The median gene has {design.genes_ratio / (1 + design.genes_ratio):.0%} of its variance between them."
        )
        return [message] if design.weighted else []

    def attributes(self) -> dict[str, Any]:
        return {**super().attributes(), "sample_model": self.name}

    @classmethod
    def made(cls, attrs: Mapping[Any, Any]) -> bool:
        return attrs.get("sample_model") == cls.name


def genes_ratio(design: Design, expression: Array) -> float:
    """Return the median gene's variance between subjects over that within them, by analysis of variance."""
    assert design.subjects is not None
    sizes = np.bincount(design.subjects)
    genes = gene_residuals(expression, covariate_basis(design.covariates))
    if not genes.tested.any() or not 1 < len(sizes) < sizes.sum():
        return 0.0
    typical_size = (sizes.sum() - sizes @ sizes / sizes.sum()) / (len(sizes) - 1)
    return max(0.0, float(np.median(_f_statistics(genes.unit[:, genes.tested], design.subjects)) - 1) / typical_size)


def _lacks_random_intercept(design: Design, column: int) -> bool:
    """Return whether the subjects' means of the phenotype in this `column` differ little more than by chance.

    The answer is False for matched subjects, whose means are removed altogether and so need no weights.
    """
    assert design.subjects is not None
    samples, alone = design.alone(column)
    subjects = np.unique(design.subjects[samples], return_inverse=True)[1]
    if is_constant_within(alone.values, subjects) or subjects.max() == 0:
        return False
    residual, count = fit_phenotypes(alone)[0].residual, subjects.max() + 1
    bound = max(_LITTLE_MORE, fdtri(count - 1, len(samples) - count, _CHANCE))
    return not is_matched(residual, subjects) and bool(_f_statistics(residual[:, None], subjects)[0] < bound)


def _f_statistics(residuals: Array, subjects: Array) -> Array:
    """Return the mean square between subjects over that within them, for each column of `residuals` (n, g)."""
    sizes, total = np.bincount(subjects), np.square(residuals).sum(axis=0)
    between = (1 / sizes) @ np.square(indicator(subjects) @ residuals)
    return between / np.maximum(total - between, 1e-6 * total) * (len(subjects) - len(sizes)) / (len(sizes) - 1)
