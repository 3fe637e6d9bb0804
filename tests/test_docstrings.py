import doctest
import sys

import pytest

import dcvolt_gym


@pytest.mark.parametrize("name", dcvolt_gym.__all__)
def test_every_public_name_has_an_example_that_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    public = getattr(dcvolt_gym, name)
    names = {**vars(sys.modules[public.__module__]), "dcvolt_gym": dcvolt_gym}
    example = doctest.DocTestParser().get_doctest(public.__doc__, names, name, None, None)
    assert example.examples and not doctest.DocTestRunner().run(example).failed
