"""The kernels' cache on disk, on a small package that is edited between imports."""

import importlib
import os
import resource
import subprocess
import sys

import pytest

IMPORTS = "import numpy as np\nfrom afdask.runtime.compiled import helper, kernel\n"
FILES = {
    "constants": "import numpy as np\nSTEP = 1\nTABLE = (np.array([10]),)\n",
    "other": "OFFSET = 100\n",
    "inner": f"{IMPORTS}@helper\ndef base():\n    return 1000\n",
    "middle": f"{IMPORTS}from toy.inner import base\n@helper\ndef passed_on():\n    return base()\n",
    "unrelated": "VALUE = 1\n",
    "outer": f"""{IMPORTS}
from toy import other
from toy.constants import STEP, TABLE
from toy.middle import passed_on
@kernel
def total():
    return later() + STEP + TABLE[0][0] + other.OFFSET
@helper
def later():
    return passed_on()
""",
}


@pytest.fixture
def toy(tmp_path, monkeypatch):
    (tmp_path / "toy").mkdir()
    for name, text in FILES.items():
        (tmp_path / f"toy/{name}.py").write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    return tmp_path / "toy"


def total_and_hits():
    try:
        total = importlib.import_module("toy.outer").total
        return total(), sum(total.compiled.stats.cache_hits.values())
    finally:
        for name in [name for name in sys.modules if name.split(".")[0] == "toy"]:
            del sys.modules[name]


def test_a_kernel_is_compiled_again_only_when_something_in_it_changes(toy):
    assert total_and_hits() == (1111, 0)
    for name, old, new, expected in [
        ("unrelated", "1", "2", (1111, 1)),
        ("inner", "1000", "2000", (2111, 0)),
        ("constants", "STEP = 1", "STEP = 2", (2112, 0)),
        ("constants", "[10]", "[20]", (2122, 0)),
        ("other", "100", "200", (2222, 0)),
    ]:
        file = toy / f"{name}.py"
        file.write_text(file.read_text().replace(old, new))
        assert total_and_hits() == expected, name


def test_unlike_processors_share_a_folder_and_no_file(toy, tmp_path):
    def run(**processor):
        code = "from toy.outer import total; print(total(), sum(total.compiled.stats.cache_hits.values()))"
        path = os.pathsep.join(sys.path)
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONPATH": path} | processor
        printed = subprocess.check_output([sys.executable, "-c", code], env=environment, text=True)
        return printed.strip(), {file: file.read_bytes() for file in tmp_path.glob("cache/**/*.nb?")}

    (first, own), (other, both), (again, after) = run(), run(NUMBA_CPU_NAME="generic"), run()
    assert (first, other, again) == ("1111 0", "1111 0", "1111 1")
    assert own.items() < both.items() and len(both) == 2 * len(own) and after == both


@pytest.mark.parametrize("damage", [b"", b"\x80\x05not a pickle"])
@pytest.mark.parametrize("ending", ["nbi", "nbc"])
def test_a_damaged_cache_costs_one_compilation(toy, ending, damage):
    total_and_hits()
    (file,) = toy.glob(f"__pycache__/*.{ending}")
    file.write_bytes(damage)
    assert [total_and_hits(), total_and_hits()] == [(1111, 0), (1111, 1)]


@pytest.mark.parametrize("is_damaged", [False, True])
def test_a_full_cache_costs_a_compilation(toy, tmp_path, is_damaged):
    """A limit of 0 on the size of files fails every write, as a full disk does."""
    if is_damaged:
        total_and_hits()
        next(toy.glob("__pycache__/*.nbi")).write_bytes(b"")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, limits[1]))
    try:
        found = total_and_hits()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert found == (1111, 0) and not any(file.stat().st_size for file in toy.glob("__pycache__/*.nbi"))
