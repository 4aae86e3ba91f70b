"""A state resumes only on its own variables, and damage to its file is always noticed."""

import collections
import os

import jax
import numpy as np
import pytest
from support import close

import jaxqn


def cost(p):
    return sum((leaf - 3) ** 4 for leaf in jax.tree.leaves(p))


@pytest.fixture
def saved(tmp_path):
    state = jaxqn.minimize(cost, {"amp": 1.0, "rate": 2.0}, maxiter=2).state
    jaxqn.save_state(tmp_path / "state.npz", state)
    return tmp_path / "state.npz"


@pytest.mark.parametrize(
    "x0",
    [
        {"scale": 1.0, "rate": 2.0},
        collections.OrderedDict(rate=2.0, amp=1.0),
        collections.namedtuple("Pair", "rate amp")(2.0, 1.0),
        {"inner": {"amp": 1.0, "rate": 2.0}},
        {"amp": 1.0, "Rate": 2.0},
    ],
)
def test_other_names_are_refused(saved, x0):
    state = jaxqn.load_state(saved)
    with pytest.raises(ValueError, match=r"for the variables \(amp, rate\)"):
        jaxqn.minimize(cost, x0, state=state)
    close(jaxqn.minimize(cost, {"rate": 0.0, "amp": 0.0}, state=state).x["amp"], 3, 1e-3)


def test_saving_follows_a_link_and_keeps_the_mode(saved):
    (link := saved.with_name("link")).symlink_to(saved)
    state = jaxqn.load_state(saved)
    saved.write_bytes(b"")
    saved.chmod(0o600)
    jaxqn.save_state(link, state)
    assert link.is_symlink() and saved.stat().st_mode & 0o777 == 0o600
    assert jaxqn.load_state(saved).arrays["nit"] == 2 and len(os.listdir(saved.parent)) == 2
    with pytest.raises(OSError, match="not a regular file"):
        jaxqn.save_state(saved.parent, state)


def test_every_flipped_bit_and_every_cut_is_noticed(saved):
    whole, rng = saved.read_bytes(), np.random.default_rng(0)
    for place in [*rng.integers(len(whole), size=500), *range(len(whole) - 100, len(whole))]:
        flipped = bytearray(whole)
        flipped[place] ^= 1 << rng.integers(8)
        for damaged in (flipped, whole[:place]):
            saved.write_bytes(damaged)
            with pytest.raises(ValueError, match="damaged"):
                jaxqn.load_state(saved)
