"""Switches that send a problem down the tuned path or the portable one, whatever its size."""

from contextlib import contextmanager, nullcontext
from math import inf
from unittest import mock

import numpy as np

from lstr_xp._backends.backend import Backend
from lstr_xp._backends.numpy.backend import load_tuned
from lstr_xp._engine.session import break_even


@contextmanager
def always_tuned(least_length=0):
    """Vectors of this length or more get compiled kernels, too."""
    short = mock.patch("lstr_xp._backends.numpy.tuned.vectors.LEAST_LENGTH", least_length)
    with (
        short if load_tuned() else nullcontext(),
        mock.patch.multiple("lstr_xp._backends.numpy.backend", TUNED_ENTRIES=1, TUNED_LENGTH=1),
        mock.patch("lstr_xp._backends.numpy.pool.MIN_ENTRIES_PER_THREAD", 400),
    ):
        yield


def never_tuned():
    """As without the `fast` extra."""
    return mock.patch("lstr_xp._backends.numpy.backend.load_tuned", lambda: None)


def as_on_a_device():
    """A context in which each library whose scalars must be read advances in bursts."""
    return mock.patch.object(Backend, "remote", property(lambda self: self.xp is not np))


@contextmanager
def always_reduced():
    """A context in which any dense matrix that is not square is reduced after its first step."""

    def worth(shape, cost, given, eps):
        allowed = break_even((2**20, 2), 2**21, given | {"max_vectors": inf}, eps) < inf
        return -1 if allowed and shape[0] not in (shape[1], shape[1] + 1) else inf

    with (
        mock.patch("lstr_xp._engine.session.break_even", worth),
        mock.patch("lstr_xp._batch.session.break_even", worth),
    ):
        yield
