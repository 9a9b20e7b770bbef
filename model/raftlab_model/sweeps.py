"""One function over many items, on this machine's cores or on a Dask cluster."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import closing
from multiprocessing.connection import wait
from typing import Any, TypeVar

from raftlab_records.errors import InputError, RaftlabError
from raftlab_records.machine import usable_cores
from raftlab_records.progress import Progress, silent

Item = TypeVar("Item")
Result = TypeVar("Result")

_CONNECT_SECONDS = 10
_WORKER_SECONDS = 60


def sweep(
    function: Callable[[Item], Result],
    items: Iterable[Item],
    *,
    scheduler: str | None = None,
    workers: int | None = None,
    progress: Progress = silent,
    step: str = "Solving",
) -> list[Result]:
    """Return `[function(item) for item in items]`, computed in parallel.

    It runs on the Dask cluster at the address `scheduler`, or else on `workers` local processes (by
    default one for each usable core; 1 means this process). The result is the same either way. The
    function and the items are pickled: use a module's function or a functools.partial of one, and
    put each seed in its item. `progress` is called with `step` and the fraction done.

    A script that calls this needs `if __name__ == "__main__":`. Dask redoes the work of a worker
    that dies.
    """
    work = list(items)
    if workers is not None and workers < 1:
        raise InputError(f"The number of workers must be 1 or more, not {workers}.")
    workers = min(workers or usable_cores(), len(work))
    if scheduler is not None:
        finished: Any = _on_dask(function, work, scheduler)
    elif workers > 1:
        finished = _on_processes(function, work, workers)
    else:
        finished = ((index, function(item)) for index, item in enumerate(work))
    results: dict[int, Result] = {}
    progress(step, 0.0)
    with closing(finished):
        for index, result in finished:
            results[index] = result
            progress(step, len(results) / len(work))
    return [results[index] for index in range(len(work))]


def _on_processes(
    function: Callable[[Item], Result], work: list[Item], workers: int
) -> Iterator[tuple[int, Result]]:
    context = multiprocessing.get_context("spawn")  # a fork would copy locks held by threads
    worker_end, parent_end = context.Pipe(duplex=False)
    pool = ProcessPoolExecutor(workers, context, _start_worker, (worker_end,))
    try:
        futures = {pool.submit(function, item): index for index, item in enumerate(work)}
        for future in as_completed(futures):
            yield futures[future], future.result()
        pool.shutdown()
    except BrokenProcessPool:
        raise RaftlabError(
            "A worker process died: it ran out of memory (use fewer workers), or a script "
            "started the sweep outside `if __name__ == '__main__':`."
        ) from None
    finally:
        parent_end.close()
        pool.shutdown(cancel_futures=True)
        worker_end.close()


def _start_worker(worker_end: Any) -> None:
    """Leave Ctrl-C to the parent, and exit when its end of the pipe closes, even by a kill."""

    def end_with_parent() -> None:
        wait([worker_end])
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=end_with_parent, daemon=True).start()


def _on_dask(
    function: Callable[[Item], Result], work: list[Item], address: str
) -> Iterator[tuple[int, Result]]:
    try:
        import distributed
    except ImportError:
        raise InputError("--scheduler needs Dask: pip install 'raftlab[dask]'.") from None
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS)
    except ValueError as error:
        raise InputError(f"'{address}' is no address such as tcp://HOST:8786: {error}") from None
    except OSError as error:
        raise RaftlabError(f"No Dask scheduler answers at {address}: {error}.") from None
    with client:
        futures = client.map(function, work, pure=False)
        waiting = {future: index for index, future in enumerate(futures)}
        try:
            while waiting:
                client.wait_for_workers(1, timeout=_WORKER_SECONDS)
                try:
                    done = distributed.wait(list(waiting), 5, "FIRST_COMPLETED").done
                except TimeoutError:
                    continue
                for future in done:
                    yield waiting.pop(future), future.result()
        except TimeoutError:
            raise RaftlabError(
                f"The Dask scheduler at {address} has had no worker for {_WORKER_SECONDS} s."
            ) from None
        except (OSError, distributed.KilledWorker, distributed.CancelledError) as error:
            raise RaftlabError(f"The Dask cluster at {address} failed: {error}") from None
