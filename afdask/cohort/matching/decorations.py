"""Identifiers inside longer names: after a folder or a prefix, before a suffix, a run number or a barcode's tail."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import takewhile
from typing import NamedTuple

from afdask.cohort.matching.identifiers import keys, loose, shape
from afdask.errors import counted, some
from afdask.formats.cells.numbers import is_number

# Where one part of a name ends: never within a number, so that S1 is not in S10, and never within a word.
_BOUNDARY = re.compile(r"^|$|(?=[\W_])|(?<=[\W_])|(?<=\d)(?=\D)|(?<=\D)(?=\d)|(?<=[a-z])(?=[A-Z])|(?=[A-Z][a-z])")
_FOLDER = re.compile(r"\A.*[\\/]", re.DOTALL)
_EXTENSION = re.compile(r"(?:_R?[12](?:_001)?(?=\.f(?:ast)?q))?\.[A-Za-z].*")
_LONGEST_NAME, _PROBED_NAMES = 400, 200


class Hit(NamedTuple):
    """The name at the place `at` is `before` + `inner` + `after`, and `inner` is an identifier."""

    at: int
    before: str
    inner: str
    after: str

    @property
    def name(self) -> str:
        return self.before + self.inner + self.after

    def stands_apart(self, shapes: set[str]) -> bool:
        """Between separators, and not in a longer word of the identifiers' `shapes`, as S1 in S1_b beside S2_b."""
        if self.before[-1:].isalnum() or self.after[:1].isalnum():
            return False
        befores = [self.before[cut.start() :] for cut in _BOUNDARY.finditer(self.before)]
        afters = [self.after[: cut.start()] for cut in _BOUNDARY.finditer(self.after)]
        longer = [before + self.inner for before in befores if before.strip()]
        return shapes.isdisjoint(map(shape, longer + [self.inner + after for after in afters if after.strip()]))

    def pattern(self, runs: str = "", anything: str = "") -> str:
        """A regular expression for such names. With `runs`, any folder fits, and `anything` stands for those runs."""
        before, after = (_escaped(part, runs, anything) for part in (self.before, self.after))
        if runs and (folder := _FOLDER.match(self.before)):
            before = r".*[\\/]" + _escaped(self.before[folder.end() :], runs, anything)
        return f"{before}(.+){after}"

    def form(self) -> str:
        """The same for names that differ only in their numbers and folders."""
        return self.pattern(r"\d+", r"\d+")

    def position(self) -> str:
        """The same for names that have the identifier between the same separators."""
        return self.pattern(r"[^\W_]+", "[A-Za-z0-9]+")


@dataclass(frozen=True)
class Reading:
    """The identifier in each name, or "". If they do not pair one to one, `conflict` says how, and `choices` has
    patterns that would, each with the number of names that it takes."""

    names: Sequence[str]
    identifiers: list[str]
    example: Hit
    conflict: str = ""
    choices: tuple[tuple[str, str, int], ...] = ()
    # Whether a name holds several identifiers.
    is_twofold: bool = False


