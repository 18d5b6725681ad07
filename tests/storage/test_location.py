"""Reading, moving and removing, on a local disk and on S3 alike."""

import threading

import pytest

from afdask.storage.location import Location, read_ranges


@pytest.fixture(params=["local", "s3"])
def folder(request, tmp_path):
    return Location.of(tmp_path if request.param == "local" else request.getfixturevalue("s3_bucket")) / "a [b]*"


def test_ranges_come_back_in_order_or_not_at_all(folder):
    contents = {folder / str(number): bytes(range(number, number + 100)) for number in range(3)}
    for file, data in contents.items():
        file.write_bytes(data)
    requests = [(file, start, start + start % 7) for start in range(0, 90, 6) for file in contents]
    assert read_ranges(requests) == [contents[file][start:end] for file, start, end in requests]
    assert read_ranges([]) == []
    with pytest.raises(FileNotFoundError):
        read_ranges([*requests[:4], (folder / "absent", 0, 1)])
    with pytest.raises(OSError, match="gave 10 bytes"):
        read_ranges([(folder / "0", 90, 101)])


def test_a_folder_is_moved_and_removed_without_its_neighbours(folder):
    contents = {".zarray": b"{}", "0.0": b"", "deep/[1]": b"one"}
    source, neighbour, target = folder / "from", folder / "from-too", folder / "new/to"
    for name, data in contents.items():
        (source / name).write_bytes(data)
    (neighbour / "kept").write_bytes(b"kept")
    with pytest.raises(FileExistsError):
        source.move_to(neighbour)
    source.move_to(target)
    assert {name: (target / name).read_bytes() for name in contents} == contents
    assert folder.names() == ["from-too", "new"]
    with pytest.raises(FileNotFoundError):
        source.move_to(folder / "elsewhere")
    target.remove()
    assert not target.exists() and neighbour.names() == ["kept"]


def test_requests_to_an_object_store_overlap_and_stop_at_a_failure():
    first_three, begun = threading.Barrier(3), set()

    def request(number):
        begun.add(number)
        if number < 3:
            first_three.wait(60)
        if number == 4:
            raise OSError("lost")
        return -number

    answers = Location.of("memory://bucket").each(request, range(100), ahead=2)
    assert [next(answers) for _ in range(4)] == [0, -1, -2, -3]
    with pytest.raises(OSError, match="lost"):
        next(answers)
    assert begun == set(range(7))
