"""The seam for sample models: how a gene and a phenotype's residual are turned into a test."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr

from afdask.phenotypes.design import Design
from afdask.phenotypes.fitting.fits import Fitter
from afdask.phenotypes.marginal.tests import MarginalTests, Table, for_all_genes, records_of
from afdask.schema import Array
from afdask.storage.scratch import Scratch, ScratchArray


@dataclass(frozen=True)
class Inheritance:
    """The estimates that bootstrap replicates take from the cohort's table of tests.

    A bootstrap draw repeats samples, so it cannot tell how much of the variation between genes is sampling error.
    Whatever is estimated from that variation is therefore estimated once, on the cohort. `records` has one record for
    each tested gene, and `by_phenotype` has the estimates (K,) that are the same for all genes.
    """

    records: ScratchArray
    by_phenotype: Table

    def of_genes(self, places: Array) -> Table:
        """Return the columns for the genes at these `places` among the cohort's tested genes."""
        records = self.records.get()[places]
        shared = {name: for_all_genes(values, len(places)) for name, values in self.by_phenotype.items()}
        return {name: records[name].T for name in records.dtype.names or ()} | shared


class SampleModel(ABC):
    """A model of how the samples vary and depend on one another, which decides the marginal tests.

    To add a model, subclass this class in a file of its own, and add the subclass to `settings.SAMPLE_MODELS`.
    """

    name: str
    # For estimates of cost: the time of the model's tests, relative to that of the tests for independent samples.
    relative_cost = 1.0
    # For estimates of memory: the bytes that the table of tests takes for each gene and phenotype.
    table_bytes = 9
    # Why the tests for independent samples, such as MANOVA, do not apply. It is empty if they do.
    dependence = ""
    # Whether only the robust procedure uses the model.
    is_robust = False
    inheritance: Inheritance | None = None

    def __init__(self, cohort: xr.Dataset) -> None:  # noqa: B027
        """Raise `InputError` if the model applies to this cohort but cannot analyse it."""

    @classmethod
    @abstractmethod
    def applies_to(cls, cohort: xr.Dataset) -> bool:
        """Return whether the cohort calls for this model. The first model that says so is used."""

    @abstractmethod
    def tests(self, design: Design, fitter: Fitter, drawn: Array | None = None) -> MarginalTests:
        """Return the marginal tests of a design. A bootstrap's design is that of the samples `drawn`."""

    def tests_for_effects(self, design: Design, fitter: Fitter) -> MarginalTests:
        """Return the tests that estimate the genes' effects, for the design as the user gave it."""
        return self.tests(design, fitter)

    @classmethod
    @abstractmethod
    def description(cls, attrs: Mapping[Any, Any]) -> list[str]:
        """Return the sentences that a report's methods give to this model, from a result's attributes."""

    @classmethod
    def independent_units(cls, attrs: Mapping[Any, Any]) -> tuple[int, str] | None:
        """Return the number and the noun of a result's independent units, or None if those are its samples."""
        return None

    def informed(self, design: Design, read: Callable[[], Array]) -> Design:
        """Return the design, with whatever the tests must know about the genes beforehand.

        `read` returns the expression (g, n) of a few hundred genes, and costs a graph of tasks. Bootstrap replicates
        keep what is added here.
        """
        return design

    def for_null(self, design: Design, table: Table, profile: Array) -> Design:
        """Return the design, with whatever the null must know about the genes, given the cohort's pooled `table`.

        `profile` (n,) is each sample's mean squared gene residual. Bootstrap replicates keep what is added here.
        """
        return design

    def bootstrap_obstacle(self, design: Design) -> str:
        """Return the reason why this design cannot be bootstrapped, or an empty string if it can."""
        return ""

    def for_bootstrap(self, scratch: Scratch, table: Table) -> "SampleModel":
        """Return the model of the replicates, given the cohort's finished `table`."""
        return self

    def inheriting(self, scratch: Scratch, table: Table, by_gene: tuple[str, ...], shared: tuple[str, ...]) -> Self:
        """Return a copy that inherits the `table`'s columns named in `by_gene`, and those `shared` by all genes."""
        heir, records = copy.copy(self), records_of({name: table[name].astype(np.float32) for name in by_gene})
        heir.inheritance = Inheritance(scratch.put(records), {name: table[name][:, 0].copy() for name in shared})
        return heir

    def notices(self, design: Design, table: Table) -> list[str]:
        """Return messages that say how the model changed the tests, given the cohort's pooled `table`."""
        return []

    def attributes(self) -> dict[str, Any]:
        """Return what a result records of the model."""
        return {"sample_model": self.name}

    @classmethod
    def made(cls, attrs: Mapping[Any, Any]) -> bool:
        """Return whether a result with these attributes was made with this model."""
        return attrs.get("sample_model") == cls.name