def find_inside(names: Sequence[str], identifiers: Sequence[str]) -> Reading | None:
    """None unless at least half of the names, or of the identifiers, are found."""
    known, lengths = keys(identifiers), {len(identifier) for identifier in identifiers}
    if not any(_hits(0, name, known, lengths) for name in names[:: 1 + len(names) // _PROBED_NAMES]):
        return None
    every = [hit for at, name in enumerate(names) for hit in _hits(at, name, known, lengths)]
    hits = _without_constant_parts(_longest(every))
    found = {loose(hit.inner) for hit in hits}
    if len(found) < 3 or 2 * len(found) < min(len(known), len(keys(names))):
        return None
    by_name, by_identifier = defaultdict[int, dict[str, Hit]](dict), defaultdict[str, dict[int, Hit]](dict)
    for hit in hits:
        by_name[hit.at][loose(hit.inner)] = by_identifier[loose(hit.inner)][hit.at] = hit
    rivals, conflict = [], ""
    if twofold := [list(own.values()) for own in by_name.values() if len(own) > 1]:
        rivals = twofold[0]
        conflict = f'"{rivals[0].name}" holds several identifiers: {some(hit.inner for hit in rivals)}'
    elif shared := [list(own.values()) for own in by_identifier.values() if len(own) > 1]:
        rivals = shared[0]
        conflict = (
            f"{counted(len(shared), 'identifier')} can be found in more than one name: "
            f"{some((own[0].inner for own in shared), 8)}"
        )
    elif not (hits := _of_the_usual_form([own.popitem()[1] for own in by_name.values()], every, known)):
        return None
    inner = {hit.at: hit.inner for hit in hits}
    choices = sorted((_choice(hit, rivals, names, known, lengths) for hit in rivals[:12]), key=lambda one: -one[2])
    found_in = [inner.get(at, "") for at in range(len(names))]
    return Reading(names, found_in, hits[0], conflict, tuple(choices), bool(twofold))


def leftover_pairs(names: Sequence[str], listed: Sequence[str], pairs: dict[int, int]) -> tuple[dict[int, int], bool]:
    """Unpaired names and identifiers, one to one, that differ in leading zeros or of which one holds the other.

    They are sure if there are several, and if nothing else that is left over resembles a sample that is paired, as
    normal tissues do beside their tumours.
    """
    taken = set(pairs.values())
    spare = {at: _unpadded(name) for at, name in enumerate(names) if name and at not in pairs}
    unused = {row: _unpadded(name) for row, name in enumerate(listed) if name and row not in taken}
    if not spare or not unused:
        return {}, False
    every = [{at: _unpadded(name) for at, name in enumerate(side) if name} for side in (names, listed)]
    links = _links(spare, every[1]) | {(at, row) for row, at in _links(unused, every[0])}
    counts = [Counter(side) for side in zip(*links, strict=True)]
    found = {at: row for at, row in links if at in spare and row in unused and counts[0][at] == counts[1][row] == 1}
    return dict(sorted(found.items())), len(found) == len(links) >= 3


def _unpadded(name: str) -> str:
    return re.sub(r"(?<![\d.])0+(?=\d)", "", name)


def _links(outer: dict[int, str], inner: dict[int, str]) -> set[tuple[int, int]]:
    """The places of names, and of the words that stand whole between their separators."""
    places = defaultdict(list)
    for at, name in inner.items():
        if not is_number(name):
            places[loose(name)].append(at)
    known, lengths, shapes = set(places), set(map(len, inner.values())), set(map(shape, places))
    hits = _longest([hit for at, name in outer.items() for hit in _hits(at, name, known, lengths)])
    return {(hit.at, at) for hit in hits if hit.stands_apart(shapes) for at in places[loose(hit.inner)]}


def file_stems(names: Sequence[str]) -> list[str]:
    """The names without their folders, and without an extension that all share."""
    bare = [_FOLDER.sub("", name) for name in names]
    ending = _EXTENSION.search(_common_start([name[::-1] for name in bare if name])[::-1])
    return [name.removesuffix(ending[0]) for name in bare] if ending else bare


def _hits(at: int, name: str, known: set[str], lengths: set[int]) -> list[Hit]:
    cuts = [cut.start() for cut in _BOUNDARY.finditer(name)] if 0 < len(name) <= _LONGEST_NAME else []
    return [
        Hit(at, name[:start], name[start:stop], name[stop:])
        for place, start in enumerate(cuts)
        for stop in cuts[place + 1 :]
        if not (name[start].isspace() or name[stop - 1].isspace())
        and (stop - start in lengths or name[start:stop].isdigit())
        and loose(name[start:stop]) in known
    ]


def _longest(hits: list[Hit]) -> list[Hit]:
    """Where both S1 and S1_b are identifiers, S1_b.raw holds the second."""
    spans = defaultdict(list)
    for hit in hits:
        spans[hit.at].append((len(hit.before), len(hit.after)))
    return [
        hit
        for hit in hits
        if sum(before <= len(hit.before) and after <= len(hit.after) for before, after in spans[hit.at]) == 1
    ]


def _without_constant_parts(hits: list[Hit]) -> list[Hit]:
    """A part that hardly changes from name to name, such as a plate's number, identifies nothing."""
    counts, groups = Counter(hit.at for hit in hits), defaultdict(list)
    for hit in hits:
        groups[hit.position()].append(hit)
    return sorted(
        hit
        for group in groups.values()
        if 4 * len({hit.inner for hit in group}) > len(group) or all(counts[hit.at] == 1 for hit in group)
        for hit in group
    )


def _of_the_usual_form(hits: list[Hit], every: list[Hit], known: set[str]) -> list[Hit]:
    """Where most names have one form, that says where the identifier is: S1_b.raw among S2.raw and S3.raw is not S1."""
    chosen = {(hit.at, hit.inner) for hit in hits}
    form, count = Counter(hit.form() for hit in every if (hit.at, hit.inner) in chosen).most_common(1)[0]
    shapes = set(map(shape, known))
    if 2 * count <= len(hits):
        return [hit for hit in hits if hit.stands_apart(shapes)]
    usual, regular = {hit.at: hit for hit in every if hit.form() == form}, re.compile(form)
    others = {
        hit for hit in hits if hit.at not in usual and not regular.fullmatch(hit.name) and hit.stands_apart(shapes)
    }
    return [usual.get(hit.at, hit) for hit in hits if hit.at in usual or hit in others]


def _choice(
    hit: Hit, rivals: list[Hit], names: Sequence[str], known: set[str], lengths: set[int]
) -> tuple[str, str, int]:
    """The name, and the pattern that takes it and the most others one to one, with their number."""
    shared = len(_common_start([rival.after for rival in rivals]))
    telling = next((cut.start() for cut in _BOUNDARY.finditer(hit.after) if cut.start() > shared), len(hit.after))
    inner = f"(.{{{min(lengths)}}})" if len(lengths) == 1 else "(.+)"
    start = hit._replace(after="").form().removesuffix("(.+)")
    patterns = [hit.pattern(), hit.form(), hit.position()]
    if telling < len(hit.after):  # Barcodes differ in one field that matters, and in many that do not.
        patterns.insert(0, f"{start}{inner}{_escaped(hit.after[:telling], '', '')}.*")

    def taken(pattern: str) -> int:
        found = [key for name in names if (fit := re.fullmatch(pattern, name)) and (key := loose(fit[1])) in known]
        return len(found) if len(set(found)) == len(found) else 0

    best = max(patterns, key=taken)
    return hit.name, best, taken(best)


def _common_start(texts: list[str]) -> str:
    return "".join(same[0] for same in takewhile(lambda letters: len(set(letters)) == 1, zip(*texts, strict=False)))


def _escaped(text: str, runs: str, anything: str) -> str:
    return anything.join(
        re.sub(r"([][\\.^$*+?{}|()])", r"\\\1", part) for part in (re.split(runs, text) if runs else [text])
    )
