"""Read the expression once, to store the genes' residuals, test each phenotype, and take the cohort's fingerprint."""

from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import xarray as xr

from afdask.association.costs import Shape
from afdask.association.fingerprint import fingerprint, row_digests
from afdask.association.procedures import Procedure
from afdask.association.settings import Settings
from afdask.errors import InputError
from afdask.nulls.scheme import TestedGenes
from afdask.phenotypes.design import Design
from afdask.phenotypes.fitting.effects import slope_weights
from afdask.phenotypes.marginal.genes import (
    MOST_MISSING,
    gene_residuals,
    readable_by_workers,
    some_genes,
)
from afdask.phenotypes.marginal.tests import MarginalTests, Table, join_tables, take_genes
from afdask.runtime.compute import compute
from afdask.runtime.graphs import tasks
from afdask.runtime.schedulers import task_spans
from afdask.runtime.workspace import chunks_of, opened
from afdask.schema import Array
from afdask.storage.chunks import block_genes
from afdask.storage.scratch import Blocks, Scratch, ScratchObject

_LARGEST = 1e100
_SECONDS_PER_VALUE, _MOST_BLOCKS = 1.5e-8, 4


@dataclass(frozen=True)
class Marginal:
    """The marginal tests of a cohort.

    `design` holds the phenotypes as they were tested, with normal scores where `scored` (K,) is true. `excluded` maps
    the position of each untested gene to the reason. `profile` (samples,) is each sample's mean squared residual over
    the genes.
    """

    design: Design
    scored: Array
    genes: TestedGenes
    excluded: dict[int, str]
    profile: Array
    fingerprint: str


@dataclass(frozen=True)
class _Block:
    """The marginal tests of one block of genes. `table` holds only the genes for which `tested` is true."""

    tested: Array
    reasons: dict[int, str]
    table: Table
    squares: Array
    digests: bytes


def marginal_tests(scratch: Scratch, cohort: xr.Dataset, settings: Settings, effects: bool) -> Marginal:
    """Test each gene against each phenotype. With `effects`, the table also has ``effect``, ``error``, ``slope``."""
    given, procedure = Design.of(cohort), settings.procedure
    design, scored = procedure.tested_design(given)
    design = settings.model.informed(design, partial(some_genes, cohort))
    tests, estimators = settings.model.tests(design, procedure.fit), None
    if effects:
        estimators = settings.model.tests_for_effects(given, procedure.fit_for_effects), slope_weights(given)
    expression = cohort["expression"].transpose("gene", "sample").data
    (genes, samples), fitted = expression.shape, Shape.of(cohort, settings).fitted * effects
    if not genes:
        raise InputError("None of the 0 genes can be tested. Check the expression and the covariates.")
    size = min(block_genes(samples), genes)
    residuals = scratch.chunked("residuals", ("sample", "gene"), (samples, genes), (samples, size))
    tester = _Tester(procedure, tests, estimators, float(cohort.attrs.get("max_missing", MOST_MISSING)))
    with scratch.nested() as inner, readable_by_workers():
        shared, chunks = inner.put_object(tester), list(chunks_of(inner, expression, (size, samples)).values())
        groups = task_spans(len(chunks), genes * samples * _SECONDS_PER_VALUE * (1 + 3 * fitted), _MOST_BLOCKS)
        jobs = [(shared, residuals, span.start, *chunks[span]) for span in groups]
        try:
            blocks = list(chain(*compute("Marginal tests", tasks("Marginal tests", _test_blocks, jobs))))
        except _InfiniteError as error:
            gene, sample = cohort["gene"].values[error.args[0]], cohort["sample"].values[error.args[1]]
            raise InputError(
                f'The expression of gene "{gene}" in sample "{sample}" is infinite or absurdly large. '
                "Replace it with a finite value, or with NaN if it is missing."
            ) from None
    excluded = {
        at * size + offset: reason for at, block in enumerate(blocks) for offset, reason in block.reasons.items()
    }
    if len(excluded) == genes:
        example = f'For example, "{cohort["gene"].values[0]}": {excluded[0]}.'
        raise InputError(f"None of the {genes} genes can be tested. {example} Check the expression and the covariates.")
    positions = np.flatnonzero(np.concatenate([block.tested for block in blocks]))
    table = tests.pooled(join_tables([block.table for block in blocks]))
    profile = np.sum([block.squares for block in blocks], axis=0) / len(positions)
    if settings.scheme.gives_way and (learnt := settings.model.for_null(design, table, profile)) is not design:
        design, tests = learnt, settings.model.tests(learnt, procedure.fit)
    tested = TestedGenes(residuals, positions, tests, table)
    digests = b"".join(block.digests for block in blocks)
    return Marginal(design, scored, tested, excluded, profile, fingerprint(cohort, given, digests))


class _InfiniteError(Exception):
    """An infinite value of expression. The arguments are the positions of its gene and its sample."""


@dataclass(frozen=True)
class _Tester:
    """What every block's tests need. `estimators` has the tests for the effects, and the weights of the slopes."""

    procedure: Procedure
    tests: MarginalTests
    estimators: tuple[MarginalTests, Array] | None
    most_missing: float

    def block(self, residuals: Blocks, number: int, chunk: Any) -> _Block:
        """Store the residuals of the block of genes with this `number`, and return the block's marginal tests."""
        procedure, tests, expression = self.procedure, self.tests, np.ascontiguousarray(opened(chunk), dtype=np.float64)
        genes = gene_residuals(expression, tests.basis, self.most_missing)
        if not (genes.size < _LARGEST).all():
            gene = int(np.argmin(genes.size < _LARGEST))
            raise _InfiniteError(number * residuals.chunks[1] + gene, int(np.nanargmax(np.abs(expression[gene]))))
        unit, reasons = procedure.tested_genes(genes.unit, tests.basis)
        for gene in np.flatnonzero(~genes.tested).tolist():
            reasons[gene] = genes.why_untested(gene, self.most_missing)
        tested = ~np.isin(np.arange(len(expression)), list(reasons))
        residuals.write((0, number), unit.astype(np.float32))
        table = take_genes(procedure.test(tests, unit) | {"scale": genes.length}, tested)
        if self.estimators is not None:
            plain, slopes = self.estimators
            table["effect"], table["error"] = np.stack(plain.effects(genes.unit))[..., tested] / genes.length[tested]
            table["slope"] = (slopes @ genes.unit * genes.length)[:, tested]
        squares = np.einsum("ig,ig->i", unit, unit)
        return _Block(tested, dict(sorted(reasons.items())), table, squares, row_digests(expression))


def _test_blocks(shared: ScratchObject[_Tester], residuals: Blocks, first: int, *chunks: Any) -> list[_Block]:
    tester = shared.get()
    return [tester.block(residuals, number, chunk) for number, chunk in enumerate(chunks, first)]
