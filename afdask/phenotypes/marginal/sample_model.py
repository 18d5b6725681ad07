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
    """Subclass it in a file of its own, and add it to `settings.SAMPLE_MODELS`."""

    name: str
    # The time of its marginal tests, and the bytes of their table for each gene and phenotype, for estimates.
    relative_cost, table_bytes = 1.0, 9
    # Why the tests for independent samples, such as MANOVA, do not apply. It is empty if they do.
    dependence = ""
    # Whether only the robust procedure uses it.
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

    def informed(self, design: Design, read: Callable[[], Array]) -> Design:
        """Return the design with what the tests must know of the genes beforehand. It holds in every replicate.

        `read` returns the expression (g, n) of a few hundred genes, which costs a graph of tasks.
        """
        return design

    def for_null(self, design: Design, table: Table, profile: Array) -> Design:
        """Return the design with what the null must know of the genes, given the cohort's finished `table`.

        `profile` is each sample's mean squared gene residual. This holds in every replicate too.
        """
        return design

    def plain(self) -> "SampleModel":
        """Return the model that the plain procedure has in this one's place. Effects come from it."""
        return self

    def bootstrap_obstacle(self, design: Design) -> str:
        """Say why replicates of this design would mean little, or return nothing."""
        return ""

    def for_bootstrap(self, scratch: Scratch, table: Table) -> "SampleModel":
        """Return the model of the replicates, given the cohort's finished `table`."""
        return self

    def inheriting(self, inheritance: Inheritance) -> "SampleModel":
        """For `for_bootstrap`: return a copy that has this `inheritance`."""
        heir = copy.copy(self)
        heir.inheritance = inheritance
        return heir

    def notices(self, design: Design, table: Table) -> list[str]:
        """Say how the model changed the tests, given the cohort's finished `table`."""
        return []

    def attributes(self) -> dict[str, Any]:
        """Return what a result records of the model."""
        return {"sample_model": self.name}

    @classmethod
    def made(cls, attrs: Mapping[Any, Any]) -> bool:
        """Return whether a result with these attributes was made with this model."""
        return attrs.get("sample_model") == cls.name
