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

# Where a null has no law, its correlation is found from so many draws of about so many runs of adjacent genes.
_DRAWS, _RUNS, _RUN_GENES = 100, 4, 256


@dataclass(frozen=True)
class TestedGenes:
    """The genes at `positions` of the unit `residuals` (sample, gene), and the `table` that `tests` gave for them."""

    residuals: Blocks
    positions: Array
    tests: MarginalTests
    table: Table


class Scheme(ABC):
    """Subclass it in a file of its own, and add it to `settings.SCHEMES`. The defaults are for independent samples."""

    # The value of ``null=`` that asks for it, and that a result records.
    name: str
    # For reports: what one draw is called, the methods' words for {count} of them, and what the bootstrap draws.
    draw: str
    description: str
    bootstrap_units = "the samples"
    # Its limits: whether refinement can ask for more draws, whether the published procedure can use it, whether it sees
    # the genes' own values, and what users must know of its bootstrap.
    is_endless = reads_expression = True
    suits_any_procedure = False
    bootstrap_warning = ""
    # The name of the sample model whose own null it is, and whether it lets a model replace or shape its null.
    model = ""
    gives_way = False
    # Whether the calibration check can try groups of genes alone, on their shuffled and flipped residuals.
    tries_groups = True

    def __init__(self, cohort: xr.Dataset, permutations: Any) -> None:
        """Check `permutations`, as the user gave it, and keep the number of `draws` that it asks for."""
        self.draws = permutations

    @classmethod
    def asked_by(cls, cohort: xr.Dataset, null: str, permutations: Any) -> str:
        """Return the option that asks for this scheme, as a message would name it, or nothing."""
        return f'null="{null}"' if null == cls.name else ""

    @classmethod
    def made(cls, attrs: Mapping[Any, Any]) -> bool:
        """Return whether a result with these attributes was made with this scheme."""
        return attrs.get("null") == cls.name

    @abstractmethod
    def source(self, scratch: Scratch, genes: TestedGenes, key: int) -> Source:
        """Return the null's draws from the random stream `key`, for the cohort or for a bootstrap draw."""

    def resample(self, design: Design, random: np.random.Generator) -> tuple[Array, Design]:
        """The samples of a bootstrap draw, and their design."""
        drawn = random.integers(len(design.values), size=len(design.values))
        return drawn, design.take(drawn)

    def shuffle(self, design: Design, random: np.random.Generator) -> Array:
        """For each sample, another whose values it may take, such that no gene stays tied to a phenotype."""
        return random.permutation(len(design.values))

    def shuffled(self, design: Design, random: np.random.Generator) -> Design:
        """Return a design like this one, to which no gene is tied."""
        return design.take(self.shuffle(design, random), design.subjects)

    def signs(self, design: Design, random: np.random.Generator) -> Array:
        """A random sign for each sample, the same for those that are not independent."""
        return random.choice([-1.0, 1.0], len(design.values))

    def law(self, genes: TestedGenes) -> RotationLaw | None:
        """The law that this null tends to, from which p-values below its floor are estimated; None if unknown."""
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
        """The scheme of the replicates."""
        return self

    def products_per_value(self, samples: int) -> int:
        """The cost of one null correlation in multiplications, for estimates of time."""
        return samples

    @classmethod
    def stands_in_for(cls, other: "Scheme", samples: int) -> bool:
        """Return whether users may be advised to take this scheme in the `other` one's place, with robust tests."""
        return False

    def warnings(self, genes: TestedGenes, names: tuple[str, ...]) -> list[str]:
        """Where this null may not serve these genes and the phenotypes with these `names`."""
        return []

    def attributes(self) -> dict[str, Any]:
        return {"null": self.name}


def stream_key(seed: int, replicate: int = 0) -> int:
    """The key of the null's draws in the main test (replicate 0), or in a bootstrap replicate (from 1)."""
    return int(np.random.SeedSequence(seed, spawn_key=(replicate,)).generate_state(1, np.uint64)[0])
