"""Normal scores in place of a phenotype with heavy tails, which would widen the null of every subset that holds it."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import ndtri

from afdask.phenotypes.design import Design
from afdask.phenotypes.fitting.fits import fit_phenotypes
from afdask.phenotypes.types.continuous import Continuous
from afdask.phenotypes.types.families import family
from afdask.schema import Array

_MOST_KURTOSIS = 1.0


def normal_scores(values: Array) -> Array:
    """Return Blom's normal scores of each column. Ties share their mean rank, and missing values stay missing."""
    ranks = pd.DataFrame(values).rank().to_numpy()
    return ndtri((ranks - 0.375) / (np.count_nonzero(~np.isnan(values), axis=0) + 0.25))


def with_normal_scores(design: Design) -> tuple[Design, Array]:
    """Return the design with normal scores in place of heavy-tailed phenotypes, and a mask (K,) of those phenotypes.

    A phenotype is replaced if it is a quantity, such as a count, and its residual has an excess kurtosis above 1.
    """
    kurtosis = np.array(
        [np.mean(fit.residual**4) / np.mean(fit.residual**2) ** 2 - 3 for fit in fit_phenotypes(design)]
    )
    scored = (kurtosis > _MOST_KURTOSIS) & [own.is_quantity for own in design.families]
    families = tuple(
        family(Continuous.name) if marked else own for own, marked in zip(design.families, scored, strict=True)
    )
    values = np.where(scored, normal_scores(design.values), design.values) if scored.any() else design.values
    return replace(design, families=families, values=values), scored
