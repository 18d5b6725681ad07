"""Find sample identifiers inside longer names, such as "S1" in "/data/run3/S1_L001.bam".

A name is cut at the boundaries of its parts, and each stretch between two cuts is looked up among the identifiers.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from os.path import commonprefix
from typing import NamedTuple

from afdask.cohort.matching.identifiers import keys, loose, shape
from afdask.errors import counted, option, some
from afdask.formats.cells.numbers import is_number

# Where one part of a name ends: never within a number, so that S1 is not in S10, and never within a word.
_BOUNDARY = re.compile(r"^|$|(?=[\W_])|(?<=[\W_])|(?<=\d)(?=\D)|(?<=\D)(?=\d)|(?<=[a-z])(?=[A-Z])|(?=[A-Z][a-z])")
_FOLDER = re.compile(r"\A.*[\\/]", re.DOTALL)
_EXTENSION = re.compile(r"(?:_R?[12](?:_001)?(?=\.f(?:ast)?q))?\.[A-Za-z].*")
_MOST_CHARACTERS, _PROBED_NAMES = 400, 200


class Hit(NamedTuple):
    """An identifier, `inner`, found in the name at position `at`. That name is `before` + `inner` + `after`."""

    at: int
    before: str
    inner: str
    after: str

    @property
    def name(self) -> str:
        return self.before + self.inner + self.after

    def stands_apart(self, shapes: set[str]) -> bool:
        """Return whether the identifier lies between separators, and is not part of a longer identifier.

        `shapes` are those of the known identifiers. If S2_b is known, then S1_b is a sample of its own, and is not S1.
        """
        if self.before[-1:].isalnum() or self.after[:1].isalnum():
            return False
        befores = [self.before[cut.start() :] for cut in _BOUNDARY.finditer(self.before)]
        afters = [self.after[: cut.start()] for cut in _BOUNDARY.finditer(self.after)]
        longer = [before + self.inner for before in befores if before.strip()]
        return shapes.isdisjoint(map(shape, longer + [self.inner + after for after in afters if after.strip()]))

    def pattern(self, runs: str = "", anything: str = "") -> str:
        """Return a regular expression that matches this name and captures the identifier.

        If the expression `runs` is given, any folder fits, and the text that `runs` matches is replaced by `anything`.
        """
        before, after = (_escaped(part, runs, anything) for part in (self.before, self.after))
        if runs and (folder := _FOLDER.match(self.before)):
            before = r".*[\\/]" + _escaped(self.before[folder.end() :], runs, anything)
        return f"{before}(.+){after}"

    def form(self) -> str:
        """Return a pattern for the names that differ from this one only in their numbers and folders."""
        return self.pattern(r"\d+", r"\d+")

    def position(self) -> str:
        """Return a pattern for the names that have their identifier between the same separators as this one."""
        return self.pattern(r"[^\W_]+", "[A-Za-z0-9]+")


@dataclass(frozen=True)
class InnerIdentifiers:
    """The identifier that was found in each of the `names`, or "" where there is none.

    If names and identifiers do not pair one to one, `conflict` says why, and offers patterns that would resolve it.
    """

    names: Sequence[str]
    identifiers: list[str]
    example: Hit
    conflict: str = ""
    has_several_per_name: bool = False


def find_inside(names: Sequence[str], identifiers: Sequence[str]) -> InnerIdentifiers | None:
    """Look for the identifiers inside the names.

    Return None unless at least three identifiers are found, and at least half of the names or of the identifiers.
    """
    known, lengths = set(keys(identifiers)), {len(identifier) for identifier in identifiers if identifier}
    if not any(_hits(0, name, known, lengths) for name in names[:: 1 + len(names) // _PROBED_NAMES]):
        return None
    every = [hit for at, name in enumerate(names) for hit in _hits(at, name, known, lengths)]
    hits = _without_constant_parts(_longest(every))
    found = {loose(hit.inner) for hit in hits}
    if len(found) < 3 or 2 * len(found) < min(len(known), len(keys(names))):
        return None
    by_name: dict[int, dict[str, Hit]] = defaultdict(dict)
    by_identifier: dict[str, dict[int, Hit]] = defaultdict(dict)
    for hit in hits:
        by_name[hit.at][loose(hit.inner)] = by_identifier[loose(hit.inner)][hit.at] = hit
    crowded = [list(own.values()) for own in by_name.values() if len(own) > 1]
    shared = [list(own.values()) for own in by_identifier.values() if len(own) > 1]
    conflict = ""
    if crowded or shared:
        rivals = (crowded or shared)[0]
        why = (
            f'"{rivals[0].name}" holds several identifiers: {some(hit.inner for hit in rivals)}'
            if crowded
            else f"{counted(len(shared), 'identifier')} can be found in more than one name: "
            f"{some((own[0].inner for own in shared), 8)}"
        )
        offers = sorted((_offer(hit, rivals, names, known, lengths) for hit in rivals[:12]), key=lambda one: -one[0])
        conflict = "\n  ".join(
            [f"{why}. Say which names are the samples with {option('sample_pattern')}:", *(text for _, text in offers)]
        )
    elif not (hits := _of_the_usual_form([hit for own in by_name.values() for hit in own.values()], every, known)):
        return None
    inner = {hit.at: hit.inner for hit in hits}
    return InnerIdentifiers(names, [inner.get(at, "") for at in range(len(names))], hits[0], conflict, bool(crowded))


def leftover_pairs(names: Sequence[str], listed: Sequence[str], pairs: dict[int, int]) -> tuple[dict[int, int], bool]:
    """Return further pairs among the names and identifiers that `pairs` left over, and whether the new pairs are sure.

    A name and an identifier are paired if they differ in leading zeros, or if one holds the other. The pairs are sure
    if there are at least three, and if nothing else that is left over resembles another sample, as a normal tissue's
    name resembles its tumour's.
    """
    taken = set(pairs.values())
    spare = {at: _unpadded(name) for at, name in enumerate(names) if name and at not in pairs}
    unused = {row: _unpadded(name) for row, name in enumerate(listed) if name and row not in taken}
    if not spare or not unused:
        return {}, False
    all_names = {at: _unpadded(name) for at, name in enumerate(names) if name}
    all_listed = {row: _unpadded(name) for row, name in enumerate(listed) if name}
    links = _links(spare, all_listed) | {(at, row) for row, at in _links(unused, all_names)}
    per_name, per_row = Counter(at for at, _ in links), Counter(row for _, row in links)
    found = {at: row for at, row in links if at in spare and row in unused and per_name[at] == per_row[row] == 1}
    return dict(sorted(found.items())), len(found) == len(links) >= 3


def _unpadded(name: str) -> str:
    """Return the name without the leading zeros of its numbers."""
    return re.sub(r"(?<![\d.])0+(?=\d)", "", name)


def _links(outer: dict[int, str], inner: dict[int, str]) -> set[tuple[int, int]]:
    """Return the pairs of positions at which an `outer` name holds an `inner` name whole, between separators."""
    places = defaultdict(list)
    for at, name in inner.items():
        if not is_number(name):
            places[loose(name)].append(at)
    known, lengths, shapes = set(places), set(map(len, inner.values())), set(map(shape, places))
    hits = _longest([hit for at, name in outer.items() for hit in _hits(at, name, known, lengths)])
    return {(hit.at, at) for hit in hits if hit.stands_apart(shapes) for at in places[loose(hit.inner)]}


def file_stems(names: Sequence[str]) -> list[str]:
    """Return the names without their folders, and without a file extension that all the names share."""
    bare = [_FOLDER.sub("", name) for name in names]
    ending = _EXTENSION.search(_common_start([name[::-1] for name in bare if name])[::-1])
    return [name.removesuffix(ending[0]) for name in bare] if ending else bare


def _hits(at: int, name: str, known: set[str], lengths: set[int]) -> list[Hit]:
    """Return each stretch of whole parts of the name that is a `known` key. `lengths` are those of the identifiers."""
    cuts = [cut.start() for cut in _BOUNDARY.finditer(name)] if 0 < len(name) <= _MOST_CHARACTERS else []
    return [
        Hit(at, name[:start], name[start:stop], name[stop:])
        for place, start in enumerate(cuts)
        for stop in cuts[place + 1 :]
        if not (name[start].isspace() or name[stop - 1].isspace())
        and (stop - start in lengths or name[start:stop].isdigit())
        and loose(name[start:stop]) in known
    ]


def _longest(hits: list[Hit]) -> list[Hit]:
    """Drop each hit that lies within another. If both S1 and S1_b are identifiers, S1_b.raw holds only S1_b."""
    spans = defaultdict(list)
    for hit in hits:
        spans[hit.at].append((len(hit.before), len(hit.after)))
    return [
        hit
        for hit in hits
        if sum(before <= len(hit.before) and after <= len(hit.after) for before, after in spans[hit.at]) == 1
    ]


def _without_constant_parts(hits: list[Hit]) -> list[Hit]:
    """Drop the hits in a part that hardly changes from name to name, such as a plate's number.

    A name's hit is kept all the same if the names of its form have no other hits.
    """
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
    """Return the hits that agree with the form of most names, or that stand apart in a name of another form.

    Among S2.raw and S3.raw, the name S1_b.raw stands for S1_b and not for S1. `hits` has one hit for each name, and
    `every` has all hits before any was dropped.
    """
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


def _offer(hit: Hit, rivals: list[Hit], names: Sequence[str], known: set[str], lengths: set[int]) -> tuple[int, str]:
    """Return how many names a `sample_pattern` for names like the hit's takes, and words that offer that pattern.

    Of a few candidate patterns, the one that pairs the most names one to one is chosen.
    """
    # `telling` is the end of the first part after the identifier in which the rivals differ.
    shared = len(_common_start([rival.after for rival in rivals]))
    telling = next((cut.start() for cut in _BOUNDARY.finditer(hit.after) if cut.start() > shared), len(hit.after))
    inner = f"(.{{{min(lengths)}}})" if len(lengths) == 1 else "(.+)"
    start = hit._replace(after="").form().removesuffix("(.+)")
    patterns = [hit.pattern(), hit.form(), hit.position()]
    if telling < len(hit.after):  # Barcodes differ in one field that matters, and in many that do not.
        patterns.insert(0, f"{start}{inner}{_escaped(hit.after[:telling])}.*")

    def taken(pattern: str) -> int:
        found = [key for name in names if (fit := re.fullmatch(pattern, name)) and (key := loose(fit[1])) in known]
        return len(found) if len(set(found)) == len(found) else 0

    best = max(patterns, key=taken)
    return taken(best), f"'{best}' takes {counted(taken(best), 'sample')}, such as \"{hit.name}\""


def _common_start(texts: list[str]) -> str:
    return commonprefix(texts)  # noqa: RUF071 (The texts are not paths.)


def _escaped(text: str, runs: str = "", anything: str = "") -> str:
    """Return a pattern for the text, with `anything` in place of each match of `runs`.

    Users read these patterns, so hyphens and spaces stay as they are, which `re.escape` would not allow.
    """
    parts = re.split(runs, text) if runs else [text]
    return anything.join(re.sub(r"([][\\.^$*+?{}|()])", r"\\\1", part) for part in parts)
