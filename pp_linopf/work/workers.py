"""Independent pieces of work, in this process or through joblib: in processes, in threads or on a cluster."""

import hashlib
import os
import pickle
import sys
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from numbers import Integral
from typing import Any, TypeVar

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.errors import (
    Failure,
    Infeasible,
    InvalidInput,
    OutOfTime,
    SolverFailed,
    collecting_warnings,
    quoted,
    warn,
)
from pp_linopf.solvers.backend import Backend, Tally
from pp_linopf.work.allocator import reusing_memory
from pp_linopf.work.failures import forget_frames

_Shared = TypeVar("_Shared")
_Item = TypeVar("_Item")
_Done = TypeVar("_Done")


_MOST_WORKERS = 10_000
_WORKERS_PER_CORE = 2
"""More local processes than this bring nothing but their memory, of about 200 MB each."""

_WAIT_S = 0.8
"""How long after the time limit workers are still waited for."""

_BATCHES_PER_WORKER = 8
"""Enough to even out pieces of unequal length, and few enough that sending them costs little."""

_TRIES = 3
"""The pieces that a lost worker took with it are sent again, but not for ever."""

_ON_THIS_MACHINE = ("LokyBackend", "ThreadingBackend")
_LOST_WORKER = ("KilledWorker", "TerminatedWorkerError", "FutureCancelledError", "CommClosedError", "CancelledError")
_unpacked: dict[str, Any] = {}


def progress_bar(progress: bool | None, total: int | None, unit: str) -> Any:
    """By default a bar shows on a terminal or in a notebook, once the work has taken two seconds."""
    from tqdm import tqdm

    attended = "ipykernel" in sys.modules or bool(sys.stderr is not None and sys.stderr.isatty())
    shown = attended if progress is None else progress
    return tqdm(total=total, unit=unit, disable=not shown, delay=0 if progress else 2, leave=bool(progress))


