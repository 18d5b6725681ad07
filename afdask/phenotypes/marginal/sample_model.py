"""The seam for sample models: how a gene and a phenotype's residual are turned into a test."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

import xarray as xr

from afdask.phenotypes.design import Design
from afdask.phenotypes.fitting.fits import Fitter
from afdask.phenotypes.marginal.inheritance import Inheritance
from afdask.phenotypes.marginal.tests import MarginalTests, Table
from afdask.schema import Array
from afdask.storage.scratch import Scratch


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

    def plain(self) -> "SampleModel":
        """Return the model that the plain procedure uses in place of this one. Effects are estimated with it."""
        return self

    def bootstrap_obstacle(self, design: Design) -> str:
        """Return the reason why this design cannot be bootstrapped, or an empty string if it can."""
        return ""

    def for_bootstrap(self, scratch: Scratch, table: Table) -> "SampleModel":
        """Return the model of the replicates, given the cohort's finished `table`."""
        return self

    def inheriting(self, inheritance: Inheritance) -> "SampleModel":
        """Return a copy of the model that has this `inheritance`, for use in `for_bootstrap`."""
        heir = copy.copy(self)
        heir.inheritance = inheritance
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
