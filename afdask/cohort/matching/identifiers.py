"""Compare the names of samples, genes and columns, allowing for the changes that R and spreadsheets make to them."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import islice

from afdask.errors import InputError, counted, some, suggest
from afdask.formats.cells.missing import MISSING
from afdask.formats.cells.numbers import is_number
from afdask.formats.context import Context
from afdask.formats.grid import Table, column_title

_PUNCTUATION = re.compile(r"[\W_]")
_R_PREFIX = re.compile(r"^x(?=[\d\W_])")
_WHOLE = re.compile(r"(?:0(?=\d))*+(\d++)(?:\.0+)?")
_EXPONENT = re.compile(r"\d(?:\.\d+)?e\+\d\d?")
# What pandas, R and readr call a column of row numbers.
_NAMELESS = re.compile(r"|index|level_0|X|X\.\d|\.\.\.1|Unnamed: 0(?:\.\d)?")
_VERSIONED = re.compile(r"(.*\d)\.\d{1,3}(?:_\d+)?(?:_PAR_Y)?")
_ACCESSION = re.compile(r"ENS[A-Z]*\d{6,}\.|[NX][MRP]_\d+\.", re.IGNORECASE)
# An Ensembl or UniProt accession as annotations, custom arrays and searches give it: gene:ENSG…, ENSG…_at, P04637-2.
_DECORATED = re.compile(
    r"(?:gene:)?(ENS[A-Z]*\d{6,})(?:_at)?|([OPQ]\d[A-Z\d]{3}\d|[A-NR-Z]\d(?:[A-Z][A-Z\d]{2}\d){1,2})(?:-\d+)?(?:;.*)?"
)


@lru_cache(2**15)
def loose(name: str) -> str:
    """Return a key that is the same for a name and for what R, a spreadsheet or a change of case makes of the name."""
    return _PUNCTUATION.sub(".", _folded(name))


def shape(name: str) -> str:
    """Return the form that the names in one series share: MB-0014 and MB-0172 both give "mb.0"."""
    return re.sub(r"\d+", "0", loose(name))


def _folded(name: str) -> str:
    """Return the name in lower case, without R's prefix "X", and with a whole number written plainly."""
    if not name.isascii():
        name = unicodedata.normalize("NFKC", name)
    name = _R_PREFIX.sub("", " ".join(name.casefold().split()))
    if _EXPONENT.fullmatch(name) and float(name).is_integer():  # R writes 100000 as 1e+05.
        return str(int(float(name)))
    return whole[1] if (whole := _WHOLE.fullmatch(name)) else name


def is_mangling(one: str, other: str) -> bool:
    """Return whether a tool could have turned one name into the other.

    Tools turn punctuation into dots, underscores or spaces. They never turn CD4+ into CD4-.
    """
    one, other = _folded(one), _folded(other)
    if _PUNCTUATION.sub(".", one) != _PUNCTUATION.sub(".", other):
        return False
    return all(a == b or a in "._ " or b in "._ " for a, b in zip(one, other, strict=True))


def keys(names: Sequence[str]) -> dict[str, str]:
    """Return the `loose` keys of the names that are not missing, each with a name that has that key."""
    return {loose(name): name for name in dict.fromkeys(names) if name.casefold() not in MISSING}


def is_word(name: str) -> bool:
    """Return whether a name is neither a number nor what R makes of one. X12 is the number 12, but x12 is a word."""
    return not is_number(name.removeprefix("X"))


def count_shared(ours: dict[str, str], theirs: dict[str, str]) -> tuple[int, int]:
    """Return how many `keys` two sides have in common, and how many of those are written as words on both sides."""
    shared = ours.keys() & theirs.keys()
    return len(shared), sum(is_word(ours[key]) and is_word(theirs[key]) for key in shared)


def versionless(genes: Sequence[str]) -> list[str]:
    """Return gene identifiers without their version or isoform numbers.

    A symbol such as AC000061.1 keeps its ending, unless nine names in ten have such an ending.
    """
    if 2 * sum(bool(_DECORATED.fullmatch(gene)) for gene in genes[:200]) > len(genes[:200]):
        genes = [fit[1] or fit[2] if (fit := _DECORATED.fullmatch(gene)) else gene for gene in genes]
    fits = [_VERSIONED.fullmatch(gene) if "." in gene else None for gene in genes]
    usual = sum(fit is not None for fit in fits) >= 0.9 * len(genes)
    return [
        fit[1] if fit and (usual or _ACCESSION.match(gene)) else gene for gene, fit in zip(genes, fits, strict=True)
    ]


def gene_keys(genes: Sequence[str]) -> list[str]:
    """Return a key for each gene's name or symbol that is the same in any letter case, and with any version."""
    return list(map(str.casefold, versionless(list(map(str.strip, genes)))))


def is_nameless(title: str) -> bool:
    """Return whether a column's title is empty, or is one that pandas or R makes up for an untitled column."""
    return bool(_NAMELESS.fullmatch(title))


def is_counter(cells: Sequence[str]) -> bool:
    """Return whether the cells count up from 0 or 1, as row numbers do."""
    if not cells or is_word(cells[0]) or loose(cells[0]) not in ("0", "1"):
        return False
    return all(loose(cell) == str(number) for number, cell in enumerate(cells, int(loose(cells[0]))))


