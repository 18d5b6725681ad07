"""Matching identifiers as text, allowing for the ways in which tools mangle them."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from functools import lru_cache

from afdask.errors import InputError, counted, some, suggest
from afdask.formats.cells.missing import MISSING
from afdask.formats.cells.numbers import is_number
from afdask.formats.context import Context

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
    """A key that is the same for a name and for what R, a spreadsheet or a change of case makes of it."""
    return _PUNCTUATION.sub(".", _folded(name))


def shape(name: str) -> str:
    """What the names in one series of samples share: MB-0014 and MB-0172 are both "mb.0"."""
    return re.sub(r"\d+", "0", loose(name))


def _folded(name: str) -> str:
    if not name.isascii():
        name = unicodedata.normalize("NFKC", name)
    name = _R_PREFIX.sub("", " ".join(name.casefold().split()))
    if _EXPONENT.fullmatch(name) and float(name).is_integer():  # R writes 100000 as 1e+05.
        return str(int(float(name)))
    return whole[1] if (whole := _WHOLE.fullmatch(name)) else name


def is_mangling(one: str, other: str) -> bool:
    """Tools turn punctuation into dots, underscores or spaces. They never turn CD4+ into CD4-."""
    one, other = _folded(one), _folded(other)
    if _PUNCTUATION.sub(".", one) != _PUNCTUATION.sub(".", other):
        return False
    return all(a == b or a in "._ " or b in "._ " for a, b in zip(one, other, strict=True))


def keys(names: Sequence[str]) -> set[str]:
    """The loose keys of the names that are not missing."""
    return {loose(name) for name in set(names) if name.casefold() not in MISSING}


def versionless(genes: Sequence[str]) -> list[str]:
    """Identifiers without their versions or isoforms. Symbols such as AC000061.1 stay, unless nearly all are so."""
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
    return bool(_NAMELESS.fullmatch(title))


def is_counter(cells: Sequence[str]) -> bool:
    """Whether the cells count up from 0 or 1, as row numbers do."""
    if not cells or loose(cells[0]) not in ("0", "1"):
        return False
    return all(loose(cell) == str(number) for number, cell in enumerate(cells, int(loose(cells[0]))))


def are_row_numbers(title: str, cells: Sequence[str], others: Iterable[Sequence[str]]) -> bool:
    """Whether a column has row numbers, also as sorting and filtering leave them if one of `others` names the rows."""
    if not is_nameless(title) or not is_number(cells[0]):  # x0, x1 and x2 are names.
        return False
    small = all(cell.isdecimal() and len(cell) < 12 and int(cell) < 10 * len(cells) + 100 for cell in cells)
    return is_counter(cells) or (small and any(len(set(other)) == len(cells) for other in others))


def join(measured: Sequence[str], listed: Sequence[str], names: tuple[str, str], context: Context) -> dict[int, int]:
    """The place in `listed` of each place in `measured` that has one, in the order of `measured`.

    `names` are those of the two inputs. Identifiers that are not the same to the letter pair up only
    where nothing else on either side could be meant.
    """
    sides = (_groups(measured), _groups(listed))
    _refuse_repeats([listed[at] for group in sides[1].values() for at in group], names[1])
    shared = [key for key in sides[0] if key in sides[1]]
    _refuse_repeats([measured[at] for key in shared for at in sides[0][key]], names[0])
    pairs, mended, crowded = {}, [], []
    for key in shared:
        here, there = sides[0][key], {listed[at]: at for at in sides[1][key]}
        if all(measured[at] in there for at in here):
            pairs.update({at: there[measured[at]] for at in here})
            if len(there) > len(here):
                crowded.append(key)
        elif len(here) > 1 or len(there) > 1:
            raise _clash([measured[at] for at in here], list(there), names)
        elif is_mangling(measured[here[0]], listed[sides[1][key][0]]):
            pairs[here[0]] = sides[1][key][0]
            mended.append(here[0])
    if mended and crowded:  # With other names mangled, an exact match may be a mangled neighbour.
        here, others = (side[crowded[0]] for side in sides)
        raise _clash([measured[at] for at in here], [listed[at] for at in others], names)
    if mended:
        context.notify(
            f"{counted(len(mended), 'sample identifier')} matched only after allowing for punctuation, case "
            f'or a prefix, such as "{measured[mended[0]]}" in {names[0]} and "{listed[pairs[mended[0]]]}" in '
            f"{names[1]}. The sample table's spelling is used."
        )
    return dict(sorted(pairs.items()))


def _groups(names: Sequence[str]) -> dict[str, list[int]]:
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


def _clash(measured: list[str], listed: list[str], names: tuple[str, str]) -> InputError:
    return InputError(
        f"Sample identifiers clash: {some(measured)} in {names[0]} and {some(listed)} in {names[1]} differ "
        "only in punctuation, case or a prefix, and do not pair one to one. Spell them alike in both inputs."
    )


def similar_columns(name: str, header: Sequence[str]) -> list[int]:
    """The columns of exactly this name, or else those whose names are manglings of it."""
    if not name:
        return []
    exact = [at for at, column in enumerate(header) if (column or f"column {at + 1}") == name]
    return exact or [at for at, column in enumerate(header) if column and is_mangling(name, column)]


def find_column(name: str, header: Sequence[str], source: str, context: Context) -> int:
    """The one column that the user means by `name`."""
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
