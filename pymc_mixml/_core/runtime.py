"""Seeds, threads, executors, time limits, progress bars and a small cache."""

import _thread
import functools
import hashlib
import os
import pickle
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import (
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    ThreadPoolExecutor,
    as_completed,
)
from contextlib import contextmanager
from typing import Any, TypeVar

import cloudpickle
import numpy as np
from numba.core import event
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from pymc_mixml._core.validation import check_positive_integer

Item = TypeVar("Item")
Output = TypeVar("Output")
RandomSeed = int | np.random.Generator | np.random.RandomState | None
_worker = threading.local()


def resolve_seed(random_seed: Any) -> int:
    """One integer that reproduces a run and fits a netCDF attribute."""
    if isinstance(random_seed, int | np.integer) and 0 <= random_seed < 2**63:
        return int(random_seed)
    if isinstance(random_seed, np.random.RandomState):
        return int(random_seed.randint(2**31))
    try:
        return int(np.random.default_rng(random_seed).integers(2**63))
    except (TypeError, ValueError):
        raise ValueError(
            f"random_seed must be a non-negative integer, a Generator or None; got {random_seed!r}."
        ) from None


def resolve_cores(cores: int | None) -> int:
    """The given number of threads, or by default every core that this process may use, up to 8."""
    if cores is not None:
        return check_positive_integer(cores, "cores")
    available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(available or 1, 8)


def resolve_executor(executor: Any) -> Executor | None:
    if executor is None or isinstance(executor, Executor):
        return executor
    if hasattr(executor, "get_executor"):
        # A Dask client, whose own futures are not Python's. Equal jobs are not to be merged.
        return executor.get_executor(pure=False)
    if not hasattr(executor, "submit"):
        raise TypeError(
            "executor must be a concurrent.futures.Executor or a Dask client; got "
            f"{type(executor).__name__}. For a number of threads, use cores=."
        )
    return executor


def thread_map(
    function: Callable[[Item], Output], items: Iterable[Item], cores: int
) -> list[Output]:
    """Map in order over threads. None outlives the call, so a later fork is safe."""
    items = list(items)
    if cores == 1 or len(items) < 2:
        return [function(item) for item in items]
    abandoned = threading.Event()
    flags = (*getattr(_worker, "flags", ()), abandoned)
    pool = ThreadPoolExecutor(min(cores, len(items)), "mixml", setattr, (_worker, "flags", flags))
    try:
        return list(pool.map(function, items))
    finally:
        abandoned.set()
        pool.shutdown(cancel_futures=True)


def _run_pickled(job: bytes) -> Any:
    return pickle.loads(job)()


def _submitted(job: Callable[[], Any], executor: Executor) -> Future:
    try:
        # Pickled here, since not every executor can send a closure.
        return executor.submit(_run_pickled, cloudpickle.dumps(job))
    except BrokenExecutor as error:
        (failed := Future[Any]()).set_exception(error)
        return failed


def completed(
    jobs: Mapping[Item, Callable[[], Output]], executor: Executor | None
) -> Iterator[tuple[Item, Output]]:
    """Each job's key and output, as it finishes."""
    if executor is None:
        yield from ((key, job()) for key, job in jobs.items())
        return
    futures = {_submitted(job, executor): key for key, job in jobs.items()}
    try:
        for future in as_completed(futures):
            # A lost worker's job is done here; a job that is itself at fault then raises.
            key, lost = futures[future], future.cancelled() or future.exception() is not None
            yield key, jobs[key]() if lost else future.result()
    finally:
        for future in futures:
            future.cancel()


def ordered_map(
    function: Callable[[Item], Output], items: Iterable[Item], cores: int, executor: Executor | None
) -> list[Output]:
    """Map in order, on the executor if there is one and else over threads."""
    if executor is None:
        return thread_map(function, items, cores)
    jobs = {i: functools.partial(function, item) for i, item in enumerate(items)}
    outputs = dict(completed(jobs, executor))
    return [outputs[i] for i in jobs]


# Python sees Ctrl-C only between calls to compiled code. So long work is cut into calls of about
# this many nominal seconds, with a `checkpoint` after each.
CHECKPOINT_SECONDS = 0.2


def checkpoint() -> None:
    """Ends work whose caller has given up, as it does on Ctrl-C, or whose time has run out."""
    for flag in getattr(_worker, "flags", ()):
        if flag.is_set():
            raise OutOfTime if isinstance(flag, _Deadline) else CancelledError


