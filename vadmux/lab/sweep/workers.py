"""Where a sweep's runs are done: on local processes, or on a Dask cluster."""

import logging
import multiprocessing
import pickle
import signal
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from multiprocessing.connection import Connection, wait
from typing import Any, TypeAlias

from vadmux.errors import VadmuxError, import_extra

# Called as work(job, shared). It must be importable by name, and all three must pickle.
Work: TypeAlias = Callable[[Any, Any], Any]
# A job's index, and its result or the error that took its worker down.
Finished: TypeAlias = Iterator[tuple[int, Any]]

_CONNECT_SECONDS = 10
_WORKER_SECONDS = 60


def _serve(connection: Connection) -> None:
    # Ctrl-C reaches the whole process group, and the parent decides what stops.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    with suppress(EOFError, OSError):
        work, shared = connection.recv()
        while True:
            connection.send(work(connection.recv(), shared))


class _Worker:
    """One process with one job at a time, so that a crash costs that job alone."""

    def __init__(self, work: Work, shared: object) -> None:
        context = multiprocessing.get_context("spawn")
        self.connection, theirs = context.Pipe()
        self.process = context.Process(target=_serve, args=(theirs,), daemon=True)
        self.process.start()
        theirs.close()
        self.index = -1
        self._setup: tuple[Work, object] | None = work, shared

    def give(self, index: int, job: object) -> None:
        self.index = index
        with suppress(OSError):  # A dead worker is found when its answer is read.
            if self._setup:
                self.connection.send(self._setup)
            self.connection.send(job)
        self._setup = None

    def stop(self) -> None:
        self.process.terminate()
        self.process.join()
        self.connection.close()


def on_processes(work: Work, jobs: Sequence[object], shared: object, processes: int) -> Finished:
    waiting = list(enumerate(jobs))[::-1]
    workers = [_Worker(work, shared) for _ in range(min(processes, len(jobs)))]
    try:
        for worker in workers:
            worker.give(*waiting.pop())
        while workers:
            ready = wait([worker.connection for worker in workers])[0]
            worker = next(worker for worker in workers if worker.connection is ready)
            try:
                result, died = worker.connection.recv(), False
            except (EOFError, OSError):
                worker.process.join()
                result, died = RuntimeError(f"the worker died with status {worker.process.exitcode}"), True
            yield worker.index, result
            if died or not waiting:
                worker.stop()
                workers.remove(worker)
            if waiting:
                if died:
                    workers.append(worker := _Worker(work, shared))
                worker.give(*waiting.pop())
    finally:
        for worker in workers:
            worker.stop()


def on_cluster(work: Work, jobs: Sequence[object], shared: object, scheduler: str) -> Finished:
    distributed = import_extra("distributed", "cluster")
    # Its failures are reported here in one line, without the client's own traceback.
    logging.getLogger("distributed.client").setLevel(logging.CRITICAL)
    try:
        distributed.comm.get_address_host_port(scheduler)
        client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise VadmuxError(f"cannot reach a Dask scheduler at {scheduler}: {error}") from error
    with client:
        try:
            client.wait_for_workers(1, timeout=_WORKER_SECONDS)
        except TimeoutError as error:
            raise VadmuxError(f"the scheduler at {scheduler} has no workers") from error
        # Sent as a task, not scattered, so that the scheduler can give it again if a worker is lost.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            held = client.submit(pickle.loads, pickle.dumps(shared), pure=False)
        indices = {client.submit(work, job, held, pure=False): index for index, job in enumerate(jobs)}
        for future in distributed.as_completed(list(indices), loop=client.loop):
            try:
                result = future.result()
            except (Exception, distributed.CancelledError) as error:
                if client.status != "running":
                    raise VadmuxError(f"lost the scheduler at {scheduler}; run again to resume") from error
                result = RuntimeError(f"{type(error).__name__}: {error}")
            yield indices.pop(future), result
            future.release()
