"""The phenotypes and covariates of a cohort, as plain arrays."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from afdask.phenotypes.types.families import family
from afdask.phenotypes.types.family import Family
from afdask.schema import Array


@dataclass(frozen=True)
class Design:
    """`values` and `events` are (n, K) with NaN where missing; `covariates` is (n, M), without the intercept.

    `subjects` numbers each sample's subject from 0, if subjects were declared. `entries` is (n, K) if some phenotype
    has delayed entry, and NaN for the others. The tests of the phenotypes named in `weighted` use the `genes_ratio`,
    which is the median gene's variance between subjects over that within them. `spreads` (n,) has the genes' spread in
    each sample, where the null must allow for it.
    """

    names: tuple[str, ...]
    families: tuple[Family, ...]
    values: Array
    events: Array
    covariates: Array
    subjects: Array | None = None
    entries: Array | None = None
    genes_ratio: float = 0.0
    weighted: tuple[str, ...] = ()
    spreads: Array | None = None

    @classmethod
    def of(cls, cohort: xr.Dataset) -> "Design":
        def by_sample(name: str) -> Array:
            return np.asarray(cohort[name].transpose("sample", ...).values, dtype=np.float64)

        names = tuple(map(str, cohort["phenotype"].values))
        families = tuple(family(str(name)) for name in cohort["phenotype_type"].values)
        subjects = pd.factorize(cohort["subject"].values)[0] if "subject" in cohort else None
        values, events, covariates = map(by_sample, ("phenotype_value", "event", "covariate_value"))
        entries = by_sample("entry_time") if "entry_time" in cohort else None
        return cls(names, families, values, events, covariates, subjects, entries)

    def entries_of(self, column: int, samples: Array) -> Array | None:
        """Return these samples' times of entry, or None if the phenotype has no delayed entry."""
        if self.entries is None or np.isnan(own := self.entries[samples, column]).all():
            return None
        return np.where(np.isnan(own), -np.inf, own)

    @property
    def outcomes(self) -> Array:
        """All the numbers that describe each sample's phenotypes, side by side."""
        return np.hstack([part for part in (self.values, self.events, self.entries) if part is not None])

    def effective_samples(self) -> Array:
        """Return each phenotype's weight in a meta-analysis, as a number of samples. A subject counts once."""
        sizes = []
        for kind, values, events in zip(self.families, self.values.T, self.events.T, strict=True):
            known = np.flatnonzero(~np.isnan(values))
            units = len(known if self.subjects is None else set(self.subjects[known]))
            sizes.append(units * kind.information(values[known], events[known]))
        return np.array(sizes)

    def phenotype(self, column: int) -> "Design":
        """The design with one phenotype alone."""
        one = slice(column, column + 1)
        return replace(
            self,
            names=self.names[one],
            families=self.families[one],
            values=self.values[:, one],
            events=self.events[:, one],
            entries=None if self.entries is None else self.entries[:, one],
        )

    def take(self, samples: Array, subjects: Array | None = None) -> "Design":
        """The design of these samples, which may repeat, as those of these `subjects`."""
        return replace(
            self,
            values=self.values[samples],
            events=self.events[samples],
            entries=None if self.entries is None else self.entries[samples],
            covariates=self.covariates[samples],
            subjects=subjects,
            spreads=None if self.spreads is None else self.spreads[samples],
        )
