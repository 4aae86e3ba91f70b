"""Imports point one way, down the table in docs/architecture.md."""

import collections
import re

from support import ROOT


def test_each_layer_imports_only_from_those_below():
    table = (ROOT / "docs/architecture.md").read_text("utf-8")
    layers = re.findall(r"^\| `(\w+)/` \|", table, re.MULTILINE)
    assert set(layers) == {path.parent.name for path in ROOT.glob("jaxqn/*/__init__.py")}
    for depth, layer in enumerate(layers):
        for path in (ROOT / "jaxqn" / layer).rglob("*.py"):
            imported = re.findall(
                r"^\s*(?:from|import) jaxqn\.(\w+)", path.read_text("utf-8"), re.M
            )
            assert not set(imported) & set(layers[:depth]), path


def test_only_tracing_reads_a_jaxpr_or_what_is_not_public():
    inner = (
        r"jax\.(?:extend|_src|interpreters)|jax\.core(?!\.Tracer)|jaxlib|(?i:jaxpr)|\.eqns|\.aval"
    )
    inner += r"|jax\.experimental(?! import io_callback$)|from jax import .*\b(?:core|extend)\b"
    for path in ROOT.glob("jaxqn/**/*.py"):
        found = re.findall(inner, path.read_text("utf-8"), re.M)
        assert "tracing" in path.relative_to(ROOT).parts or not found, path


def test_each_folder_states_its_question_and_the_tests_mirror_them():
    for path in ROOT.glob("jaxqn/*/__init__.py"):
        question = path.read_text("utf-8").split("?")[0].strip('"')
        assert f"| {question}?" in (ROOT / "docs/architecture.md").read_text("utf-8")
    assert {path.parent.name for path in ROOT.glob("tests/*/test_*.py")} <= {
        path.name for path in ROOT.glob("jaxqn/*")
    }


def test_folders_are_small_and_no_class_name_is_used_twice():
    paths = list(ROOT.glob("jaxqn/**/*.py"))
    assert max(collections.Counter(path.parent for path in paths).values()) <= 18
    source = "\n".join(path.read_text("utf-8") for path in paths)
    names = collections.Counter(re.findall(r"^class (\w+)", source, re.MULTILINE))
    assert [name for name, count in names.items() if count > 1] == []
