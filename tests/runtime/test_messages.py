"""What users are told: progress, warnings, and failures of the machines."""

import errno
import logging
import os
import threading
from concurrent.futures import ProcessPoolExecutor

import click
import dask
import pytest

import afdask
from afdask.cli import entry, main
from afdask.errors import logger
from afdask.runtime import progress
from afdask.runtime.compute import compute
from afdask.runtime.graphs import task, tasks
from tests.cohorts import small_cohort
from tests.runtime.test_compute import mapped
from tests.runtime.test_workers import cluster_of
from tests.support import wait_until


@pytest.fixture
def as_command(monkeypatch):
    """Run a function as a command would be, and give the exit status."""

    def run(function):
        monkeypatch.setitem(entry.cli.commands, "test", click.command("test")(function))
        return main(["test"])

    return run


@pytest.fixture
def heard(monkeypatch, caplog):
    """Wait until the log holds this text."""
    monkeypatch.setattr(progress, "LOG_EVERY_SECONDS", 0.02)
    caplog.set_level(logging.INFO, "afdask")
    return lambda text: wait_until(lambda: text in caplog.text, text, 30)


def test_progress_is_logged_before_any_task_has_finished(heard):
    with dask.config.set(num_workers=1):
        assert mapped(heard, ["Test: 0 of 1, after"]) == [True]


def test_progress_moves_within_a_graph_that_has_one_result(heard):
    steps = tasks("Null", abs, [(number,) for number in range(3)])
    assert compute("Null", [task("Last", lambda _: heard("Null: 3 of 4"), steps)]) == [True]


def test_a_script_without_logging_shows_its_progress(heard, monkeypatch, capsys):
    monkeypatch.setattr(logger, "propagate", False)
    with progress.progress("Null", 2) as advance:
        advance()
        wait_until(lambda: "Null: 1 of 2" in capsys.readouterr().err, "a line", 30)


def test_a_command_is_never_silent_for_long(heard, as_command, capsys):
    assert as_command(lambda: heard("Still working, after") and None) == 0
    assert "Still working" in capsys.readouterr().err
    assert not [thread for thread in threading.enumerate() if thread.name == "afdask-progress"]


def test_warnings_point_at_the_line_that_called_afdask():
    cohort = small_cohort()
    for call in (
        lambda: afdask.associate(cohort, procedure="published", permutations=5),
        lambda: afdask.compare(cohort, ["afp"], procedure="published", permutations=5),
    ):
        with pytest.warns(afdask.AfdaskWarning) as caught:
            call()
        places = {(each.filename, each.lineno) for each in caught if each.category is afdask.AfdaskWarning}
        assert places == {(__file__, call.__code__.co_firstlineno)}


def exhaust(_=None):
    return bytearray(2**62)


def wrapped():
    try:
        exhaust()
    except MemoryError as error:
        raise RuntimeError("A library's own error") from error


def refused_mapping():
    raise OSError(errno.ENOMEM, os.strerror(errno.ENOMEM))


def on_a_worker():
    with cluster_of(1):
        mapped(exhaust, [0])


def in_a_process_that_is_killed():
    with ProcessPoolExecutor(1, dask.multiprocessing.get_context()) as pool, dask.config.set(scheduler=pool):
        mapped(os._exit, [1])


@pytest.mark.parametrize("failure", [exhaust, wrapped, refused_mapping, on_a_worker, in_a_process_that_is_killed])
def test_running_out_of_memory_is_one_message(failure, as_command, capsys):
    assert as_command(failure) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("Error: ") and "out of memory" in line.lower()


def test_a_fault_of_our_own_keeps_its_traceback(as_command):
    with pytest.raises(ZeroDivisionError):
        as_command(lambda: 1 / 0)


def test_a_notebook_shows_the_bar_before_any_task_has_finished(monkeypatch):
    shown = []
    monkeypatch.setattr(progress, "_in_notebook", lambda: True)
    for method in ("display", "update"):
        monkeypatch.setattr(f"IPython.display.DisplayHandle.{method}", lambda _, bar: shown.append(bar.data))
    with progress.progress("<Null>", 1) as advance:
        wait_until(lambda: shown, "the bar", 30)
        advance()
    assert [bar.partition("</progress> ")[2] for bar in shown] == ["&lt;Null&gt;: 0 of 1", "&lt;Null&gt;: 1 of 1"]
