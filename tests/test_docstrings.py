"""The site's reference is built from the docstrings, so each must be whole, and its example must run."""

import importlib
import inspect
import re
import textwrap

import pytest
import torch

from tests.test_architecture import PUBLIC

NAMED = {
    f"torchpp{module}.{name}": getattr(importlib.import_module(f"torchpp{module}"), name)
    for module, names in PUBLIC.items()
    for name in names.split()
}
CLASSES = {name: each for name, each in NAMED.items() if inspect.isclass(each)}
# Users do not call these themselves.
NOT_CONSTRUCTED = {"ConvergenceWarning", "Report", "Solution", "Status", "TreeGame"}


@pytest.mark.parametrize("name", CLASSES)
def test_a_public_class_names_its_arguments_and_has_an_example_that_runs(name, tmp_path, monkeypatch):
    public, short = CLASSES[name], name.rpartition(".")[2]
    if short not in NOT_CONSTRUCTED:
        arguments = set(inspect.signature(public.__init__).parameters) - {"self", "args", "kwargs"}
        assert arguments - set(re.findall(r"^ +\**(\w+):", public.__doc__, re.MULTILINE)) == set()
    example = textwrap.dedent("".join(re.findall(r"```python\n(.*?) *```", public.__doc__, re.DOTALL)))
    assert example
    if "pyspiel" in example:
        pytest.importorskip("pyspiel")
    monkeypatch.chdir(tmp_path)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        exec(example, {"__name__": "example"})
