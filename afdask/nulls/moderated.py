"""The null of moderated tests: Gaussian genes whose variances are drawn from the prior.

The prior's sum of squares then acts as that of further samples. So the moderated correlations follow the law of a
random rotation, in as many more dimensions as the prior has degrees of freedom, and no gene need be drawn.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from afdask.errors import InputError
from afdask.nulls.gaussian import Gaussian
from afdask.nulls.rotation import RotationLaw
from afdask.nulls.scheme import Scheme, TestedGenes
from afdask.nulls.subjects import SubjectFlips
from afdask.phenotypes.design import Design
from afdask.phenotypes.small_studies.models import FewSamples, FewSubjects, Moderated
from afdask.phenotypes.small_studies.moderated import ModeratedTests
from afdask.phenotypes.types.continuous import Continuous

_MOST_SHUFFLES, _MOST_DEGREES = 200, 1000


class PriorDraws(Gaussian):
    """The null of moderated tests on independent samples."""

    moderated: type[Moderated] = FewSamples
    model = FewSamples.name
    description = "{count} from the joint law of the moderated statistics"
    tries_groups = False

    @classmethod
    def asked_by(cls, cohort: xr.Dataset, null: str, permutations: Any) -> str:
        return ""

    @classmethod
    def made(cls, attrs: Mapping[Any, Any]) -> bool:
        return attrs.get("sample_model") == cls.model

    def law(self, genes: TestedGenes) -> RotationLaw:
        """Return the rotation law of the moderated statistics.

        Statistics on the same units are seldom large together, because they divide one sum of squares. The fewer units
        the phenotypes have in common, the more dimensions the law is given, which brings it closer to normal.
        """
        assert isinstance(genes.tests, ModeratedTests)
        degrees = min(genes.table["degrees"].min(initial=np.inf) / max(genes.tests.overlap, 0.01) ** 2, _MOST_DEGREES)
        return RotationLaw.with_correlation(genes.tests.correlation, round(degrees) + 1)

    def shuffled(self, design: Design, random: np.random.Generator) -> Design:
        """Return a design whose phenotypes are shuffled, as continuous values, with the true ones as covariates.

        Without those covariates, a shuffle of so few samples would often resemble the truth, and find the true signal.
        """
        true = design.outcomes[:, ~np.isnan(design.outcomes).all(axis=0)]
        covariates = np.hstack([design.covariates, np.where(np.isnan(true), np.nanmean(true, axis=0), true)])
        blank = replace(design, families=(Continuous(),) * len(design.names), covariates=covariates, entries=None)
        for _ in range(_MOST_SHUFFLES):
            values = design.values[self.shuffle(design, random)]
            shuffled = replace(blank, values=values, events=np.full(values.shape, np.nan))
            if self.moderated.can_test(shuffled):
                return shuffled
        raise InputError(
            "This study is too small to check: once its covariates and true phenotypes are allowed for, a shuffled "
            "phenotype cannot be tested. Check it with fewer phenotypes or covariates."
        )

    @classmethod
    def stands_in_for(cls, other: Scheme, samples: int) -> bool:
        return False

    def warnings(self, genes: TestedGenes, names: tuple[str, ...]) -> list[str]:
        return []


class SubjectPriorDraws(PriorDraws, SubjectFlips):
    """The null of moderated tests on subjects. The bootstrap and the shuffles move whole subjects."""

    moderated, model = FewSubjects, FewSubjects.name
