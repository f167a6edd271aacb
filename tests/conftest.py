import os

# The tests run in several processes, whose BLAS threads would only fight each other for the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from tests import shortcuts  # noqa: E402

shortcuts.take()


def pytest_collection_finish():
    shortcuts.collect_garbage_seldom()
