"""The seam for sample models: how a gene and a phenotype's residual are turned into a test."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import xarray as xr

from afdask.phenotypes.design import Design
from afdask.phenotypes.fits import Fitter
from afdask.phenotypes.marginal import MarginalTests
from afdask.schema import Array


class SampleModel(ABC):
    """Subclass it in a file of its own, and add it to `settings.SAMPLE_MODELS`."""

    name: str
    # The time of its marginal tests, and the bytes of their table for each gene and phenotype, for estimates.
    relative_cost, table_bytes = 1.0, 9
    # Why the tests for independent samples, such as MANOVA, do not apply. It is empty if they do.
    dependence = ""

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

    def warnings(self, tests: MarginalTests, profile: Array, names: tuple[str, ...], is_robust: bool) -> list[str]:
        """Say where the tests of the phenotypes with these `names` may not hold their level.

        `profile` is each sample's mean squared gene residual.
        """
        return []

    def attributes(self) -> dict[str, Any]:
        """Return what a result records of the model."""
        return {"sample_model": self.name}

    @classmethod
    def made(cls, attrs: Mapping[Any, Any]) -> bool:
        """Return whether a result with these attributes was made with this model."""
        return attrs.get("sample_model") == cls.name