class Workers:
    def __init__(self, n_jobs: int | None, progress: bool | None) -> None:
        is_integer = isinstance(n_jobs, Integral) and not isinstance(n_jobs, bool)
        if n_jobs is not None and not (is_integer and 0 < abs(n_jobs) <= _MOST_WORKERS):
            raise InvalidInput(
                f"n_jobs must be a number of workers up to {_MOST_WORKERS:,}, or -1 for all cores, not {quoted(n_jobs)}"
            )
        self.n_jobs, self.progress = n_jobs, progress

    def map(
        self,
        work: Callable[[_Shared, _Item, Backend], _Done],
        shared: _Shared,
        items: Sequence[_Item],
        backend: Backend,
        unit: str,
    ) -> list[_Done | Failure]:
        """`work(shared, item, backend)` for each item, or the error that it raised, or one for lack of time.

        Each item gets a fresh back end, so the items alone decide the results, whatever the number of workers.
        """
        done: dict[int, tuple[_Done | Failure, Tally]] = {}
        with progress_bar(self.progress, len(items), unit) as bar:
            if self.n_jobs != 1 and len(items) > 1 and (workers := self._count(len(items))) > 1:
                self._through_joblib((work, shared, backend.fresh()), items, workers, done, bar)
            else:
                done = _work_through(work, shared, backend, dict(enumerate(items)), bar.update)
        for number in sorted(done):
            backend.tally.add(done[number][1])
        late = OutOfTime()
        return [done[number][0] if number in done else late for number in range(len(items))]

    def map_groups(
        self,
        work: Callable[[_Shared, Any, Backend], list[_Done]],
        shared: _Shared,
        groups: Sequence[Any],
        backend: Backend,
        unit: str,
    ) -> list[_Done | Failure]:
        """The lists that `work` gives for groups of items, joined. A group that fails gives its error for each item."""
        outcomes: list[_Done | Failure] = []
        for group, found in zip(groups, self.map(work, shared, groups, backend, unit), strict=True):
            size = group.stop - group.start if isinstance(group, slice) else len(group)
            outcomes += found if isinstance(found, list) else [found] * size
        return outcomes

    def _through_joblib(
        self, job: tuple[Any, Any, Backend], items: Sequence[Any], workers: int, done: dict[int, Any], bar: Any
    ) -> None:
        """`job` travels as one array of bytes, which joblib maps into memory or Dask scatters, once for all batches.

        What a dead worker took with it is submitted again.
        """
        import joblib

        clock, pool = job[2], joblib.parallel.get_active_backend()[0]
        _refuse_unless_results_stream(pool)
        packed = pickle.dumps(joblib.wrap_non_picklable_objects(job, keep_wrapper=False))
        key = hashlib.sha256(packed).hexdigest()
        for tries_left in reversed(range(_TRIES)):
            waiting = [i for i in range(len(items)) if i not in done]
            if clock.out_of_time or not waiting:
                return
            batches = np.array_split(waiting, min(len(waiting), _BATCHES_PER_WORKER * workers))
            payload = np.frombuffer(packed, np.uint8)
            # Workers watch the clock themselves, but not while they start up.
            timeout = clock.seconds_left + _WAIT_S if pool.supports_timeout and clock.seconds_left < np.inf else None
            run = joblib.Parallel(
                workers, return_as="generator_unordered", batch_size=1, max_nbytes=1000, timeout=timeout
            )
            try:
                for results, warnings in run(
                    joblib.delayed(_batch)(key, os.getpid(), payload, {int(i): items[i] for i in batch})
                    for batch in batches
                ):
                    done |= results
                    bar.update(len(results))
                    for message in warnings:
                        warn(message)
                return
            except Exception as error:
                if type(error).__name__ == "TimeoutError" and clock.out_of_time:
                    return
                if not tries_left or type(error).__name__ not in _LOST_WORKER:
                    raise

    def _count(self, items: int) -> int:
        import joblib

        workers = min(joblib.effective_n_jobs(self.n_jobs), items)
        on_this_machine = type(joblib.parallel.get_active_backend()[0]).__name__ in _ON_THIS_MACHINE
        return int(min(workers, _WORKERS_PER_CORE * joblib.cpu_count()) if on_this_machine else workers)


def _refuse_unless_results_stream(pool: Any) -> None:
    """A back end that hands back all results at once would lose them to a time limit, or to one dead worker."""
    import joblib

    if not pool.supports_return_generator:
        names = (name for name, kind in joblib.parallel.BACKENDS.items() if kind is type(pool))
        raise InvalidInput(
            f"n_jobs: joblib's back end {next(names, type(pool).__name__)!r} cannot hand back results one by one. "
            "Choose 'loky', which is the default, 'threading' or 'dask' in joblib.parallel_config, or pass n_jobs=1"
        )


def _work_through(
    work: Callable[..., _Done], shared: Any, clock: Backend, items: dict[int, Any], tick: Callable[[], Any]
) -> dict[int, tuple[_Done | Failure, Tally]]:
    done: dict[int, tuple[_Done | Failure, Tally]] = {}
    for number, item in items.items():
        if clock.out_of_time:
            break
        backend = clock.fresh()
        try:
            done[number] = work(shared, item, backend), backend.tally
        except (Infeasible, SolverFailed) as error:
            done[number] = forget_frames(error), backend.tally
        tick()
    return done


def _batch(key: str, caller: int, payload: Array, items: dict[int, Any]) -> tuple[dict[int, Any], list[str]]:
    if (job := _unpacked.get(key)) is None:
        job = pickle.loads(payload.tobytes())
        _unpacked.clear()
        _unpacked[key] = job
    work, shared, clock = job
    with collecting_warnings() as warnings, nullcontext() if os.getpid() == caller else reusing_memory():
        return _work_through(work, shared, clock, items, lambda: None), list(dict.fromkeys(warnings))
