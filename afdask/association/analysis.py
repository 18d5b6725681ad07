"""The inputs of the pooled tests: the genes' marginal evidence and the null. Each is computed once, when needed."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import xarray as xr

from afdask.association.costs import Shape
from afdask.association.marginal import Marginal, marginal_tests
from afdask.association.settings import Settings
from afdask.nulls.kept import keep_null, require_place_for_null
from afdask.nulls.null import Null
from afdask.nulls.scheme import stream_key
from afdask.runtime.workspace import workspace
from afdask.schema import Array, text_array
from afdask.storage.location import Where
from afdask.storage.scratch import Scratch


@dataclass
class Analysis:
    """A cohort's marginal tests and its null. With `effects`, the marginal tests also estimate the genes' effects."""

    scratch: Scratch
    cohort: xr.Dataset
    settings: Settings
    effects: bool = False
    _marginal: Marginal | None = None

    @property
    def marginal(self) -> Marginal:
        """Return the marginal tests, which are computed on the first call.

        This is no `cached_property`, because in Python 3.11 that holds one lock for all instances, so analyses in other
        threads would have to wait.
        """
        if self._marginal is None:
            self._marginal = marginal_tests(self.scratch, self.cohort, self.settings, self.effects)
        return self._marginal

    @property
    def marginal_evidence(self) -> Array:
        return self.marginal.genes.table["evidence"]

    @cached_property
    def gene_names(self) -> Array:
        """The names of the genes that are tested."""
        return text_array(self.cohort["gene"].values[self.marginal.genes.positions])

    @cached_property
    def null(self) -> Null:
        settings = self.settings
        source = settings.scheme.source(self.scratch, self.marginal.genes, stream_key(settings.seed))
        return Null.of(self.scratch, source, settings.permutations, settings.chunk_sizes, settings.subsets.arrange)

    @contextmanager
    def nested(self) -> Iterator["Analysis"]:
        """Yield the same marginal tests, with a null that is removed on leaving."""
        with self.scratch.nested() as scratch:
            yield Analysis(scratch, self.cohort, self.settings, _marginal=self.marginal)


@dataclass(frozen=True)
class GivenEvidence:
    """Marginal evidence (K, genes) and a null that come from the user's p-values or z-scores, and not from a cohort."""

    scratch: Scratch
    settings: Settings
    marginal_evidence: Array
    null: Null


Evidence = Analysis | GivenEvidence


@contextmanager
def analysis_of(
    cohort: xr.Dataset,
    settings: Settings,
    store: Where | None,
    *,
    effects: bool = False,
    keeps_null: bool = False,
    replicates: int = 0,
) -> Iterator[Analysis]:
    """Yield an analysis whose scratch has room for it. If it `keeps_null`, its null is left in `store` at the end."""
    shape, kept = Shape.of(cohort, settings), require_place_for_null(store if keeps_null else None)
    with workspace(store, shape.scratch_bytes(replicates), shape.task_bytes, on_disk=kept is not None) as scratch:
        yield (analysis := Analysis(scratch, cohort, settings, effects))
        if "null" in vars(analysis):
            keep_null(analysis.null, kept)
