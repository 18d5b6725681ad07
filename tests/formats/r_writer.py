"""R's serialisation, written without R."""

import gzip
import struct

import numpy as np

NA = -(2**31)


def serialised(values, **attributes):
    """An R object in the XDR format. None stands for an S4 object, and a tuple for a list."""
    if values is None:
        kind, body = 25, b""
    elif isinstance(values, tuple):
        kind, body = 19, b"".join(values)
    elif np.asarray(values).dtype.kind in "fi":
        kind, form = (14, ">f8") if np.asarray(values).dtype.kind == "f" else (13, ">i4")
        body = np.asarray(values, form).tobytes()
    else:
        kind, body = 16, b"".join(map(string, values))
    length = b"" if values is None else struct.pack(">i", len(values))
    flags = kind | bool(attributes) << 9 | ("class" in attributes) << 8
    return struct.pack(">i", flags) + length + body + (pairlist(attributes) if attributes else b"")


def string(text):
    return struct.pack(">ii", 9 | 8 << 12, len(text.encode())) + text.encode()


def pairlist(objects):
    nodes = (struct.pack(">ii", 2 | 1 << 10, 1) + string(name) + value for name, value in objects.items())
    return b"".join(nodes) + struct.pack(">i", 254)


def saved(content, packed=True):
    header = b"X\n" + struct.pack(">iii", 2, 0x40000, 0x20300)
    data = b"RDX2\n" + header + pairlist(content) if isinstance(content, dict) else header + content
    return gzip.compress(data) if packed else data


def of_class(name, values, **attributes):
    return serialised(values, **attributes, **{"class": serialised(name.split())})


def matrix(frame):
    sides = serialised((serialised(frame.index), serialised(frame.columns)))
    return serialised(frame.to_numpy().ravel("F"), dim=serialised(list(frame.shape)), dimnames=sides)


def data_frame(frame, **more):
    columns = (*(serialised(column.to_numpy()) for _, column in frame.items()), *more.values())
    rows = {"row.names": serialised([NA, -len(frame)])}
    return of_class("data.frame", columns, names=serialised([*frame.columns, *more]), **rows)


def recipe(name, state, **attributes):
    """A vector in one of R's alternative representations. A tuple as the `state` is a dotted pair."""
    end, cell = struct.pack(">i", 254), struct.pack(">i", 2)
    symbols = b"".join(cell + struct.pack(">i", 1) + string(word) for word in (name, "base"))
    state = cell + b"".join(state) if isinstance(state, tuple) else state
    return struct.pack(">i", 238) + symbols + cell + serialised([13]) + end + state + pairlist(attributes)


def sequence(first, last, name="compact_intseq"):
    return recipe(name, serialised([abs(last - first) + 1.0, first, 1 if last > first else -1]))


def as_character(numbers):
    return recipe("deferred_string", (numbers, serialised([0])))


def factor(cells, levels, kind="factor"):
    return of_class(kind, [levels.index(cell) + 1 for cell in cells], levels=serialised(levels))


def named_list(**parts):
    return serialised(tuple(parts.values()), names=serialised(list(parts)))
