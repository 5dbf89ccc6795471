"""An event moves whole individuals. Its amounts are rounded up or down at random, without bias."""

import jax.numpy as jnp
import numpy as np

from ensemble.dynamics.chance.motion import Motion, Stream, nearly_whole
from ensemble.expressions.nodes import Negative, names_in, walk
from ensemble.model.equations.system import Event
from ensemble.numerics import random_numbers
from ensemble.numerics.lanes import Scalar, Vector

_PLACES = 2**20  # of the stream, for one firing


def rounded(motion: Motion, event: Event, values: Vector, firings: Scalar) -> Vector:
    """The event's right sides, with those rounded that change a number of individuals.

    Moves out of one state share a random number, so that shares which add up to 1 empty it exactly.
    """
    system, is_whole = motion.system, motion.process.is_whole
    changes = {name: x for name, x in event.changes if is_whole[system.rows([name])].any()}
    read = {name for node in changes.values() for name in names_in(node)}
    sources = {
        value: state
        for state, node in changes.items()
        for loss in walk(node)
        if isinstance(loss, Negative)
        for value in names_in(loss)
    }
    parts, offsets, start = [], {}, 0
    for k, node in enumerate(event.values):
        name, part = f"value {k}", values[start : start + node.size]
        if name in read:
            group = sources.get(name, name), node.shape
            if group not in offsets:
                places = firings * _PLACES + start + np.arange(node.size)[:, None]
                offsets[group] = random_numbers.uniform(motion.stream(Stream.EVENTS), places)
            before = offsets[group]
            offsets[group] = before + nearly_whole(part)
            part = jnp.floor(offsets[group]) - jnp.floor(before)
        parts.append(part)
        start += node.size
    return jnp.concatenate([values[:0], *parts])
