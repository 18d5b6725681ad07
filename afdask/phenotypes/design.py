"""The phenotypes and covariates of a cohort, as plain arrays."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from afdask.phenotypes.fitting.basis import covariate_basis
from afdask.phenotypes.types.families import family
from afdask.phenotypes.types.family import Family, Observations
from afdask.schema import Array


@dataclass(frozen=True)
class Design:
    """The phenotypes and covariates of n samples.

    - `names` and `families` give the name and the type of each of the K phenotypes.
    - `values` and `events` (n, K) hold the phenotypes and their event indicators, with NaN where missing.
    - `covariates` (n, M) has no column for the intercept.
    - `subjects` (n,) numbers each sample's subject from 0, if subjects were declared.
    - `entries` (n, K) holds the times of delayed entry, if any phenotype has them, and NaN for the other phenotypes.
    - `genes_ratio` is the median gene's variance between subjects over its variance within subjects. The tests of the
      phenotypes named in `weighted` use this ratio to weight the samples.
    - `spreads` (n,) is the genes' root mean square residual in each sample, if the null must allow for unequal spreads.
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
        """Return the design of a cohort."""

        def by_sample(name: str) -> Array:
            return np.asarray(cohort[name].transpose("sample", ...).values, dtype=np.float64)

        names = tuple(map(str, cohort["phenotype"].values))
        families = tuple(family(str(name)) for name in cohort["phenotype_type"].values)
        subjects = pd.factorize(cohort["subject"].values)[0] if "subject" in cohort else None
        values, events, covariates = map(by_sample, ("phenotype_value", "event", "covariate_value"))
        entries = by_sample("entry_time") if "entry_time" in cohort else None
        return cls(names, families, values, events, covariates, subjects, entries)

    def observations(self) -> Iterator[tuple[Family, Observations]]:
        """Yield each phenotype's type, and the samples that have it. Those with the same samples share one basis."""
        bases: dict[bytes, Array] = {b"": np.empty((0, 0))}
        for column, (name, kind) in enumerate(zip(self.names, self.families, strict=True)):
            samples = np.flatnonzero(~np.isnan(self.values[:, column]))
            if (key := samples.tobytes()) not in bases:
                bases[key] = covariate_basis(self.covariates[samples])
            entries = None
            if self.entries is not None and not np.isnan(own := self.entries[samples, column]).all():
                entries = np.where(np.isnan(own), -np.inf, own)
            values, events = self.values[samples, column], self.events[samples, column]
            yield kind, Observations(name, samples, values, events, bases[key], entries)

    @property
    def outcomes(self) -> Array:
        """Return the values, events and times of entry side by side, with one row for each sample."""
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
        """Return the design that has only the phenotype in this `column`."""
        one = slice(column, column + 1)
        design = replace(self, names=self.names[one], families=self.families[one], values=self.values[:, one])
        return replace(
            design, events=self.events[:, one], entries=None if self.entries is None else self.entries[:, one]
        )

    def alone(self, column: int) -> tuple[Array, "Design"]:
        """Return the samples that have the phenotype in this `column`, and their design with that phenotype alone."""
        samples = np.flatnonzero(~np.isnan(self.values[:, column]))
        return samples, self.phenotype(column).take(samples)

    def take(self, samples: Array, subjects: Array | None = None) -> "Design":
        """Return the design of these `samples`, which may repeat. `subjects` gives their new subject numbers."""
        return replace(
            self,
            values=self.values[samples],
            events=self.events[samples],
            entries=None if self.entries is None else self.entries[samples],
            covariates=self.covariates[samples],
            subjects=subjects,
            spreads=None if self.spreads is None else self.spreads[samples],
        )
