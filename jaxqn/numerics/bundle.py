"""Concatenate the many small arrays of a pytree, so that a loop or a branch passes only a few.

On a CPU, XLA copies each array that passes through a loop or a branch in a task of its own. More
than eight tasks at once wake its thread pool, which takes longer than a whole small solve does.
"""

import itertools
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxqn.numerics import loops
from jaxqn.numerics.arrays import is_host

T = TypeVar("T")

# A joined array has at most this many entries, because a longer one cannot share a kernel.
_MOST_ENTRIES = 1024


class Bundle:
    """Joins and splits pytrees that have the same structure, shapes and dtypes as `like`.

    The small leaves of each dtype are joined into one array. A bundle does nothing on the host, on
    an accelerator, or across several devices.
    """

    def __init__(self, like: Any):
        self._groups: list[list[int]] = []
        self._last_split: tuple[list[Any], Any] = ([], None)
        if is_host() or loops.avoids_branches():
            return
        leaves, self._structure = jax.tree.flatten(like)
        self._types = [jax.typeof(leaf) for leaf in leaves]
        by_dtype: dict[Any, list[int]] = {}
        for index, leaf_type in sorted(enumerate(self._types), key=lambda pair: pair[1].size):
            group = by_dtype.setdefault(leaf_type.dtype, [])
            if leaf_type.size + sum(self._types[k].size for k in group) <= _MOST_ENTRIES:
                group.append(index)
        self._groups = [group for group in by_dtype.values() if group]

    def join(self, tree: Any) -> Any:
        """Return the joined arrays, and a dict of the leaves that did not fit, by their indices."""
        if not self._groups:
            return tree
        # If the tree is the one that a loop or a branch has just split, the arrays that it came
        # from are reused. The record of that split is cleared, so as not to keep its tracers alive.
        leaves = jax.tree.leaves(tree)
        pieces, whole = self._last_split
        self._last_split = ([], None)
        if pieces and all(map(operator.is_, leaves, pieces)):
            return whole
        joined = [
            lax.concatenate([jnp.ravel(leaves[k]).astype(self._types[k].dtype) for k in group], 0)
            for group in self._groups
        ]
        taken = set(itertools.chain(*self._groups))
        return joined, {k: leaf for k, leaf in enumerate(leaves) if k not in taken}

    def split(self, bundled: Any) -> Any:
        """Undo `join`."""
        if not self._groups:
            return bundled
        found = dict(bundled[1])
        for group, joined in zip(self._groups, bundled[0], strict=True):
            # XLA drops a slice that is never used, but would keep every part of a `lax.split`.
            ends = itertools.accumulate(self._types[k].size for k in group)
            for k, end in zip(group, ends, strict=True):
                piece = lax.slice(joined, [end - self._types[k].size], [end])
                found[k] = lax.reshape(piece, self._types[k].shape)
        return jax.tree.unflatten(self._structure, [found[k] for k in sorted(found)])

    def _split_and_remember(self, bundled: Any) -> Any:
        """Split, and record the result so that the next `join` can reuse the joined arrays."""
        tree = self.split(bundled)
        self._last_split = jax.tree.leaves(tree), bundled
        return tree

    def while_loop(
        self,
        unfinished: Callable[[T], Any],
        advance: Callable[[T], T],
        tree: T,
        leaves_stragglers: bool = False,
    ) -> T:
        """Do what `loops.main_loop` does, but carry the joined arrays."""
        if not self._groups:
            return loops.main_loop(unfinished, advance, tree, leaves_stragglers)
        bundled = loops.while_loop(
            lambda bundled: unfinished(self.split(bundled)),
            lambda bundled: self.join(advance(self._split_and_remember(bundled))),
            self.join(tree),
        )
        return self._split_and_remember(bundled)

    @property
    def inner_loop(self) -> Callable[..., Any]:
        """Return the loop function to use for a loop that XLA might compile into a single kernel.

        Joining slows such a kernel by a fifth, so the arrays are joined only if one of the leaves
        is too large for it. In that case, joining takes a sixth off the time of L-BFGS on 10,000
        variables, and nearly half off that of BFGS on 50.
        """
        has_large = self._groups and any(
            leaf_type.size > _MOST_ENTRIES for leaf_type in self._types
        )
        return self.while_loop if has_large else loops.main_loop

    def update_if(self, condition: Any, update: Callable[[Any], Any], tree: Any) -> Any:
        """Do what `loops.update_if` does, but pass the joined arrays through the branch."""
        # If some array was too large to be joined, the branch below would copy it.
        if not self._groups or (bundled := self.join(tree))[1]:
            return loops.update_if(condition, update, tree)
        bundled = loops.replace_if(condition, lambda: self.join(update(tree)), bundled)
        return self._split_and_remember(bundled)
