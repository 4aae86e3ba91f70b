"""The examples in the README, the docs and the docstrings run, and print what they say."""

import doctest
import importlib
import inspect
import re

import pytest
from support import ROOT, run_python

import jaxqn

PAGES = [
    p
    for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in p.read_text("utf-8")
]
MODULES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts)
    for path in sorted(ROOT.glob("jaxqn/**/*.py"))
    if ">>> " in path.read_text("utf-8")
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path):
    """A page's blocks are one script, run in a new process with none of the tests' settings.

    A comment after `print(...)` is a whole line of its output.
    """
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))
    (tmp_path / "page.py").write_text(code, "utf-8")
    fresh = {"XLA_FLAGS": "", "JAX_ENABLE_X64": "0", "MPLBACKEND": "agg", "PYTHONUTF8": "1"}
    printed = run_python("page.py", env=fresh, cwd=tmp_path).splitlines()
    promised = re.findall(r"print\(.*\)  # (.*)", code)
    assert promised and [line for line in promised if line not in printed] == [], printed


@pytest.mark.parametrize("module", MODULES)
def test_docstrings(module, precision):
    failed, attempted = doctest.testmod(importlib.import_module(module))
    assert attempted and not failed


def test_links_lead_somewhere():
    for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_every_public_function_and_method_has_an_example():
    modules = (jaxqn, jaxqn.optax, jaxqn.lab, jaxqn.updates)
    public = [getattr(module, name) for module in modules for name in module.__all__]
    for function in filter(inspect.isfunction, public):
        assert ">>> " in function.__doc__, function
        assert "Args:" in function.__doc__ or not inspect.signature(function).parameters, function
    for method in jaxqn.methods.METHODS:
        assert all(part in method.__doc__ for part in ("Args:", ">>> ", "References:")), method
