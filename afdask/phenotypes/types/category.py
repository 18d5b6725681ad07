"""Phenotypes with unordered levels, which become one binary phenotype for each level against a reference."""

import numpy as np

from afdask.errors import InputError, some
from afdask.formats.context import Context
from afdask.phenotypes.types.binary import Binary
from afdask.phenotypes.types.coding import distinct_levels, likely_reference, named_level, without_unknown
from afdask.phenotypes.types.family import Declared, Phenotype


class Category(Binary):
    name = "category"

    def code(self, declared: Declared, context: Context) -> list[Phenotype]:
        column = without_unknown(declared.column, declared.level, context)
        levels = distinct_levels(column)
        if declared.level is None:
            raise InputError(
                f"{column.title} needs the level to set the others against. Its levels are {some(levels, 8)}. "
                f"Write {declared.name}:category={likely_reference(column)}, or name another."
            )
        reference = named_level(column, declared.level, context)
        others = [level for level in levels if level not in reference]
        if not others:
            raise InputError(f'{column.title} is constant: every sample that has it has "{levels[0]}". Leave it out.')
        context.notify(
            f'{column.title} gives one binary phenotype for each of {some(others, 8)} against "{reference[0]}".'
        )
        cells, events = column.as_levels(), np.full(len(column.cells), np.nan)
        base = np.where(np.isin(cells, reference), 0.0, np.nan)
        return [
            Phenotype(
                f"{declared.name}={level}",
                f'{column.title}, level "{level}",',
                Binary.name,
                np.where(cells == level, 1.0, base),
                events,
                f'1 = "{level}", 0 = {some(reference)}',
            )
            for level in others
        ]
