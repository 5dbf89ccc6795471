"""Who solves the chunks of a study: threads here, or the workers of a dask cluster."""

import contextvars
import functools
import logging
import pickle
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import ensemble
from ensemble.engine import builds
from ensemble.errors import InputError, RunError, notify

if TYPE_CHECKING:
    from distributed import Client

Outcome = TypeVar("Outcome")
_PATIENCE = 5  # seconds for a scheduler to answer
_RECOUNT = 2  # seconds between two counts of a cluster's threads
_TASKS_PER_THREAD = 2  # kept in flight on a cluster


class LocalThreads:
    """Threads here. A chunk uses every core; a second fills the gaps, and compiles alongside."""

    capacity = 3  # tasks to keep in flight

    def __init__(self) -> None:
        self.pool = ThreadPoolExecutor(2)

    def share(self, item: object) -> object:
        """What stands for `item` as the first argument of a task."""
        return item

    def submit(self, function: Callable[..., Outcome], *arguments: object) -> Future[Outcome]:
        """Start a task."""
        return self.pool.submit(contextvars.copy_context().run, function, *arguments)

    def result(self, future: Future[Outcome]) -> Outcome:
        """Wait for a task's outcome."""
        return future.result()


class Cluster:
    """A dask cluster. The chunks of a worker that dies go to another."""

    def __init__(self, client: "Client") -> None:
        self.client = client
        self.executor = client.get_executor(pure=False, retries=1)
        self._threads = self._count()
        self._counted = time.monotonic()
        if not self._threads:
            notify("The scheduler has no workers yet. The study starts when one joins.")

    def _count(self) -> int:
        with _lost():
            return sum(self.client.nthreads().values())

    @property
    def capacity(self) -> int:
        """How many tasks to keep in flight."""
        if time.monotonic() > self._counted + _RECOUNT:
            self._threads = self._count()
            self._counted = time.monotonic()
        return _TASKS_PER_THREAD * max(self._threads, 1)

    def share(self, item: object) -> object:
        """What stands for `item` as the first argument of a task. A worker unpacks it once."""
        import cloudpickle

        return cloudpickle.dumps(item)

    def submit(self, function: Callable[..., Outcome], *arguments: object) -> Future[Any]:
        """Start a task, whose first argument is shared. Only `result` can read its future."""
        with _lost():
            return self.executor.submit(_on_worker, ensemble.__version__, function, *arguments)

    def result(self, future: Future[Any]) -> Any:
        """Wait for a task's outcome."""
        with _lost():
            outcome, made = future.result()
        for build in made:
            builds.record(build)
        return outcome


Workers: TypeAlias = LocalThreads | Cluster


@functools.lru_cache(8)
def _unpacked(packed: bytes) -> object:
    """A worker keeps what it was sent, so that it compiles it once."""
    return pickle.loads(packed)


def _on_worker(
    version: str, function: Callable[..., Outcome], shared: bytes, *arguments: object
) -> tuple[Outcome, set[builds.Build]]:
    if version != ensemble.__version__:
        raise RunError(f"A worker has malaria-ensemble {ensemble.__version__}, not {version}.")
    with builds.recorded(tells=False) as ledger:
        return function(_unpacked(shared), *arguments), ledger.builds


@contextmanager
def _lost() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # dask passes on whatever went wrong on another machine
        raise RunError(
            f"The cluster failed ({type(error).__name__}: {error}). Check that it is up and that "
            "each worker has this release, then give the same command again to go on."
        ) from error


@contextmanager
def connect(scheduler: "str | Client | None") -> Iterator[Workers]:
    """The workers at an address, of a dask `Client`, which is left open, or for None here."""
    with ExitStack() as stack:
        if scheduler is None:
            local = LocalThreads()
            stack.callback(local.pool.shutdown, wait=False, cancel_futures=True)
            yield local
        elif isinstance(scheduler, str):
            yield Cluster(stack.enter_context(_client(scheduler)))
        else:
            yield Cluster(scheduler)


def _client(address: str) -> "Client":
    try:
        from distributed import Client
    except ImportError:
        raise InputError('A cluster needs the extra: pip install ".[cluster]".') from None
    logging.getLogger("distributed").setLevel(logging.ERROR)
    try:
        return Client(address, timeout=_PATIENCE, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(
            f"No dask scheduler answers at {address} ({error}). Start one with `dask scheduler`, "
            "and give the address that it prints."
        ) from None
