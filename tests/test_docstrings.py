"""Every public name has a complete numpydoc docstring that agrees with its signature, and an example that runs."""

import doctest
import inspect
import re
import subprocess
import sys
from typing import Literal, get_args, get_origin

import matplotlib
import pytest
from numpydoc.docscrape import NumpyDocString

import pp_linopf as lo
from pp_linopf import options
from pp_linopf.models.registry import MODELS
from pp_linopf.preparing import elements

PUBLIC = {
    name: getattr(module, name)
    for module in (lo, lo.plotting, lo.networks)
    for name in module.__all__
    if name not in ("plotting", "networks")
} | {f"Result.{name}": getattr(lo.Result, name) for name in ("keys", "summary", "to_excel", "to_csv", "save")}
MADE_BY_THE_PACKAGE = (lo.Result, dict, Exception)
CALLED = [name for name, own in PUBLIC.items() if not (inspect.isclass(own) and issubclass(own, MADE_BY_THE_PACKAGE))]
RESULTS = [name for name, own in PUBLIC.items() if inspect.isclass(own) and issubclass(own, lo.Result)]


def sections(name):
    return NumpyDocString(inspect.getdoc(PUBLIC[name]))


def parameters(name):
    every = inspect.signature(PUBLIC[name]).parameters
    return {key: parameter for key, parameter in every.items() if key != "self" and not key.startswith("_")}


def strings_of(annotation):
    if isinstance(annotation, str):  # Its module postpones annotations.
        return strings_of(getattr(options, annotation, None))
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    return [string for part in get_args(annotation) for string in strings_of(part)]


@pytest.mark.parametrize("name", CALLED)
def test_each_parameter_has_its_type_default_and_options(name):
    described = {entry.name.lstrip("*"): entry for entry in sections(name)["Parameters"]}
    assert list(described) == list(parameters(name))
    for key, parameter in parameters(name).items():
        entry, allowed = described[key], strings_of(parameter.annotation)
        assert entry.type and entry.desc, key
        if parameter.default is not parameter.empty:
            assert eval(entry.type.partition(", default ")[2]) == parameter.default, key
        if isinstance(parameter.default, str) and key != "label":
            assert parameter.default in allowed, f"{key} should have a Literal type"
        if key not in ("model", "objective"):  # Some studies take only a few of these.
            assert [option for option in allowed if f'"{option}"' not in " ".join([entry.type, *entry.desc])] == []


@pytest.mark.parametrize("name", [name for name in CALLED if inspect.isfunction(PUBLIC[name])])
def test_functions_say_what_they_return_and_raise(name):
    assert bool(sections(name)["Returns"]) == (inspect.signature(PUBLIC[name]).return_annotation is not None)
    assert sections(name)["Raises"] or name in (*lo.networks.__all__, "Result.keys", "Result.summary")


@pytest.mark.parametrize("name", RESULTS)
def test_results_describe_the_attributes_that_they_add(name):
    added = [field for field in inspect.get_annotations(PUBLIC[name]) if not field.startswith("_")]
    assert [entry.name for entry in sections(name)["Attributes"]] == added


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC)
def test_example_runs(name):
    matplotlib.use("Agg")
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {}, name, None, 0)
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted and not outcome.failed


def test_help_of_run_opf_names_every_model_and_objective():
    quoted = set(re.findall(r'"(\w+)"', lo.run_opf.__doc__))
    assert quoted >= {*get_args(options.ModelName), *get_args(options.ObjectiveTerm)}


def test_option_types_list_what_is_taken():
    assert set(get_args(options.ModelName)) == set(MODELS)
    assert set(get_args(options.ControllableTable)) == set(elements._RANGES)


@pytest.mark.slow
def test_studies_run_when_python_drops_the_docstrings():
    code = "import pp_linopf as lo; print(round(lo.run_opf(lo.networks.case33bw()).objective, 4))"
    assert subprocess.check_output([sys.executable, "-OO", "-c", code], text=True).strip() == "0.2027"