def is_untitled_counter(table: Table, column: int) -> bool:
    """Return whether a column has no title and only counts the rows."""
    return not table.header[column] and is_counter(table.cells(column))


def are_mostly_distinct(cells: Sequence[str]) -> bool:
    """Return whether there are more than half as many different cells as cells."""
    return 2 * len(set(cells)) > len(cells)


def could_be_names(cells: Iterable[str]) -> bool:
    """Return whether the first cells are all words or whole numbers. A fraction is a measurement, and never a name."""
    return all(loose(cell).isdigit() or not is_number(cell) for cell in islice(cells, 200))


def are_row_numbers(title: str, cells: Sequence[str], others: Iterable[Sequence[str]]) -> bool:
    """Return whether a column holds row numbers, and so cannot identify samples.

    Sorting and filtering leave row numbers out of order. Such numbers count only if one of the `others`, which are
    further columns, has a different name for each row.
    """
    if not is_nameless(title) or not is_number(cells[0]):
        return False
    small = all(cell.isdecimal() and len(cell) < 12 and int(cell) < 10 * len(cells) + 100 for cell in cells)
    return is_counter(cells) or (small and any(len(set(other)) == len(cells) for other in others))


def join(measured: Sequence[str], listed: Sequence[str], sources: tuple[str, str], context: Context) -> dict[int, int]:
    """Pair the matrix's identifiers (`measured`) with the sample table's (`listed`), and refuse repeats.

    The result maps positions in `measured`, in rising order, to positions in `listed`. Identifiers that differ in
    spelling are paired only where nothing else on either side could be meant. `sources` names the two inputs in
    messages.
    """
    in_measured, in_listed = _positions_by_key(measured), _positions_by_key(listed)
    shared = [key for key in in_measured if key in in_listed]
    _refuse_repeats([listed[row] for rows in in_listed.values() for row in rows], sources[1])
    _refuse_repeats([measured[at] for key in shared for at in in_measured[key]], sources[0])

    def clash(key: str) -> InputError:
        return InputError(
            f"Sample identifiers clash: {some(measured[at] for at in in_measured[key])} in {sources[0]} and "
            f"{some(listed[row] for row in in_listed[key])} in {sources[1]} differ only in punctuation, case or a "
            "prefix, and do not pair one to one. Spell them alike in both inputs."
        )

    pairs, respelled, crowded_keys = {}, [], []
    for key in shared:
        positions, rows = in_measured[key], in_listed[key]
        row_of = {listed[row]: row for row in rows}
        if all(measured[at] in row_of for at in positions):
            pairs.update({at: row_of[measured[at]] for at in positions})
            if len(rows) > len(positions):
                crowded_keys.append(key)
        elif len(positions) > 1 or len(rows) > 1:
            raise clash(key)
        elif is_mangling(measured[positions[0]], listed[rows[0]]):
            pairs[positions[0]] = rows[0]
            respelled.append(positions[0])
    if respelled and crowded_keys:  # If a tool changed other names, an exact match may be another name that it changed.
        raise clash(crowded_keys[0])
    if respelled:
        context.notify(
            f"{counted(len(respelled), 'sample identifier')} matched only after allowing for punctuation, case "
            f'or a prefix, such as "{measured[respelled[0]]}" in {sources[0]} and "{listed[pairs[respelled[0]]]}" in '
            f"{sources[1]}. The sample table's spelling is used."
        )
    return dict(sorted(pairs.items()))


def _positions_by_key(names: Sequence[str]) -> dict[str, list[int]]:
    groups = defaultdict(list)
    for at, name in enumerate(names):
        if name.casefold() not in MISSING:
            groups[loose(name)].append(at)
    return groups


def _refuse_repeats(names: list[str], source: str) -> None:
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(
            f"{source}: sample identifiers are repeated: {some(repeated)}. Each sample must occur once: "
            "remove the repeats, or give them identifiers of their own."
        )


def similar_columns(name: str, header: Sequence[str]) -> list[int]:
    """Return the columns that have exactly this name, or else the columns whose titles a tool could have made of it."""
    if not name:
        return []
    exact = [at for at in range(len(header)) if column_title(header, at) == name]
    return exact or [at for at, column in enumerate(header) if column and is_mangling(name, column)]


def find_column(name: str, header: Sequence[str], source: str, context: Context) -> int:
    """Return the one column that the user means by `name`. Refuse a name that fits no column, or several."""
    found = similar_columns(name, header)
    if not found:
        named = [column for column in header if column]
        raise InputError(
            f'{source} has no column "{name}".{suggest(name, named[:5000])} Its columns are {some(named, 12)}.'
        )
    if len(found) > 1:
        raise InputError(
            f'{source}: "{name}" could mean any of the columns {", ".join(str(at + 1) for at in found)} '
            f"({some(header[at] for at in found)}). Give them different names."
        )
    if header[found[0]] not in (name, ""):
        context.notify(f'{source}: "{name}" was taken to mean the column "{header[found[0]]}".')
    return found[0]
