"""Make a cohort from the inputs: match the samples, code the phenotypes, and read and transform the matrix."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from afdask.cohort.assemble import assemble_cohort
from afdask.cohort.context import CohortContext
from afdask.cohort.genes.names import unique_genes
from afdask.cohort.genes.not_genes import not_genes
from afdask.cohort.matching.identifiers import find_column
from afdask.cohort.matching.layout import Layout, find_layout
from afdask.cohort.matching.matrix_choice import settled_matrix
from afdask.cohort.matching.orientation import Matcher
from afdask.cohort.matching.sample_tables import read_sample_table
from afdask.cohort.matrix.blocks import Blocks
from afdask.cohort.matrix.normalisation import Scales
from afdask.cohort.matrix.reading import Reader
from afdask.cohort.matrix.summaries import ValueSummary
from afdask.cohort.matrix.transforms import TRANSFORMS
from afdask.cohort.matrix.values import read_matrix
from afdask.cohort.matrix.workplace import Workplace
from afdask.cohort.samples.specs import parse_specs
from afdask.cohort.samples.study import Plan, Study, make_study, require_phenotypes
from afdask.cohort.samples.unused import unused_columns
from afdask.errors import InputError, counted, option, some
from afdask.formats import open_grid
from afdask.formats.grid import Grid
from afdask.schema import Array, text_array, variables
from afdask.storage.location import Location

Names = str | Iterable[str] | None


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
    the reason.
    """

    matrix: Blocks
    grid: Grid
    layout: Layout
    genes: list[str]
    filtered: dict[int, str]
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
        coords = {"excluded_sample": text_array(study.excluded)}
        described: dict[str, Any] = {
            "phenotype_coding": text_array(phenotype.coding for phenotype in study.phenotypes),
            "excluded_sample_reason": text_array(study.excluded.values()),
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
        unused = unused_columns(table, {*self.plan.used, layout.table_column}, layout.table_rows[study.kept], context)
        cohort = cohort.assign(variables(**described)).assign_coords(coords).assign(unused)
        return cohort.assign_attrs(attributes, notices=list(context.notices))


# A function that the caller runs on the cohort while its inputs are still open. The last argument is a folder for
# scratch, or None.
Finish = Callable[[xr.Dataset, CheckedCohort, Location | None], xr.Dataset]


def check_inputs(
    expression: Any, samples: Any, phenotypes: Names, covariates: Names, workplace: Workplace, context: CohortContext
) -> CheckedCohort:
    """Open both inputs, match them, check the phenotypes, and read the numbers. The cheapest checks come first."""
    table, grid = read_sample_table(samples, expression, context)
    outcomes = parse_specs(phenotypes, "phenotype", table, context)
    require_phenotypes(outcomes, table)
    subject = None if context.subject is None else find_column(context.subject, table.header, table.name, context)
    plan = Plan(table, outcomes, parse_specs(covariates, "covariate", table, context), subject)
    grid = grid or open_grid(expression, context)
    matcher = Matcher(table, table is grid.table, plan.used, context)
    grid = settled_matrix(grid, matcher, context)
    reader = Reader(grid, workplace, context)

    def read_labels(columns: list[int], paired: Layout | None) -> list[list[str]]:
        """Return these columns of labels. If the header names the samples, read their numbers in the same pass.

        The phenotypes are then checked first, so that a fault in them is reported before the long reading.
        """
        if reader.grid.heights:
            return reader.grid.labels(columns)
        if paired is None:
            return reader.labels(columns, np.empty(0, int))
        trial = make_study(plan, paired, replace(context, is_quiet=True, notices=[]))
        return reader.labels(columns, paired.places[trial.kept])

    layout = find_layout(grid, table, matcher, read_labels, context)
    genes = unique_genes(layout.genes, grid.name, context)
    filtered = not_genes(reader, table, layout, context)
    if len(filtered) == len(genes):
        raise InputError(f"{grid.name} holds no genes. Check that it is the right input, and that it is whole.")
    before = len(context.notices)
    study = make_study(plan, layout, context)
    study_notices = slice(before, len(context.notices))
    places = _positions_except(filtered, len(genes)), np.flatnonzero(study.kept)
    matrix, summary = read_matrix(reader, layout, *places, context)
    checked = CheckedCohort(matrix, grid, layout, genes, filtered, plan, study, AsRead(matrix, summary, *places))
    return _transformed(checked, study_notices, context)


def _transformed(checked: CheckedCohort, study_notices: slice, context: CohortContext) -> CheckedCohort:
    """Return the cohort with the user's transform applied lazily to its matrix."""
    matrix, transform = checked.matrix, TRANSFORMS[context.transform or "none"]
    if transform.scales is None:
        return checked if transform.formula is None else replace(checked, matrix=matrix.mapped(transform.apply))
    scales = transform.scales(matrix)
    checked = _without_unscalable(checked, scales, study_notices, context)
    width = len(scales.of_sample)
    scaled = partial(transform.apply, samples=scales.samples, of_sample=scales.of_sample)
    return replace(checked, matrix=matrix.rows(scales.genes, width).mapped(scaled, width=width))


def _without_unscalable(
    checked: CheckedCohort, scales: Scales, study_notices: slice, context: CohortContext
) -> CheckedCohort:
    """Return the cohort without the genes and samples that its transform leaves out.

    If samples go, the phenotypes are coded again. The new notices then replace those at `study_notices`.
    """
    study, source = checked.study, checked.grid.name
    if not scales.samples.any() or not scales.genes.any():
        raise InputError(
            f"{source}: every gene is left out ({scales.gene_reason or scales.sample_reason}). "
            f"Check that {option('transform', context.transform)} suits these values."
        )
    if not scales.samples.all():
        empty = study.samples[~scales.samples]
        del context.notices[study_notices]
        context.warn(f"{source}: samples with {scales.sample_reason} are left out: {some(empty)}.")
        study = make_study(checked.plan, checked.layout, context, dict.fromkeys(empty, scales.sample_reason))
    gone = _positions_except(checked.filtered, len(checked.genes))[~scales.genes].tolist()
    if gone:
        context.notify(
            f"{source}: {counted(len(gone), 'gene')} left out, and {scales.genes.sum():,} kept ({scales.gene_reason})."
        )
    return replace(checked, study=study, filtered=checked.filtered | dict.fromkeys(gone, scales.gene_reason))


def _positions_except(places: Iterable[int], count: int) -> Array:
    return np.delete(np.arange(count), list(places))