class OutOfTime(Exception):
    pass


class _Deadline(event.TimingListener):
    """Passed once both wall and processor time exceed the limit. Compiling is not counted."""

    def __init__(self, seconds: float) -> None:
        super().__init__()
        self._seconds, self._wall, self._processor = seconds, time.monotonic(), time.process_time()

    def is_set(self) -> bool:
        allowed = self._seconds + (self.duration if self.done else 0.0)
        is_late = time.monotonic() - self._wall > allowed
        return is_late and time.process_time() - self._processor > allowed


@contextmanager
def time_limit(seconds: float) -> Iterator[None]:
    """Within it, and in the threads that it starts, `checkpoint` raises after so many seconds."""
    before = getattr(_worker, "flags", ())
    _worker.flags = (*before, deadline := _Deadline(seconds))
    try:
        with event.install_listener("numba:compiler_lock", deadline):
            yield
    finally:
        _worker.flags = before


def _interrupt() -> None:
    if hasattr(signal, "pthread_kill"):
        # Only a real signal wakes a thread that waits for others.
        signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)
    else:
        _thread.interrupt_main()


@contextmanager
def _interruptible() -> Iterator[None]:
    """Python drops a Ctrl-C that lands in a finaliser or a weak reference's callback. Repeat it."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    usual = sys.unraisablehook

    def hook(dropped: Any) -> None:
        if dropped.exc_type is KeyboardInterrupt:
            threading.Timer(0.05, _interrupt).start()
        else:
            usual(dropped)

    sys.unraisablehook = hook
    try:
        yield
    finally:
        sys.unraisablehook = usual


class _CompilerNotice(event.Listener):
    """Says once in a process why a call is slow."""

    is_given = False

    def __init__(self, console: Console) -> None:
        self._console = console

    def on_start(self, started: Any) -> None:
        module = started.data["dispatcher"].py_func.__module__ or ""
        if module.startswith("pymc_mixml.") and not _CompilerNotice.is_given:
            _CompilerNotice.is_given = True
            self._console.print(
                "Compiling pymc_mixml's kernels. Later runs read them from disk.", highlight=False
            )

    def on_end(self, ended: Any) -> None:
        pass


@contextmanager
def _bar(label: str, total: int | None, show: bool) -> Iterator[Callable[..., None]]:
    if not show:
        yield lambda steps=0, note="": None
        return
    console = Console(stderr=True)
    with event.install_listener("numba:compile", _CompilerNotice(console)):
        if not (console.is_terminal or console.is_jupyter):
            yield lambda steps=0, note="": None
            return
        columns = (
            TextColumn(label),
            BarColumn(),
            TimeElapsedColumn(),
            TextColumn("{task.description}"),
        )
        with Progress(*columns, console=console, transient=True) as bar:
            task = bar.add_task("", total=total)
            yield lambda steps=0, note="": bar.update(task, advance=steps, description=note)


@contextmanager
def progress(label: str, total: int | None, show: bool) -> Iterator[Callable[..., None]]:
    """Around long work, which Ctrl-C then ends. Yields ``update(steps=0, note="")`` for a bar on
    standard error that vanishes when done."""
    with _interruptible(), _bar(label, total, show) as update:
        yield update


def tell(text: str) -> None:
    """Print a permanent line wherever a progress bar would be shown."""
    console = Console(stderr=True)
    if console.is_terminal or console.is_jupyter:
        console.print(text, markup=False, emoji=False, highlight=False)


def _content(value: Any) -> bytes:
    """A digest that is the same for equal values, however they share their parts."""
    if isinstance(value, dict | tuple):
        parts = value.items() if isinstance(value, dict) else value
        return hashlib.sha256(b"".join(map(_content, parts))).digest()
    return hashlib.sha256(pickle.dumps(value)).digest()


def remembered(function: Callable[..., Output]) -> Callable[..., Output]:
    """Cache the last outputs by the positional arguments' content. No caller may change one."""
    outputs: dict[bytes, Output] = {}

    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> Output:
        key = _content(arguments)
        output = outputs[key] if key in outputs else function(*arguments, **options)
        outputs[key] = output
        for old in list(outputs)[:-4]:
            outputs.pop(old, None)
        return output

    return call
