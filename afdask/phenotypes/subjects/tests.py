"""The marginal tests of samples that come in subjects.

A random intercept fitted to the phenotype gives a working model, under which each gene's correlation is computed. If
values drift or variances differ, the working model misstates the variance of that correlation. The factor by which it
does so is the gene's *design effect*, and is estimated from the spread of the subjects' terms.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from afdask.errors import InputError
from afdask.phenotypes.design import Design
from afdask.phenotypes.fitting.basis import covariate_basis
from afdask.phenotypes.fitting.effects import fit_effects
from afdask.phenotypes.fitting.fits import Fitter
from afdask.phenotypes.marginal.correlation import Correlations
from afdask.phenotypes.marginal.evidence import evidence_of
from afdask.phenotypes.marginal.sample_model import SampleModel
from afdask.phenotypes.marginal.skewness import HARMLESS, MOST_GENE_SKEWNESS, allowing_for_skewness
from afdask.phenotypes.marginal.tests import EVERY_GENE, MarginalTests, Table, rows_of, take_genes
from afdask.phenotypes.subjects.sums import summaries
from afdask.phenotypes.subjects.terms import SubjectTerms
from afdask.schema import Array

# Fewer genes cannot show how design effects vary.
_FEWEST_GENES = 20
# The working model is left uncorrected if the mean design effect lies in this range, and if less than this share of
# the design effects' variance between genes is real.
_NEARLY_ONE = (0.9, 1.06)
_LITTLE_SPREAD = 0.15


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
        """Return the genes' `summaries` under the working model, from which `pooled` computes the evidence."""
        exact = np.require(genes, np.float64, ["C", "W"])
        rows = [summaries(terms, exact) for terms in self.terms]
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
    table, fit = summaries(terms, np.require(genes, np.float64, ["C", "W"])), terms.fit
    found = Correlations(table["correlation"][None], table["unit_length"][None], table["unit_length"])
    if terms.is_constant_within:
        return np.vstack(fit_effects(terms.means @ genes, [fit], found))
    if fit.model is not None:
        return np.vstack(fit_effects(terms.own @ genes, [fit], found, terms.subjects))
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.where(found.overall > 0, np.linalg.norm(terms.whitened) / found.overall, np.nan)
    error = np.sqrt((1 - table["correlation"] ** 2) * table["noise"] / terms.degrees)
    return np.stack([table["correlation"], error]) * ratio
