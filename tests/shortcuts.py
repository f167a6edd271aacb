"""Shortcuts through pandapower's bookkeeping, in which the tests would otherwise spend most of their time.

None touches its physics or its solvers, and `test_shortcuts.py` holds them to the same results, bit for bit. They know
the internals of one release of pandapower, so any other runs as it is.
"""

import functools
import gc
import pickle
import sys
from pathlib import Path

import numba
import numpy as np
import pandapower as pp
import pandas as pd
from pandapower import auxiliary, build_branch, io_utils
from pandapower.pypower import newtonpf
from pandas.core.indexing import _LocIndexer
from scipy.sparse import csr_matrix

KNOWN_RELEASE = pp.__version__.startswith("3.5.") and pd.__version__.startswith("2.")
COMPILED = Path(__file__).parent.parent / ".numba_cache"

ORIGINALS = []
"""Each replacement's owner and name, and what stood there before."""


def take():
    collect_garbage_seldom()
    keep_compiled_functions()
    if not KNOWN_RELEASE:
        return
    replace(pd.DataFrame, "query", query_without_parsing)
    replace(_LocIndexer, "__setitem__", fill_a_column_directly)
    replace(auxiliary.pandapowerNet, "create_dataframes", copy_empty_tables)
    replace(auxiliary.ADict, "__deepcopy__", copy_only_what_can_change)
    replace(io_utils.FromSerializableRegistry, "from_serializable", parse_each_empty_table_once)
    replace(build_branch, "get_trafo_values", fill_gaps_with_numpy)
    for owner in (auxiliary, sys.modules["pandapower.create._utils"]):
        replace(owner, "_preserve_dtypes", only_changed_dtypes)
    for name in ("makeYbus_svc", "makeYbus_ssc_vsc", "make_Ybus_facts", "make_Yft_facts"):
        replace(newtonpf, name, reuse_empty_matrices)


def replace(owner, name, shortcut):
    ORIGINALS.append((owner, name, vars(owner).get(name, getattr(owner, name))))
    setattr(owner, name, shortcut(getattr(owner, name)))


def collect_garbage_seldom():
    """pandas makes many small objects, and each full collection would walk through all that is imported."""
    gc.freeze()
    gc.set_threshold(50_000, 20, 20)


def keep_compiled_functions():
    """pandapower has numba compile its power flow anew in each process, which takes seconds."""
    usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(COMPILED)
    for name, module in list(sys.modules.items()):
        if name.startswith("pandapower."):
            for function in vars(module).values():
                if isinstance(function, numba.core.dispatcher.Dispatcher):
                    function.enable_caching()
    numba.config.CACHE_DIR = usual


def query_without_parsing(query):
    """Six of these queries, for the voltage to start from, are over a third of a `runpp` on a small net."""

    def shortcut(frame, expression, level=0, **options):
        known = expression == "in_service" or (expression.startswith("in_service & ") and not len(frame))
        if known and not options and "in_service" in frame and frame["in_service"].dtype == bool:
            chosen = frame["in_service"].to_numpy()
            return frame.copy() if chosen.all() else frame[chosen]
        return query(frame, expression, level=level + 1, **options)

    return shortcut


def fill_a_column_directly(setitem):
    """`runpp` writes each result as `table.loc[:, column] = floats`, into a table that is one array of floats."""

    def shortcut(indexer, key, value):
        table = indexer.obj
        if (
            sys._getframe(1).f_globals.get("__name__", "").startswith("pandapower.results")
            and type(key) is tuple
            and type(key[0]) is slice
            and key[0] == slice(None)
            and type(key[1]) is str
            and key[1] in table.columns
            and type(value) is np.ndarray
            and value.shape == table.shape[:1]
            and table._mgr.is_single_block
            and table.to_numpy().dtype == value.dtype == float
        ):
            table.to_numpy()[:, table.columns.get_loc(key[1])] = value
        else:
            setitem(indexer, key, value)

    return shortcut


def copy_empty_tables(create):
    """Each new or loaded net starts with 70 empty tables, which pandas types column by column."""
    empty = functools.cache(lambda columns: create({"table": dict(columns)})["table"])
    return staticmethod(
        lambda data: {key: empty(tuple(it.items())).copy() if isinstance(it, dict) else it for key, it in data.items()}
    )


def copy_only_what_can_change(deepcopy):
    """A third of a net's tables are patterns for its results, which nothing writes to. The types are plain numbers."""

    def shortcut(net, memo):
        memo.update({id(table): table for name, table in net.items() if name.startswith("_empty_res_")})
        if "std_types" in net:
            memo.setdefault(id(net["std_types"]), pickle.loads(pickle.dumps(net["std_types"])))
        return deepcopy(net, memo)

    return shortcut


def parse_each_empty_table_once(parser):
    """Most tables in a net's JSON file are empty, and the same in every file."""
    parsed = {}

    def shortcut(entry):
        parse = parser.__get__(entry, type(entry))
        if entry.class_name != "DataFrame" or not str(entry.obj).endswith('"index":[],"data":[]}'):
            return parse()
        key = entry.module_name, entry.obj, repr(entry.d)
        if key not in parsed:
            parsed[key] = parse()
        return parsed[key].copy()

    return shortcut


def fill_gaps_with_numpy(get):
    """pandas prints the mask into an exception that it then catches, for each column of the taps in each `runpp`."""

    def shortcut(trafos, column, na_replacement=pd.NA, raise_on_missing=False):
        if na_replacement is pd.NA or isinstance(trafos, dict) or column not in trafos:
            return get(trafos, column, na_replacement, raise_on_missing)
        values = trafos[column].to_numpy(object, copy=True)
        values[pd.isna(values)] = na_replacement
        return pd.Series(values, dtype=object).infer_objects().to_numpy()

    return shortcut


def only_changed_dtypes(preserve):
    """Each create function lists the dtypes of the whole table again for every column."""

    def shortcut(table, dtypes):
        now = table.dtypes.to_dict()
        preserve(table, {name: dtype for name, dtype in dtypes.items() if name not in now or now[name] != dtype})

    return shortcut


class Zeros(csr_matrix):
    def __radd__(self, other):
        as_a_sum_would_be = other.dtype == self.dtype and other.has_canonical_format and other.data.all()
        return other if as_a_sum_would_be else other + csr_matrix(self)


def reuse_empty_matrices(make):
    """Where there are no FACTS devices, `runpp` still builds a dozen matrices for them, and adds them in each round."""
    made = {}

    def shortcut(*arguments, **options):
        given = [*arguments, *options.values()]
        if any(isinstance(it, np.ndarray) and it.size for it in given):
            return make(*arguments, **options)
        key = *options, *(it if isinstance(it, int | type) else (it.shape, it.dtype) for it in given)
        if key not in made:
            empty = make(*arguments, **options)
            made[key] = tuple(map(Zeros, empty)) if isinstance(empty, tuple) else Zeros(empty)
        return made[key]

    return shortcut
