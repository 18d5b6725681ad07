"""Make a cohort from the inputs: match the samples, code the phenotypes, and read and transform the matrix."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from afdask.cohort.assemble import assemble_cohort
from afdask.cohort.context import CohortContext
from afdask.cohort.genes.names import unique_genes
from afdask.cohort.genes.not_genes import not_genes
from afdask.cohort.matching.layout import Layout, find_layout, pair_samples
from afdask.cohort.matching.long_tables import widened
from afdask.cohort.matching.orientation import Matcher
from afdask.cohort.matching.sample_tables import read_sample_table
from afdask.cohort.matrix.blocks import Blocks
from afdask.cohort.matrix.reading import Reader
from afdask.cohort.matrix.summaries import ValueSummary
from afdask.cohort.matrix.transforms import TRANSFORMS
from afdask.cohort.matrix.values import read_matrix
from afdask.cohort.matrix.workplace import Workplace, is_small
from afdask.cohort.samples.specs import Names
from afdask.cohort.samples.study import Plan, Study, by_reason, make_plan, make_study
from afdask.cohort.samples.unused import unused_columns
from afdask.errors import InputError, counted, option, some
from afdask.formats import open_grid
from afdask.formats.grid import Grid
from afdask.schema import Array, text_array, variables
from afdask.storage.location import Location

# The expression, the samples, the phenotypes and the covariates, as the user gave them.
Inputs = tuple[Any, Any, Names, Names]


@dataclass(frozen=True)
class AsRead:
    """The `matrix` (gene, sample) before any transform. `genes` and `samples` are their positions in the layout."""

    matrix: Blocks
    summary: ValueSummary
    genes: Array
    samples: Array


@dataclass(frozen=True)
class CheckedCohort:
    """Everything that was learnt from the inputs. The lazy `matrix` (gene, sample) is transformed as it is computed.

    `genes` has a unique name for each gene of the layout. `filtered` maps the position of each gene that is left out to
    the reason, and `excluded` does so for the name of each measured sample.
    """

    matrix: Blocks
    grid: Grid
    layout: Layout
    genes: list[str]
    filtered: dict[int, str]
    excluded: dict[str, str]
    plan: Plan
    study: Study
    as_read: AsRead

    def dataset(self, expression: Any, context: CohortContext) -> xr.Dataset:
        """Return the cohort Dataset, with `expression` as its matrix."""
        study, layout, table = self.study, self.layout, self.plan.table
        kept, filtered = _positions_except(self.filtered, len(self.genes)), sorted(self.filtered)
        genes = np.array(self.genes, object)
        cohort = assemble_cohort(
            expression,
            genes=genes[kept],
            samples=study.samples,
            phenotypes=[phenotype.name for phenotype in study.phenotypes],
            types=[phenotype.kind for phenotype in study.phenotypes],
            values=np.column_stack([phenotype.values for phenotype in study.phenotypes]),
            events=np.column_stack([phenotype.events for phenotype in study.phenotypes]),
            covariates=study.covariates,
            covariate_names=study.covariate_names,
        ).drop_dims("excluded_sample")
        coords = {"excluded_sample": text_array(self.excluded)}
        described: dict[str, Any] = {
            "phenotype_coding": text_array(phenotype.coding for phenotype in study.phenotypes),
            "excluded_sample_reason": text_array(self.excluded.values()),
        }
        attributes: dict[str, Any] = {
            "transform": context.transform or "none",
            "max_missing": float(context.max_missing),
            "covariates": [spec.label for spec in self.plan.covariates],
            "expression_source": self.grid.name,
            "samples_source": table.name,
        }
        if any(phenotype.entry_name for phenotype in study.phenotypes):
            absent = np.full(len(study.samples), np.nan)
            entries = [absent if phenotype.entries is None else phenotype.entries for phenotype in study.phenotypes]
            described["entry_time"] = np.column_stack(entries)
            described["phenotype_entry"] = text_array(phenotype.entry_name for phenotype in study.phenotypes)
        if self.genes is not layout.genes:  # Some genes were renamed to make them unique.
            described["gene_name"] = np.array(layout.genes, object)[kept]
        if layout.annotations:
            coords["annotation"] = text_array(layout.annotations)
            described["gene_annotation"] = np.array(list(layout.annotations.values()), dtype=object).T[kept]
        if filtered:
            coords["filtered_gene"] = genes[filtered]
            described["filtered_gene_reason"] = text_array(map(self.filtered.get, filtered))
        if self.plan.subject is not None:
            described["subject"] = study.subjects
            attributes["subject"] = table.header[self.plan.subject]
        unused = unused_columns(
            table, {*self.plan.used, layout.match.table_column}, layout.table_rows[study.kept], context
        )
        cohort = cohort.assign(variables(**described)).assign_coords(coords).assign(unused)
        return cohort.assign_attrs(attributes, notices=list(context.notices))


# A function that the caller runs on the cohort while its inputs are still open. The last argument is a folder for
# scratch, or None.
Finish = Callable[[xr.Dataset, CheckedCohort, Location | None], xr.Dataset]


def read_with(context: CohortContext, inputs: Inputs, finish: Finish) -> xr.Dataset:
    """Return the cohort without storing it: in memory if the matrix is small, and lazily otherwise."""
    with context.cleanup:
        workplace = Workplace(context, context.scratch)
        checked = check_inputs(inputs, workplace, context)
        matrix = checked.matrix
        is_held = is_small(matrix.array.nbytes) and checked.grid.dask_array is None
        cohort = finish(checked.dataset(matrix.gathered() if is_held else matrix.array, context), checked, None)
        workplace.is_kept = not is_held
        return cohort


def check_inputs(inputs: Inputs, workplace: Workplace, context: CohortContext) -> CheckedCohort:
    """Open both inputs, match them, check the phenotypes, and read the numbers. The cheapest checks come first."""
    expression, samples, phenotypes, covariates = inputs
    table, grid = read_sample_table(samples, expression, context)
    plan = make_plan(table, phenotypes, covariates, context)
    grid = grid or open_grid(expression, context)
    matcher = Matcher(table, table is grid.table, plan.used, context)
    if grid.parts is not None:
        grid.parts.check_matrix(grid, table, matcher.identifying)
    grid = widened(grid, matcher, context)
    if not grid.has_layers:
        context.refuse("layer", grid.name)
    if context.encoding is not None and not context.takes_encoding:
        context.warn(f"{option('encoding')} has no effect, since these inputs state their own. Leave it out.")

    reader = Reader(grid, workplace, context)
    paired = pair_samples(reader, matcher, context)
    before = len(context.notices)
    study = make_study(plan, paired, context)
    study_notices = slice(before, len(context.notices))
    layout = find_layout(reader, table, paired, study.kept, context)
    genes = unique_genes(layout.genes, grid.name, context)
    filtered = not_genes(reader, table, layout, context)
    places = _positions_except(filtered, len(genes)), np.flatnonzero(study.kept)
    as_read = AsRead(*read_matrix(reader, layout, *places, context), *places)

    matrix, scales = TRANSFORMS[context.transform or "none"].apply(as_read.matrix)
    if not scales.samples.any() or not scales.genes.any():
        raise InputError(
            f"{grid.name}: every gene is left out ({scales.gene_reason or scales.sample_reason}). "
            f"Check that {option('transform', context.transform)} suits these values."
        )
    if len(empty := study.samples[~scales.samples]):  # The phenotypes are coded again without these samples.
        del context.notices[study_notices]
        context.warn(f"{grid.name}: samples with {scales.sample_reason} are left out: {some(empty)}.")
        study = make_study(plan, paired, context, dict.fromkeys(empty, scales.sample_reason))
    if gone := dict.fromkeys(as_read.genes[~scales.genes].tolist(), scales.gene_reason):
        counts = f"{counted(len(gone), 'gene')} left out, and {scales.genes.sum():,} kept"
        context.notify(f"{grid.name}: {counts} ({scales.gene_reason}).")
    if excluded := dict.fromkeys(layout.unlisted, "not in the sample table") | study.excluded:
        tell = context.warn if len(excluded) > len(study.samples) else context.notify
        tell(f"{counted(len(excluded), 'sample')} left out, and {len(study.samples):,} kept ({by_reason(excluded)}).")
    if unmeasured := len(table.cells(0)) - len(paired.samples):
        context.notify(f"{table.name}: {counted(unmeasured, 'row')} without expression data went unused.")
    return CheckedCohort(matrix, grid, layout, genes, filtered | gone, excluded, plan, study, as_read)


def _positions_except(places: Iterable[int], count: int) -> Array:
    return np.delete(np.arange(count), list(places))
