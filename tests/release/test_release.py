"""Programs and stored results of a release keep working. `format_1` was recorded from commit 71cf49b,
and `format_2` from the first release with `save`."""

import gzip
import json
import pickle
from pathlib import Path

import pandapower as pp
import pytest

import pp_linopf as lo
from tests.helpers import assert_exact
from tests.release import store

FOLDER = Path(__file__).parent / "format_1"
SIGNATURES = json.loads((FOLDER / "signatures.json").read_text())
ONE_POINT = ["pf", "opf", "pf_3ph", "opf_3ph", "reconfiguration", "setpoint"]


def stored(name):
    return json.loads(gzip.decompress((FOLDER / f"{name}.json.gz").read_bytes()))


def unpickled(name):
    return pickle.loads(gzip.decompress((FOLDER / f"{name}.pickle.gz").read_bytes()))


def parts(result):
    return list(result.values()) if isinstance(result, dict) else [result]


@pytest.mark.parametrize("name", SIGNATURES)
def test_released_calls_still_bind(name):
    released, present = SIGNATURES[name], store.parameters(dict(store.public_callables())[name])
    positional = [[p for p in listed if p[1] == "POSITIONAL_OR_KEYWORD"] for listed in (released, present)]
    assert positional[0] == positional[1]
    assert [p for p in released if p[1] == "KEYWORD_ONLY" and p not in present] == []
    assert any(p[1] == "VAR_KEYWORD" for p in present) or not any(p[1] == "VAR_KEYWORD" for p in released)
    assert [p for p in present if p not in released and p[1] == "KEYWORD_ONLY" and p[2] is None] == []


def test_errors_keep_their_bases():
    assert issubclass(lo.InvalidInput, ValueError) and issubclass(lo.LinopfWarning, UserWarning)
    assert issubclass(lo.Infeasible, pp.OPFNotConverged) and issubclass(lo.SolverFailed, pp.OPFNotConverged)


@pytest.mark.parametrize("name", ONE_POINT)
def test_results_in_a_saved_net(name):
    net = pp.from_json_string(stored(name)["net"])
    assert_exact(net)
    suffix, column = ("_3ph", "vm_a_pu") if name.endswith("3ph") else ("", "vm_pu")
    saved = net[f"res_bus{suffix}"][column].tolist()
    lo.apply_setpoints(net)
    (pp.runpp_3ph if suffix else pp.runpp)(net)
    assert net[f"res_bus{suffix}"][column].tolist() == pytest.approx(saved, abs=1e-6)


@pytest.mark.parametrize("name", store.STUDIES)
def test_pickled_results_open_whole(name):
    record, result = stored(name), unpickled(name)
    assert type(result).__name__ in repr(result)
    for part, contents in zip(parts(result), record["contents"], strict=True):
        assert store.attributes(part).items() >= contents["attributes"].items()
        for key, table in contents["tables"].items():
            assert part[tuple(key.split())].to_csv() == table, key
        net = pp.from_json_string(record["net"])
        assert_exact(net, pickle.loads(pickle.dumps(part)))
        lo.apply_setpoints(net, part, part[tuple(next(iter(contents["tables"])).split())].index[-1])


@pytest.mark.filterwarnings("ignore:envelopes must hold")
@pytest.mark.parametrize("name", store.STUDIES)
@pytest.mark.slow
def test_new_results_have_all_that_released_ones_had(name):
    old, new = parts(unpickled(name))[0], parts(store.STUDIES[name](store.ring()))[0]
    released, present = stored(name)["contents"][0], store.contents(new)
    assert type(new) is type(old)
    assert set(present["attributes"]) >= set(released["attributes"])
    assert set(present["tables"]) >= set(released["tables"])
    for attribute, value in vars(old).items():
        assert set(getattr(getattr(new, attribute), "columns", ())) >= set(getattr(value, "columns", ()))
    assert new.objective == pytest.approx(old.objective, rel=1e-3, abs=1e-6)


@pytest.mark.parametrize("name", store.SAVED)
def test_saved_results_open_whole(name):
    folder = FOLDER.with_name("format_2")
    result, record = (
        lo.load_result(folder / f"{name}.zip"),
        json.loads(gzip.decompress((folder / f"{name}.json.gz").read_bytes())),
    )
    for part, contents in zip(parts(result), record["contents"], strict=True):
        assert store.attributes(part).items() >= contents["attributes"].items()
        for key, table in contents["tables"].items():
            assert part[tuple(key.split())].to_csv() == table, key
        assert lo.verify(pp.from_json_string(record["net"]), part).max_vm_error_pu < 1e-6


def test_other_pickled_objects():
    others = unpickled("others")
    assert others["check"].ok and others["check"].violations.empty and "ok=True" in repr(others["check"])
    assert isinstance(others["infeasible"], lo.Infeasible) and len(others["infeasible"].violations)
    assert len(others["models"]) == 11 and all(model == type(model)() for model in others["models"])
    plan = lo.run_sizing(store.ring(), store.PROFILES, others["candidates"])
    assert plan.objective == pytest.approx(unpickled("sizing").objective, rel=1e-3)
