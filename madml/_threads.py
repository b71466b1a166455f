"""Decide how a fit uses the cores, and put every setting back when it ends.

The threads of PyTorch and of NumPy's BLAS wait for each other by spinning. When another program
wants a core, each of a fit's thousands of short operations then waits for a thread that is not
running, and the fit takes many times as long. So each operation runs on one thread, and a large fit
shares out whole batches instead, to threads that sleep while they wait. As a result, the numbers
do not depend on how many cores there are.
"""

import multiprocessing
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import cache
from typing import TypeVar

import torch
from threadpoolctl import ThreadpoolController

# Rows x controls from which operations are long enough that Python's lock does not hold threads up.
PARALLEL_CELLS = 900_000
MAX_WORKERS = 8  # each one holds a batch in memory

Item = TypeVar("Item")
Result = TypeVar("Result")

_workers = ContextVar("workers", default=1)
_blas_owner = threading.RLock()
_torch_default = threading.RLock()


@contextmanager
def threads_for(rows: int, controls: int) -> Iterator[None]:
    """Run PyTorch and BLAS on one thread; on large data, let `share_out` use PyTorch's limit."""
    with start_method_left_open(), ExitStack() as undo:
        # BLAS has one limit for the whole process. A fit that began second would take the first
        # one's limit for the user's and restore it later, so only the first fit touches it.
        if _blas_owner.acquire(blocking=False):
            undo.callback(_blas_owner.release)
            undo.enter_context(_blas_libraries().limit(limits=1))
        with _torch_default:
            allowed = torch.get_num_threads()
        if allowed > 1:
            undo.callback(_set_torch_threads, allowed)
            _set_torch_threads(1)
            if rows * controls >= PARALLEL_CELLS:
                undo.callback(_workers.reset, _workers.set(min(allowed, MAX_WORKERS)))
        yield


@contextmanager
def start_method_left_open() -> Iterator[None]:
    """Undo joblib's fixing of how processes start, which would forbid a user's later choice."""
    was_open = multiprocessing.get_start_method(allow_none=True) is None
    try:
        yield
    finally:
        default = multiprocessing.get_all_start_methods()[0]
        if was_open and multiprocessing.get_start_method(allow_none=True) == default:
            multiprocessing.set_start_method(None, force=True)


def share_out(
    work: Callable[[Item], Result], items: Iterable[Item], device: torch.device
) -> list[Result]:
    """Return `work(item)` for each item, in order, using the threads that the fit may have.

    The calling thread takes an item only when a worker is free. So progress reports from `items`
    stay true, and after an error or Ctrl-C only the items under way are waited for.
    """
    workers = _workers.get() if device.type == "cpu" else 1
    if workers == 1:
        return [work(item) for item in items]
    inference = torch.is_inference_mode_enabled()  # a setting of each thread

    def run(item: Item) -> Result:
        with torch.inference_mode(inference):
            return work(item)

    futures: list[Future[Result]] = []
    running: set[Future[Result]] = set()
    with ThreadPoolExecutor(workers, initializer=_set_torch_threads, initargs=(1,)) as pool:
        for item in items:
            futures.append(_submit(pool, run, item))
            running.add(futures[-1])
            if len(running) == workers:
                done, running = wait(running, return_when=FIRST_COMPLETED)
                for future in done:
                    future.result()  # raises the worker's error, if it had one
        return [future.result() for future in futures]


@cache
def _blas_libraries() -> ThreadpoolController:
    """Search the loaded libraries only once, since that takes as long as a small fit."""
    return ThreadpoolController().select(user_api="blas")


def _submit(pool: ThreadPoolExecutor, work: Callable[[Item], Result], item: Item) -> Future[Result]:
    """Once the main script has ended, a pool takes no more work, so the caller does it."""
    try:
        return pool.submit(work, item)
    except RuntimeError:
        done: Future[Result] = Future()
    done.set_result(work(item))
    return done


def _set_torch_threads(count: int) -> None:
    """Set PyTorch's limit for the calling thread alone.

    PyTorch also hands the latest limit to every thread that starts later, for that thread's whole
    life. So a short-lived thread reads that default first, and another one puts it back.
    """
    with _torch_default:
        torch.get_num_threads()  # a thread's first use of PyTorch would undo the new limit
        default: list[int] = []
        _in_new_thread(lambda: default.append(torch.get_num_threads()))
        try:
            torch.set_num_threads(count)
        finally:
            _in_new_thread(lambda: torch.set_num_threads(default[0]))


def _in_new_thread(work: Callable[[], None]) -> None:
    thread = threading.Thread(target=work)
    try:
        thread.start()
    except RuntimeError:  # some versions of Python start no thread once the main script has ended
        work()
    else:
        thread.join()
