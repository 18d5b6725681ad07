"""Read gene sets from a GMT file."""

import re
from collections import Counter
from collections.abc import Iterable
from functools import cache
from typing import Any

from afdask.cohort.genes.names import numbered, report_damage
from afdask.cohort.matching.identifiers import versionless
from afdask.errors import InputError, some
from afdask.formats.cells.missing import MISSING_NUMBER
from afdask.formats.cells.numbers import tidy
from afdask.formats.context import Context
from afdask.formats.text.decoding import text_file
from afdask.formats.text.dialect import is_comment, split

MAX_SETS, MAX_MEMBERS = 500_000, 50_000_000
_GMT = "Each line of a GMT file is a set's name, a description and its genes, all separated by tabs."
_WEIGHT = re.compile(r",[\d.]+$")  # Enrichr's libraries write "TP53,1.0".

# A set's name, its second field, and the genes after that.
_Line = tuple[str, str, list[str]]


def read_gene_sets(path: Any, genes: Iterable[str] = ()) -> dict[str, list[str]]:
    """Return the gene sets of a GMT file in the file's order, with each gene once in a set.

    Different sets of one name are told apart by "#2", "#3" and so on. The cohort's `genes` help to recognise a file
    that lacks the column of descriptions.
    """
    with text_file(path, f"Give a GMT file. {_GMT}") as text:
        source, context = text.file.name, Context()
        lines = _read(text, source)
    members = set[str]().union(*(rest for _, _, rest in lines))
    if members and _lacks_descriptions(lines, members, genes):
        context.notify(f'{source} has no descriptions: the second field, such as "{lines[0][1]}", is a gene too.')
        lines = [(name, "", list(dict.fromkeys(filter(None, [first, *rest])))) for name, first, rest in lines]
    sets = _by_name(lines, source, context)
    if not any(sets.values()):
        raise InputError(f"{source} holds no gene sets. {_GMT}")
    report_damage(sorted(gene for gene in members if not gene.isdecimal()), source, context)
    return sets


def _read(lines: Iterable[str], source: str) -> list[_Line]:
    """Split each line into the set's name, its second field and its genes. Refuse a file that is too large."""
    found: list[_Line] = []
    members = 0
    spelling = cache(lambda field: _WEIGHT.sub("", tidy(field)))  # Each gene is tidied and held once.
    for number, line in enumerate(lines, 1):
        if not tidy(line) or is_comment(line):
            continue
        members += line.count("\t")
        if members > MAX_MEMBERS or len(found) == MAX_SETS or (len(line) > 10**6 and line.count("\t") > 10**6):
            raise InputError(
                f"{source} is past the limits by line {number:,}: {MAX_SETS:,} sets, a million genes in one, and "
                f"{MAX_MEMBERS:,} in all. Give a smaller collection."
            )
        # A quote that is not closed within its field is part of a name, and must not swallow the genes.
        quoted = '"' in line and all(field.count('"') % 2 == 0 for field in line.split("\t"))
        name, *fields = split(line, "\t") if quoted else line.split("\t")
        if not fields or not tidy(name):
            lack = "has no tabs" if tidy(name) else "has no name"
            raise InputError(f'{source}: line {number}, which starts "{line.strip()[:30]}", {lack}. {_GMT}')
        genes = dict.fromkeys(map(spelling, fields[1:]))
        genes.pop("", None)
        found.append((tidy(name), spelling(fields[0]), list(genes)))
    return found


def _lacks_descriptions(lines: list[_Line], members: set[str], genes: Iterable[str]) -> bool:
    """Return whether most second fields are genes of other sets or of the cohort, or are numbered like such genes."""
    lines = lines[:: 1 + len(lines) // 2000]
    if len(lines) > 3 and len({second for _, second, _ in lines}) == 1:
        return False
    known = {gene.casefold() for names in (members, genes) for gene in versionless(list(names))} - MISSING_NUMBER
    forms = {re.sub(r"\d+", "0", gene) for gene in known} - {"0"}
    alike = [
        second.casefold() in known or re.sub(r"\d+", "0", versionless([second])[0].casefold()) in forms
        for name, second, rest in lines
        if second not in (name, str(len(rest)))
    ]
    # Many a small number is an Entrez identifier by chance.
    return sum(alike) > len(lines) * (0.9 if lines[0][1].isdigit() else 0.5)


def _by_name(lines: list[_Line], source: str, context: Context) -> dict[str, list[str]]:
    """Return the sets by their names. Identical sets count once, and different sets of one name are numbered."""
    repeated = {name: None for name, count in Counter(name for name, _, _ in lines).items() if count > 1}
    if repeated:
        context.notify(
            f"{source}: set names are repeated: {some(repeated)}. Identical sets count "
            'once, and different ones are told apart by "#2", "#3" and so on.'
        )
    sets: dict[tuple[str, frozenset[str]], list[str]] = {}
    for name, _, genes in lines:
        sets.setdefault((name, frozenset(genes if name in repeated else ())), genes)
    return dict(zip(numbered([name for name, _ in sets]), sets.values(), strict=True))
