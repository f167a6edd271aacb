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


@pytest.hookimpl(wrapper=True)
def pytest_pycollect_makeitem():
    """Mark the cases of one test that `quick_every` leaves out."""
    cases = yield
    if isinstance(cases, list):
        for number, case in enumerate(case for case in cases if not case.get_closest_marker("slow")):
            if (every := case.get_closest_marker("quick_every")) and number % every.args[0]:
                case.add_marker(pytest.mark.slow)
    return cases


def pytest_collection_modifyitems(items):
    """The longest tests go first, so that no core ends up idle."""
    items.sort(key=lambda item: item.path.name not in LONGEST)


def pytest_collection_finish():
    shortcuts.collect_garbage_seldom()
