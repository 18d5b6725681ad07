"""Settle on one wide matrix, where a file holds several objects or a long table. The sample table helps to choose."""

from typing import Any

from afdask.cohort.context import CohortContext
from afdask.cohort.matching.long_tables import widened
from afdask.cohort.matching.orientation import Matcher
from afdask.errors import InputError, option, some
from afdask.formats import refuse_unused
from afdask.formats.grid import Grid
from afdask.formats.tables.frames import texts


def settled_matrix(grid: Grid, matcher: Matcher, context: CohortContext) -> Grid:
    """Return the wide matrix that the user means, and report options that do not apply to it."""
    if grid.parts is not None:
        _check_other_objects(grid, matcher, context)
    grid = widened(grid, matcher, context)
    refuse_unused("layer", grid.has_layers, grid.name, context)
    if context.encoding is not None and not context.takes_encoding:
        context.warn(f"{option('encoding')} has no effect, since these inputs state their own. Leave it out.")
    return grid


def _check_other_objects(grid: Grid, matcher: Matcher, context: CohortContext) -> None:
    """Refuse a file in which another object has at least half as many numbers for the same samples.

    A smaller object gets a warning if it has more features than samples, which principal components and design matrices
    never have.
    """
    size = sum(grid.heights) * (len(grid.header) - len(grid.text_columns))
    rivals: list[str] = []
    doubts: list[str] = []
    advice = ""
    for name, other in grid.parts.passed_over():
        if isinstance(other, str):  # The object cannot be read, and this text says why.
            advice = f' "{name}" is {other}'
            if size <= len(matcher.table.cells(0)) ** 2:
                rivals.append(name)
            else:
                doubts.append(name)
        elif samples := _measured_samples(other, matcher):
            measured = other.select_dtypes("number")
            numbers = len(measured) * sum(title not in matcher.table.header for title in texts(measured.columns))
            if 2 * numbers >= size:
                rivals.append(name)
            elif numbers > samples**2:
                doubts.append(name)
    fix = f"Name the one meant with {option('layer')}.{advice}"
    if rivals:
        raise InputError(f"{grid.name}: any of {some([*rivals, grid.parts.matrix], 10)} could be the expression. {fix}")
    if doubts:
        context.warn(f'{grid.name}: "{grid.parts.matrix}" was read, but the expression could be {some(doubts)}. {fix}')


def _measured_samples(frame: Any, matcher: Matcher) -> int:
    """Return the length of the side of a DataFrame that names the samples, or 0 if neither does."""
    sides = () if frame.empty else map(texts, (frame.columns, frame.index, frame.iloc[:, 0]))
    return next((len(names) for names in sides if matcher.identifying(names)), 0)
