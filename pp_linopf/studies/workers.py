"""Independent pieces of work, in this process or through joblib on any of its back ends."""

import hashlib
import pickle
import sys
import warnings
from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any, TypeVar

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.errors import InvalidInput, LinopfWarning, warn

_Shared = TypeVar("_Shared")
_Item = TypeVar("_Item")
_Done = TypeVar("_Done")

_BATCHES_PER_WORKER = 8
_TRIES = 3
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
        if n_jobs is not None and (isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral) or n_jobs == 0):
            raise InvalidInput(f"n_jobs must be a number of workers, or -1 for all cores, not {n_jobs!r}")
        self.n_jobs, self.progress = n_jobs, progress

    def map(
        self, work: Callable[[_Shared, _Item], _Done], shared: _Shared, items: Sequence[_Item], unit: str
    ) -> list[_Done]:
        """`work(shared, item)` for each item. The items alone decide the results, whatever the number of workers."""
        with progress_bar(self.progress, len(items), unit) as bar:
            if self.n_jobs != 1 and len(items) > 1:
                return self._through_joblib(work, shared, items, bar)
            done = []
            for item in items:
                done.append(work(shared, item))
                bar.update()
            return done

    def _through_joblib(self, work: Callable[..., _Done], shared: Any, items: Sequence[Any], bar: Any) -> list[_Done]:
        """`shared` travels as one array of bytes, which joblib maps into memory or Dask scatters, once for all batches.

        What a dead worker took with it is submitted again.
        """
        import joblib

        packed = pickle.dumps(joblib.wrap_non_picklable_objects((work, shared), keep_wrapper=False))
        key = hashlib.sha256(packed).hexdigest()
        done: dict[int, _Done] = {}
        for tries_left in reversed(range(_TRIES)):
            waiting = [i for i in range(len(items)) if i not in done]
            batches = np.array_split(
                waiting, min(len(waiting), _BATCHES_PER_WORKER * joblib.effective_n_jobs(self.n_jobs))
            )
            payload = np.frombuffer(packed, np.uint8)
            run = joblib.Parallel(self.n_jobs, return_as="generator_unordered", batch_size=1, max_nbytes=1000)
            try:
                for results, notes in run(
                    joblib.delayed(_batch)(key, payload, {int(i): items[i] for i in batch}) for batch in batches
                ):
                    done |= results
                    bar.update(len(results))
                    for note in notes:
                        warn(note)
                break
            except Exception as error:
                if not tries_left or type(error).__name__ not in _LOST_WORKER:
                    raise
        return [done[i] for i in range(len(items))]


def _batch(key: str, payload: Array, items: dict[int, Any]) -> tuple[dict[int, Any], set[str]]:
    if (found := _unpacked.get(key)) is None:
        found = pickle.loads(payload.tobytes())
        _unpacked.clear()
        _unpacked[key] = found
    work, shared = found
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", LinopfWarning)
        results = {number: work(shared, item) for number, item in items.items()}
    return results, {str(warning.message) for warning in caught if warning.category is LinopfWarning}
