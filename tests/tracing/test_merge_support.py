"""Merging is used wherever a trial in another process shows that it works."""

import jax
import jax.numpy as jnp
import jaxlib
import pytest
from support import close

from jaxqn.tracing.lowering import fusion, merge_support

pytestmark = pytest.mark.core
PASSES = ("-c", "pass")
ABORTS = ("-c", "import os; os.abort()")


@pytest.fixture(autouse=True)
def empty_cache(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    yield
    merge_support._is_supported.cache_clear()


def merges_in_a_new_process():
    """Forget what this process knows, and tell whether a program then has merged kernels."""
    merge_support._is_supported.cache_clear()
    lowered = jax.jit(fusion.fused(lambda x: jnp.sum(jnp.exp(2 * x - 2) + x))).lower(jnp.ones(3))
    close(lowered.compile()(jnp.ones(3)), 6)
    return fusion.ATTRIBUTE in lowered.as_text()


def test_this_jaxlib_passes_the_trial_whatever_it_is_called(monkeypatch):
    monkeypatch.setattr(jaxlib, "__version__", "99.0.0")
    assert merges_in_a_new_process()


def test_wrong_numbers_fail_the_trial(monkeypatch):
    script = """
import jax, runpy
from jaxqn.tracing.lowering import fusion

def wrong(jaxpr, merged=fusion.merged):
    steps = [e.replace(primitive=jax.lax.sin_p) if e.primitive is jax.lax.cos_p else e
             for e in jaxpr.eqns]
    open("was wrong", "w").close()
    return merged(jaxpr.replace(eqns=steps))

fusion.merged = wrong
runpy.run_module("jaxqn.tracing.lowering.merge_trial", run_name="__main__")
"""
    monkeypatch.setattr(merge_support, "_TRIAL", ("-c", script))
    assert not merges_in_a_new_process()
    open("was wrong").close()


@pytest.mark.parametrize(("first", "second"), [(PASSES, ABORTS), (ABORTS, PASSES)])
def test_the_answer_is_kept_until_jaxlib_changes(first, second, monkeypatch):
    monkeypatch.setattr(merge_support, "_TRIAL", first)
    assert merges_in_a_new_process() == (first is PASSES)
    monkeypatch.setattr(merge_support, "_TRIAL", second)
    assert merges_in_a_new_process() == (first is PASSES)
    monkeypatch.setattr(jaxlib, "__version__", "99.0.0")
    assert merges_in_a_new_process() == (second is PASSES)


@pytest.mark.parametrize(
    "script", ["import time; time.sleep(60)", "import os; os.kill(os.getpid(), 9)"]
)
def test_a_trial_that_is_cut_short_is_made_again(script, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(merge_support, "_TIMEOUT_SECONDS", 1)
        patch.setattr(merge_support, "_TRIAL", ("-c", script))
        assert not merges_in_a_new_process()
    monkeypatch.setattr(merge_support, "_TRIAL", PASSES)
    assert merges_in_a_new_process()


def test_a_cache_that_is_damaged_or_cannot_be_written_only_costs_time(monkeypatch, tmp_path):
    monkeypatch.setattr(merge_support, "_TRIAL", PASSES)
    assert merges_in_a_new_process()
    (answer,) = tmp_path.glob("jaxqn/*")
    answer.write_bytes(b"\xff")
    assert merges_in_a_new_process()
    monkeypatch.setenv("XDG_CACHE_HOME", str(answer))
    assert merges_in_a_new_process()


@pytest.mark.parametrize(("name", "value"), [("frozen", True), ("executable", "")])
def test_without_an_interpreter_the_program_stays_plain(name, value, monkeypatch):
    monkeypatch.setattr(merge_support.sys, name, value, raising=False)
    assert not merges_in_a_new_process()


def test_merging_can_be_turned_off(monkeypatch, tmp_path):
    monkeypatch.setenv("JAXQN_MERGE_KERNELS", "0")
    assert not merges_in_a_new_process() and not list(tmp_path.iterdir())
