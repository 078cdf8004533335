"""The example in each public docstring runs, and prints what it says."""

import doctest
import importlib
import pkgutil

import numpy as np
import pytest

import qubitdyne_qiskit as qd

MODULES = [
    module.name
    for module in pkgutil.walk_packages(qd.__path__, "qubitdyne_qiskit.")
    if not module.ispkg
    and ">>>" in module.module_finder.find_spec(module.name).loader.get_source(module.name)
]


@pytest.mark.parametrize("name", MODULES, ids=lambda name: name.partition(".")[2])
def test_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    module = importlib.import_module(name)
    # A public example may rely on qd and np alone.
    own = {
        k: v
        for k, v in vars(module).items()
        if getattr(v, "__module__", "") == name and k not in qd.__all__
    }
    names = own | {"qd": qd, "np": np, "__name__": "__main__"}
    for example in doctest.DocTestFinder().find(module, globs=names):
        runner.run(example)
    assert runner.tries and not runner.failures
