"""Imports point one way, down the table in docs/architecture.md."""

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
