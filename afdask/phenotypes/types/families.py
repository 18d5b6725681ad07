"""The types of phenotype, by name."""

import numpy as np

from afdask.errors import require_choice
from afdask.formats.cells.columns import Column
from afdask.phenotypes.types.binary import Binary, Category
from afdask.phenotypes.types.continuous import Continuous
from afdask.phenotypes.types.count import Count
from afdask.phenotypes.types.family import Family
from afdask.phenotypes.types.ordinal import Ordinal
from afdask.phenotypes.types.survival import Survival

FAMILIES: dict[str, Family] = {
    each.name: each for each in (Continuous(), Binary(), Count(), Survival(), Ordinal(), Category())
}


def family(name: str) -> Family:
    """Return the type of phenotype that has this `name`, or raise `InputError`."""
    require_choice("A phenotype's type", name, FAMILIES)
    return FAMILIES[name]


def implied_family(column: Column) -> Family:
    """Return the type of an undeclared column: binary for words or two distinct numbers, and otherwise continuous."""
    numbers = column.numbers[column.present]
    is_binary = not column.has_numbers or (np.isfinite(numbers).all() and len(set(numbers)) == 2)
    return family(Binary.name if is_binary else Continuous.name)
