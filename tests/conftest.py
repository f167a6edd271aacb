import collections
import os

# The tests run in several processes, whose BLAS threads would only fight each other for the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest

from tests import shortcuts

LONGEST = ("test_install.py", "test_kernels.py", "test_empty_blocks.py")


def pytest_addoption(parser):
    parser.addoption("--no-shortcuts", action="store_true", help="run pandapower and pandas exactly as they are")


def pytest_configure(config):
    if not config.getoption("--no-shortcuts"):
        shortcuts.take()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark the cases that `quick_every` leaves out. The longest tests go first, so that no core ends up idle."""
    counts = collections.Counter()
    for item in items:
        if (mark := item.get_closest_marker("quick_every")) and not item.get_closest_marker("slow"):
            if counts[item.function] % mark.args[0]:
                item.add_marker(pytest.mark.slow)
            counts[item.function] += 1
    items.sort(key=lambda item: item.path.name not in LONGEST)


def pytest_collection_finish():
    shortcuts.collect_garbage_seldom()
