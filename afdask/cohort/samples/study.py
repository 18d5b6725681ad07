"""Decide which samples are kept, and code their phenotypes, covariates and subjects."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import chain

import numpy as np

from afdask.cohort.context import CohortContext
from afdask.cohort.matching.identifiers import find_column, is_mangling, loose
from afdask.cohort.matching.layout import Paired
from afdask.cohort.samples.covariates import checked_design, expand_covariate
from afdask.cohort.samples.specs import Names, Spec, parse_specs
from afdask.errors import InputError, some
from afdask.formats.cells.columns import Column, read_column
from afdask.formats.cells.missing import MISSING
from afdask.formats.context import Context
from afdask.formats.grid import Table
from afdask.phenotypes.types.families import family, implied_family
from afdask.phenotypes.types.family import Declared, Phenotype
from afdask.schema import MAX_PHENOTYPES, Array, text_array


@dataclass(frozen=True)
class Plan:
    """The columns of the sample table that the user named."""

    table: Table
    phenotypes: list[Spec]
    covariates: list[Spec]
    subject: int | None

    @property
    def used(self) -> set[int]:
        named = [at for spec in (*self.phenotypes, *self.covariates) for at in spec.columns]
        return {at for at in (*named, self.subject) if at is not None}


@dataclass(frozen=True)
class Study:
    """The samples that are analysed, with their coded phenotypes and the design matrix `covariates` (sample, column).

    `kept` marks these samples among the paired ones, and `excluded` maps each other to the reason for leaving it out.
    """

    kept: Array
    samples: Array
    phenotypes: list[Phenotype]
    covariate_names: list[str]
    covariates: Array
    excluded: dict[str, str]
    subjects: Array | None


def make_plan(table: Table, phenotypes: Names, covariates: Names, context: CohortContext) -> Plan:
    """Find the columns that the user named, and refuse a list of phenotypes that is empty or too long."""
    if not (specs := parse_specs(phenotypes, "phenotype", table, context)):
        raise InputError(
            "No phenotypes were given. Name at least one with phenotypes= (--phenotypes). The columns of "
            f"{table.name} are {some(filter(None, table.header), 12)}."
        )
    _require_within_limit(len(specs))
    subject = None if context.subject is None else find_column(context.subject, table.header, table.name, context)
    return Plan(table, specs, parse_specs(covariates, "covariate", table, context), subject)


def _require_within_limit(count: int) -> None:
    if count > MAX_PHENOTYPES:
        raise InputError(
            f"{count} phenotypes were given, counting each level of a category, but the limit is {MAX_PHENOTYPES}. "
            "Choose fewer, or analyse them in groups."
        )


def make_study(plan: Plan, paired: Paired, context: Context, unusable: Mapping[str, str] | None = None) -> Study:
    """Leave out the samples that lack a covariate, a subject or all phenotypes. Code and check the other samples.

    `unusable` maps any further samples that must be left out to the reason.
    """
    table, phenotypes, covariates = plan.table, plan.phenotypes, plan.covariates
    samples = text_array(paired.samples)

    # These columns are known to hold levels. In a survival phenotype, the level belongs to the event column.
    categories = {spec.column if spec.event_column is None else spec.event_column for spec in phenotypes if spec.level}
    categories |= {spec.column for spec in covariates if spec.kind == "category"}
    categories |= {spec.column for spec in covariates if spec.kind is None} & table.categorical

    def read(role: str, name: str, column: int) -> Column:
        title = f'{table.name}: {role} "{name}"'
        return read_column(table, column, paired.table_rows, samples, title, context, column in categories)

    def read_phenotype(spec: Spec) -> list[Column]:
        named = (("phenotype", spec.name), ("event column", spec.event_name), ("entry column", spec.entry_name))
        return [read(role, name, column) for (role, name), column in zip(named, spec.columns, strict=False)]

    phenotype_columns = [read_phenotype(spec) for spec in phenotypes]
    covariate_columns = [read("covariate", spec.name, spec.column) for spec in covariates]
    for column in chain(*phenotype_columns, covariate_columns):
        if not column.present.any():
            raise InputError(f"{column.title} has no value for any measured sample. Leave it out, or fill it in.")
    known = np.array([np.all([column.present for column in own], axis=0) for own in phenotype_columns])
    reasons = np.where(known.any(axis=0), "", "no phenotype").astype(object)
    for spec, column in reversed(list(zip(covariates, covariate_columns, strict=True))):
        reasons[~column.present] = f"missing covariate {spec.name}"
    subjects = None if plan.subject is None else _read_subjects(table, plan.subject, paired.table_rows, context)
    if subjects is not None:
        reasons[subjects == ""] = "no subject"
    if unusable:
        reasons = text_array(map(unusable.get, samples, reasons))
    coded: list[Phenotype] = []
    # Coding can turn a value into a missing one. A sample left without any phenotype then goes, and coding is repeated.
    while (kept := reasons == "").any():
        by_spec = [
            _code(spec, table, context, *(column.take(kept) for column in own))
            for spec, own in zip(phenotypes, phenotype_columns, strict=True)
        ]
        coded = [phenotype for own in by_spec for phenotype in own]
        lacking = np.isnan([phenotype.values for phenotype in coded]).all(axis=0)
        if not lacking.any():
            break
        reasons[np.flatnonzero(kept)[lacking]] = "no phenotype"
    excluded = dict(zip(samples[~kept], reasons[~kept], strict=True))
    if not kept.any():
        raise InputError(
            f"{table.name}: no sample is left ({by_reason(excluded)}). Use covariates and phenotypes with fewer gaps."
        )
    _require_within_limit(len(coded))
    name, count = Counter(phenotype.name for phenotype in coded).most_common(1)[0]
    if count > 1:
        raise InputError(
            f'The column "{name}" is given as a phenotype {count} times. Give it once, or copy it under another name '
            "for each use."
        )
    columns = [
        named
        for spec, column in zip(covariates, covariate_columns, strict=True)
        for named in expand_covariate(spec, column.take(kept), spec.column in table.categorical, context)
    ]
    names, design = checked_design(columns, coded, table.name, context)
    lacks = [np.isnan([y.values for y in own]).all(axis=0).sum() for own in by_spec]
    if gaps := [f"{spec.name} for {count:,}" for spec, count in zip(phenotypes, lacks, strict=True) if count]:
        context.notify(f"Samples that lack a phenotype still count for the others. Missing: {', '.join(gaps)}.")
    return Study(kept, samples[kept], coded, names, design, excluded, None if subjects is None else subjects[kept])


def _read_subjects(table: Table, column: int, rows: Array, context: Context) -> Array:
    """Return each sample's subject as text, or "" if it is missing. Warn if two subjects are spelt almost alike."""
    cells = table.cells(column)
    subjects = text_array("" if cells[row].casefold() in MISSING else cells[row] for row in rows)
    first_spelling: dict[str, str] = {}
    for subject in dict.fromkeys(filter(None, subjects)):
        other = first_spelling.setdefault(loose(subject), subject)
        if other != subject and is_mangling(other, subject):
            context.warn(
                f"{table.name}: the subjects {some([other, subject])} were kept apart. "
                "If they are one, spell them alike."
            )
            break
    return subjects


def _code(
    spec: Spec, table: Table, context: Context, column: Column, event: Column | None = None, entry: Column | None = None
) -> list[Phenotype]:
    """Return the coded phenotypes that one Spec stands for. A category stands for several."""
    if not column.present.any():
        raise InputError(f"{column.title} has no value for any sample that is kept. Leave it out, or fill it in.")
    chosen = implied_family(column) if spec.kind is None else family(spec.kind)
    if spec.column in table.categorical and spec.kind is None and column.quantity is None and not chosen.is_discrete:
        context.warn(
            f"{column.title} is stored as a category, but its levels are numbers and are tested as such. Declare it "
            f"{spec.name}:continuous, {spec.name}:ordinal or {spec.name}:category=REFERENCE."
        )
    declared = Declared(spec.text, spec.name, spec.level, column, spec.event_name, event, spec.entry_name, entry)
    return chosen.code(declared, context)


def by_reason(excluded: dict[str, str]) -> str:
    """Return words for a message that give each reason for leaving samples out, with some of those samples."""
    groups = (
        (reason, (name for name in excluded if excluded[name] == reason)) for reason in dict.fromkeys(excluded.values())
    )
    return "; ".join(f"{reason}: {some(names, 3)}" for reason, names in groups)
