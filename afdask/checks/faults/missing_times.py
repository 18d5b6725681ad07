"""Check for survival times that are empty for the censored samples, or for those with an event, which drops them."""

from collections.abc import Iterator

import numpy as np

from afdask.checks.findings import Finding
from afdask.checks.study import Inputs, Study
from afdask.errors import counted, some
from afdask.formats.cells.missing import MISSING_NUMBER
from afdask.formats.cells.numbers import is_number
from afdask.formats.grid import Table
from afdask.schema import Array

# The shares without a time must differ by this much between the two states, and by so many standard errors.
_LEAST_DIFFERENCE, _LEAST_Z = 0.3, 3.5


def missing_times(study: Study, inputs: Inputs) -> Iterator[Finding]:
    """Yield a warning for each survival phenotype whose time is missing mainly in one state of its event."""
    plan, rows = inputs.read.plan, inputs.read.layout.table_rows
    for spec in plan.phenotypes:
        if spec.event_column is None:
            continue
        states = np.array(plan.table.cells(spec.event_column), object)[rows]
        known = _present(plan.table, spec.event_column, rows)
        is_zero = np.isin(np.array(plan.table.cells(spec.column), object)[rows], ["0", "0.0"])
        lacking = (~_present(plan.table, spec.column, rows) | is_zero) & known
        lost = [state for state in sorted(set(states[lacking])) if _differs(lacking[known], states[known] == state)]
        if not lost:
            continue
        marked = np.isin(states, lost)
        filling = _filling(plan.table, rows, lacking & marked, known & ~marked, plan.used)
        yield Finding(
            study.column_name(spec.name, "phenotype"),
            f"the time is empty or 0 for {(lacking & marked).sum():,} of the {counted(int(marked.sum()), 'sample')} "
            f'whose "{spec.event_name}" is {some(lost)}, but for {(lacking & ~marked).sum():,} of the other '
            f"{(known & ~marked).sum():,}. Samples without a time are dropped from this phenotype, which biases it: "
            "censored samples are needed as much as those with an event.",
            "Give every sample a time, which for a censored one is that of its last follow-up."
            + (f' The column "{filling}" has values where this one has none.' if filling else ""),
        )


def _present(table: Table, column: int, rows: Array) -> Array:
    """Mark the `rows` in which a column of the sample table has a value."""
    cells = table.cells(column)
    return np.array([cells[row].casefold() not in MISSING_NUMBER for row in rows], bool)


def _differs(lacking: Array, marked: Array) -> bool:
    """Return whether the marked samples lack a time far more often than the others."""
    if marked.all():
        return False
    difference, share = lacking[marked].mean() - lacking[~marked].mean(), lacking.mean()
    error = np.sqrt(share * (1 - share) * (1 / marked.sum() + 1 / (~marked).sum()))
    is_all = lacking[marked].all() and marked.sum() > 1 and not lacking[~marked].any()
    return bool(is_all or (difference > max(_LEAST_DIFFERENCE, _LEAST_Z * error) and lacking[marked].sum() > 2))


def _filling(table: Table, rows: Array, lacking: Array, others: Array, used: set[int]) -> str:
    """Return the name of a numeric column that is filled where the time is `lacking` and mostly empty for `others`."""
    rows_lacking, rows_of_others = rows[lacking][:100], rows[others][:100]
    for at in (at for at in range(len(table.header)) if at not in used):
        filled = _present(table, at, rows_lacking)
        is_apart = filled.mean() > 0.8 and _present(table, at, rows_of_others).mean() < 0.5
        if is_apart and is_number(table.cells(at)[rows_lacking[filled.argmax()]]):
            return table.header[at]
    return ""
