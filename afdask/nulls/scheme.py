"""The seam for ways to resample: the null's draws, the bootstrap's, and the calibration check's shuffles."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from afdask.nulls.rotation import RotationLaw
from afdask.nulls.source import Source
from afdask.phenotypes.design import Design
from afdask.phenotypes.marginal.tests import MarginalTests, Table
from afdask.schema import Array
from afdask.storage.chunks import spans
from afdask.storage.scratch import Blocks, Scratch

# If a null has no known law, its correlation is estimated from _DRAWS draws of about _RUNS runs of adjacent genes.
_DRAWS, _RUNS, _RUN_GENES = 100, 4, 256


@dataclass(frozen=True)
class TestedGenes:
    """The genes that were tested, with their `tests` and the `table` of results.

    `residuals` (n, all genes) holds the stored unit residuals, and `positions` (g,) gives the tested genes' columns.
    """

    residuals: Blocks
    positions: Array
    tests: MarginalTests
    table: Table


class Scheme(ABC):
    """A way to resample. The default methods are those for independent samples.

    To add a scheme, subclass this class in a file of its own, and add the subclass to `settings.SCHEMES`.
    """

    # The value of ``null=`` that asks for it, and that a result records.
    name: str
    # For reports: what one draw is called, the methods' words for {count} of them, and what the bootstrap draws.
    draw: str
    description: str
    bootstrap_units = "the samples"
    is_endless = True  # Refinement can ask for more draws.
    reads_expression = True  # The null is computed from the genes' own values.
    suits_any_procedure = False  # The published procedure can use the scheme too.
    tends_to_gaussian = False  # With many samples, the Gaussian null gives the same p-values.
    bootstrap_warning = ""  # What users must be told about the scheme's bootstrap.
    remedy = ""  # What to try in the scheme's place, if the calibration check fails.
    # If its z-scores need not be standard normal, which a meta-analysis assumes: words that follow "was tested with".
    meta_obstacle = ""
    model = ""  # The name of the sample model that this null belongs to, if it belongs to one.
    gives_way = False  # A sample model may replace this null with its own, or weight its samples.
    # Whether the calibration check can try groups of genes alone, on their shuffled and flipped residuals.
    tries_groups = True

    def __init__(self, cohort: xr.Dataset, permutations: Any) -> None:
        """Check `permutations`, as the user gave it, and keep the number of `draws` that it asks for."""
        self.draws = permutations

    @classmethod
    def asked_by(cls, cohort: xr.Dataset, null: str, permutations: Any) -> str:
        """Return the option that asks for this scheme, as a message would name it, or an empty string if none does."""
        return f'null="{null}"' if null == cls.name else ""

    @classmethod
    def made(cls, attrs: Mapping[Any, Any]) -> bool:
        """Return whether a result with these attributes was made with this scheme."""
        return attrs.get("null") == cls.name

    @abstractmethod
    def source(self, scratch: Scratch, genes: TestedGenes, key: int) -> Source:
        """Return the null's draws from the random stream `key`, for the cohort or for a bootstrap draw."""

    def resample(self, design: Design, random: np.random.Generator) -> tuple[Array, Design]:
        """Return the samples (n,) of a random bootstrap draw, and the design of those samples."""
        drawn = random.integers(len(design.values), size=len(design.values))
        return drawn, design.take(drawn)

    def shuffle(self, design: Design, random: np.random.Generator) -> Array:
        """Return, for each sample, the sample whose values it takes in a shuffle that unties genes from phenotypes."""
        return random.permutation(len(design.values))

    def shuffled(self, design: Design, random: np.random.Generator) -> Design:
        """Return a design like this one, to which no gene is tied."""
        return design.take(self.shuffle(design, random), design.subjects)

    def signs(self, design: Design, random: np.random.Generator) -> Array:
        """Return a random sign for each sample. Samples that depend on one another get the same sign."""
        return random.choice([-1.0, 1.0], len(design.values))

    def law(self, genes: TestedGenes) -> RotationLaw | None:
        """Return the law that this null tends to, or None if it is unknown.

        P-values that are too small for the null's own draws to resolve are estimated from this law.
        """
        return None

    def zscore_correlation(self, scratch: Scratch, genes: TestedGenes) -> Array:
        """Return the correlation (K, K) of a gene's z-scores under this null: by its law, or else from some draws."""
        if (law := self.law(genes)) is not None:
            return law.loadings @ law.loadings.T
        source = self.source(scratch, genes, 0)
        draw, products = source.drawer(slice(0, source.genes), {}), np.zeros((source.phenotypes,) * 2)
        runs = spans(source.genes, _RUN_GENES)
        for some, draws in product(runs[:: 1 + len(runs) // _RUNS], spans(min(self.draws, _DRAWS), _DRAWS // 4)):
            rows = draw(draws, some).reshape(source.phenotypes, -1).astype(np.float64)
            products += rows @ rows.T
        return products / np.sqrt(np.outer(products.diagonal(), products.diagonal()))

    def for_bootstrap(self) -> "Scheme":
        """Return the scheme that the bootstrap replicates use."""
        return self

    def products_per_value(self, samples: int) -> int:
        """Return the cost of one null correlation in multiplications, for estimates of time."""
        return samples

    @classmethod
    def stands_in_for(cls, other: "Scheme", samples: int) -> bool:
        """Return whether users may be advised to take this scheme in the `other` one's place, with robust tests."""
        return False

    def warnings(self, genes: TestedGenes, names: tuple[str, ...]) -> list[str]:
        """Return warnings about using this null for these `genes` and for the phenotypes with these `names`."""
        return []

    def attributes(self) -> dict[str, Any]:
        """Return the attributes that a result records about the scheme."""
        return {"null": self.name}


def stream_key(seed: int, replicate: int = 0) -> int:
    """Return the key of the null's random stream, for the main test (0) or for a bootstrap `replicate` (from 1)."""
    return int(np.random.SeedSequence(seed, spawn_key=(replicate,)).generate_state(1, np.uint64)[0])
