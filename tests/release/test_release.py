"""Programs and stored results of a release keep working.

`format_1` was recorded from commit 71cf49b, and `release_0_2_0` from commit 26e11e8. `format_2` has only archives,
from the first commit with `save`.
"""

import gzip
import itertools
import json
import pickle
from pathlib import Path

import pandapower as pp
import pytest

import pp_linopf as lo
from tests.helpers import assert_exact
from tests.release import store

HERE = Path(__file__).parent
RELEASES = ["format_1", "release_0_2_0"]
SIGNATURES = {release: json.loads((HERE / release / "signatures.json").read_text()) for release in RELEASES}
ONE_POINT = ["pf", "opf", "pf_3ph", "opf_3ph", "reconfiguration", "setpoint"]
STUDIES = store.STUDIES | store.LATER_STUDIES
PICKLES = [("format_1", name) for name in store.STUDIES] + [("release_0_2_0", name) for name in STUDIES]
ARCHIVES = [(path.parent.name, path.stem) for path in sorted(HERE.glob("*/*.zip"))]


def each(pairs):
    """Each check takes a few power flows, so the README's test run has only a sample of the larger record."""
    quick = ("opf", "multiperiod", "contingencies")
    cases = [
        pytest.param(release, name, marks=pytest.mark.slow if release == RELEASES[1] and name not in quick else ())
        for release, name in pairs
    ]
    return pytest.mark.parametrize(("release", "name"), cases)


def stored(release, name):
    return json.loads(gzip.decompress((HERE / release / f"{name}.json.gz").read_bytes()))


def unpickled(release, name):
    return pickle.loads(gzip.decompress((HERE / release / f"{name}.pickle.gz").read_bytes()))


def parts(result):
    return list(result.values()) if isinstance(result, dict) else [result]


@pytest.mark.parametrize(("release", "name"), [(release, name) for release in RELEASES for name in SIGNATURES[release]])
def test_released_calls_still_bind(release, name):
    released, present = SIGNATURES[release][name], store.parameters(dict(store.public_callables())[name])
    positional = [[p for p in listed if p[1] == "POSITIONAL_OR_KEYWORD"] for listed in (released, present)]
    assert positional[0] == positional[1]
    assert [p for p in released if p[1] == "KEYWORD_ONLY" and p not in present] == []
    assert any(p[1] == "VAR_KEYWORD" for p in present) or not any(p[1] == "VAR_KEYWORD" for p in released)
    assert [p for p in present if p not in released and p[1] == "KEYWORD_ONLY" and p[2] is None] == []


def test_errors_keep_their_bases():
    assert issubclass(lo.InvalidInput, ValueError) and issubclass(lo.LinopfWarning, UserWarning)
    assert issubclass(lo.Infeasible, pp.OPFNotConverged) and issubclass(lo.SolverFailed, pp.OPFNotConverged)


@each(itertools.product(RELEASES, ONE_POINT))
@pytest.mark.quick_every(3)
def test_results_in_a_saved_net(release, name):
    net = pp.from_json_string(stored(release, name)["net"])
    assert_exact(net)
    suffix, column = ("_3ph", "vm_a_pu") if name.endswith("3ph") else ("", "vm_pu")
    saved = net[f"res_bus{suffix}"][column].tolist()
    lo.apply_setpoints(net)
    (pp.runpp_3ph if suffix else pp.runpp)(net)
    assert net[f"res_bus{suffix}"][column].tolist() == pytest.approx(saved, abs=1e-6)


@each(PICKLES)
@pytest.mark.quick_every(7)
def test_pickled_results_open_whole(release, name):
    record, result = stored(release, name), unpickled(release, name)
    assert type(result).__name__ in repr(result)
    for part, contents in zip(parts(result), record["contents"], strict=True):
        assert store.attributes(part).items() >= contents["attributes"].items()
        for key, table in contents["tables"].items():
            assert part[tuple(key.split())].to_csv() == table, key
        net = pp.from_json_string(record["net"])
        assert_exact(net, pickle.loads(pickle.dumps(part)))
        lo.apply_setpoints(net, part, part[tuple(next(iter(contents["tables"])).split())].index[-1])


@pytest.mark.filterwarnings("ignore:envelopes must hold")
@each(PICKLES)
@pytest.mark.slow
def test_new_results_have_all_that_released_ones_had(release, name):
    old, new = parts(unpickled(release, name))[0], parts(STUDIES[name](store.ring()))[0]
    released, present = stored(release, name)["contents"][0], store.contents(new)
    assert type(new) is type(old)
    assert set(present["attributes"]) >= set(released["attributes"])
    assert set(present["tables"]) >= set(released["tables"])
    for attribute, value in vars(old).items():
        assert set(getattr(getattr(new, attribute), "columns", ())) >= set(getattr(value, "columns", ()))
    assert new.objective == pytest.approx(old.objective, rel=1e-3, abs=1e-6)


@each(ARCHIVES)
@pytest.mark.quick_every(4)
def test_saved_results_open_whole(release, name):
    result, record = lo.load_result(HERE / release / f"{name}.zip"), stored(release, name)
    for part, contents in zip(parts(result), record["contents"], strict=True):
        assert store.attributes(part).items() >= contents["attributes"].items()
        for key, table in contents["tables"].items():
            assert part[tuple(key.split())].to_csv() == table, key
        assert lo.verify(pp.from_json_string(record["net"]), part).max_vm_error_pu < 1e-6


@pytest.mark.parametrize("release", RELEASES)
def test_other_pickled_objects(release):
    others = unpickled(release, "others")
    assert others["check"].ok and others["check"].violations.empty and "ok=True" in repr(others["check"])
    assert isinstance(others["infeasible"], lo.Infeasible) and len(others["infeasible"].violations)
    assert len(others["models"]) == 11 and all(model == type(model)() for model in others["models"])
    plan = lo.run_sizing(store.ring(), store.PROFILES, others["candidates"])
    assert plan.objective == pytest.approx(unpickled(release, "sizing").objective, rel=1e-3)
