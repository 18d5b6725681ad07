"""The entry point of the command line, which prints messages on standard error and sets the exit status."""

import errno
import gc
import logging
import signal
import sys
import threading
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import click

from afdask.cli import analysis, checks, meta
from afdask.cli.options import Commands
from afdask.errors import AfdaskWarning, InputError, WorkerError, logger
from afdask.runtime import progress
from afdask.runtime.allocator import keep_freed_memory
from afdask.version import __version__


@click.group(
    cls=Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110, "show_default": True},
)
@click.version_option(__version__, prog_name="afdask")
def cli() -> None:
    """Find the genes tied to any of several correlated phenotypes: which phenotypes, how stably, and which genes
    act together.

    \b
    Examples:
      afdask demo
      afdask run --expression expression.tsv.gz --samples samples.csv --phenotypes size,nodes:count --out study
    """


@cli.command()
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish"]))
def completion(shell: str) -> None:
    """Print the script that completes commands and options in a shell.

    \b
    Examples:
      eval "$(afdask completion bash)"
      afdask completion fish > ~/.config/fish/completions/afdask.fish
    """
    from click.shell_completion import get_completion_class

    completer = get_completion_class(shell)
    assert completer is not None
    click.echo(completer(cli, {}, "afdask", "_AFDASK_COMPLETE").source())


for _command in (*analysis.COMMANDS, *checks.COMMANDS, *meta.COMMANDS):
    cli.add_command(_command)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status: 0 for success, 2 for a mistake in the input, and 1 otherwise."""
    try:
        with _messages(), _stopping_on_sigterm():
            return int(cli.main(arguments, "afdask", standalone_mode=False) or 0)
    except click.ClickException as error:
        error.show()
        return error.exit_code
    except InputError as error:
        click.echo(f"Error: {error}", err=True)
        return 2
    except click.Abort:
        click.echo("Stopped. The same command goes on from what had finished.", err=True)
    except Exception as error:
        if (message := _failure(error)) is None:
            raise
        click.echo(f"Error: {message}", err=True)
    return 1


def _failure(error: Exception) -> str | None:
    """Return the message for a failure of memory, files or workers, or None for an error that needs its traceback."""
    if _is_out_of_memory(error):
        return (
            f"Out of memory{f' ({error})' if str(error) else ''}. Give the command and its workers more memory, or "
            "use fewer workers or threads (DASK_NUM_WORKERS). The same command goes on from what had finished."
        )
    if isinstance(error, OSError):
        return str(error if error.filename else error.strerror or error)
    return str(error) if isinstance(error, WorkerError) else None


def _is_out_of_memory(error: BaseException | None) -> bool:
    """Return whether the error, or any error that led to it, reports a lack of memory."""
    if error is None:
        return False
    if isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM:
        return True
    return str(error) == "can't start new thread" or _is_out_of_memory(error.__cause__ or error.__context__)


def console() -> int:
    """Run `main` as a process of its own, with less garbage collection, since the libraries hold many objects."""
    gc.set_threshold(50_000)
    keep_freed_memory()
    status = main()
    gc.freeze()
    return status


class _Messages(logging.Handler):
    """A log handler that prints to standard error.

    The stream is looked up for each message, because a progress bar replaces it while the bar is drawn.
    """

    def __init__(self) -> None:
        super().__init__()
        self._started = self._last = time.monotonic()

    def break_silence(self) -> None:
        """Log that the command is still working, if its output goes to a file and it has long been silent."""
        if time.monotonic() - self._last >= 1.5 * progress.LOG_EVERY_SECONDS and not sys.stderr.isatty():
            logger.info("Still working, after %.0f s", time.monotonic() - self._started)

    def emit(self, record: logging.LogRecord) -> None:
        self._last = time.monotonic()
        print(("Note: " if record.levelno == logging.WARNING else "") + record.getMessage(), file=sys.stderr)


@contextmanager
def _messages() -> Iterator[None]:
    """Print afdask's notices and warnings on standard error while the context lasts."""

    def show(message: Any, category: type[Warning], *place: Any) -> None:
        ours = issubclass(category, AfdaskWarning)
        sys.stderr.write(f"Warning: {message}\n" if ours else warnings.formatwarning(message, category, *place[:2]))

    handler, level = _Messages(), logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings(), progress.every(progress.LOG_EVERY_SECONDS / 2, handler.break_silence):
            warnings.simplefilter("default", AfdaskWarning)
            warnings.showwarning = show  # type: ignore[assignment]
            yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


@contextmanager
def _stopping_on_sigterm() -> Iterator[None]:
    """Treat SIGTERM as Ctrl-C, so that a job which a batch system stops removes its workers and its scratch."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
