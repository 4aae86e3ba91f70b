"""Join the many small arrays of a pytree, so that a loop or a branch passes a few.

XLA on CPU copies each such array in a task of its own. More than eight tasks at once wake its
thread pool, which takes longer than a small solve does.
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

_MOST_ENTRIES = 1024  # of one joined array; a longer one cannot share a kernel


class Bundle:
    """For pytrees like one. It does nothing on the host, or across several devices."""

    def __init__(self, like: Any):
        self._groups: list[list[int]] = []
        self._last: tuple[list[Any], Any] = ([], None)
        if is_host() or loops.avoids_branches():
            return
        leaves, self._structure = jax.tree.flatten(like)
        self._types = [jax.typeof(leaf) for leaf in leaves]
        by_dtype: dict[Any, list[int]] = {}
        for index, kind in sorted(enumerate(self._types), key=lambda pair: pair[1].size):
            group = by_dtype.setdefault(kind.dtype, [])
            if kind.size + sum(self._types[k].size for k in group) <= _MOST_ENTRIES:
                group.append(index)
        self._groups = [group for group in by_dtype.values() if group]

    def join(self, tree: Any) -> Any:
        if not self._groups:
            return tree
        # What a loop or a branch has just split needs no joining. Then its tracers are let go.
        leaves, (pieces, whole), self._last = jax.tree.leaves(tree), self._last, ([], None)
        if pieces and all(map(operator.is_, leaves, pieces)):
            return whole
        joined = [
            lax.concatenate([jnp.ravel(leaves[k]).astype(self._types[k].dtype) for k in group], 0)
            for group in self._groups
        ]
        taken = set(itertools.chain(*self._groups))
        return joined, {k: leaf for k, leaf in enumerate(leaves) if k not in taken}

    def split(self, bundled: Any) -> Any:
        if not self._groups:
            return bundled
        found = dict(bundled[1])
        for group, joined in zip(self._groups, bundled[0], strict=True):
            # Slices that go unused are dropped, as the parts of one `lax.split` would not be.
            ends = itertools.accumulate(self._types[k].size for k in group)
            for k, end in zip(group, ends, strict=True):
                piece = lax.slice(joined, [end - self._types[k].size], [end])
                found[k] = lax.reshape(piece, self._types[k].shape)
        return jax.tree.unflatten(self._structure, [found[k] for k in sorted(found)])

    def _split_until_joined(self, bundled: Any) -> Any:
        tree = self.split(bundled)
        self._last = jax.tree.leaves(tree), bundled
        return tree

    def while_loop(
        self,
        unfinished: Callable[[T], Any],
        advance: Callable[[T], T],
        tree: T,
        leaves_stragglers: bool = False,
    ) -> T:
        """Like `loops.main_loop`."""
        if not self._groups:
            return loops.main_loop(unfinished, advance, tree, leaves_stragglers)
        bundled = loops.while_loop(
            lambda bundled: unfinished(self.split(bundled)),
            lambda bundled: self.join(advance(self._split_until_joined(bundled))),
            self.join(tree),
        )
        return self._split_until_joined(bundled)

    @property
    def inner_loop(self) -> Callable[..., Any]:
        """Return the `while_loop` for one that may be a single kernel, unless an array is large.

        Joining slows such a kernel by a fifth. But it takes a sixth off L-BFGS on 10,000
        variables, and nearly half off BFGS on 50.
        """
        has_large = self._groups and any(kind.size > _MOST_ENTRIES for kind in self._types)
        return self.while_loop if has_large else loops.main_loop

    def update_if(self, condition: Any, update: Callable[[Any], Any], tree: Any) -> Any:
        """Like `loops.update_if`."""
        if not self._groups or (bundled := self.join(tree))[1]:  # a large array is left
            return loops.update_if(condition, update, tree)
        bundled = loops.replace_if(condition, lambda: self.join(update(tree)), bundled)
        return self._split_until_joined(bundled)
