"""The messages and the warnings of a fit."""

import numpy as np

from .._result import AccuracyWarning, warn
from .._typing import PerItem
from ._ending import Ending
from ._fits import Fits
from ._model import Model

INERT = "{} had no effect on the residual here, as far as autograd can see."
ROUGH = "The Jacobian was not finite nearby, at {}. Leave such data out, or mask them before use."
NONLINEAR = (
    "The backward pass is not linear in its gradient, as when a hook normalises that. "
    "Remove the hook: the trust region already limits each step."
)


def successes(endings: PerItem) -> PerItem:
    return (endings == Ending.ZERO) | (endings == Ending.CONVERGED)


def messages(model: Model, fits: Fits, endings: PerItem) -> tuple[str, ...]:
    texts, labels = [ending._value_ for ending in endings], model.layout.labels()
    if len(items := np.flatnonzero(_has_inert(model, fits, endings))):
        inert = model.rows.host(fits.inert)
        for i in items:
            texts[i] += " " + INERT.format(labels(np.flatnonzero(inert[i]).tolist()))
    if model.bad_rows and endings[0] in (Ending.STALLED, Ending.MAX_ITER, Ending.FLAT):
        texts[0] += " " + ROUGH.format(model.bad_rows)
    if model.has_nonlinear_backward:
        for i in np.flatnonzero(~successes(endings)):
            texts[i] += " " + NONLINEAR
    return tuple(texts)


def report(model: Model, fits: Fits) -> None:
    """Warn of the first failure, and of the first success with an undetermined parameter."""
    good, size = successes(fits.ending), len(fits.ending)
    failed = np.flatnonzero(~good)
    doubtful = np.flatnonzero(good & _has_inert(model, fits, fits.ending))
    texts = messages(model, fits, fits.ending) if len(failed) + len(doubtful) else ()
    for i in failed[:1]:
        when = f"after {fits.iterations[i]} iterations."
        which = f"for {len(failed)} of {size} items. Item {i}:"
        warn(f"No success {which if model.layout.lead else when} {texts[i]}")
    for i in doubtful[:1]:
        many = f"x is in doubt for {len(doubtful)} of {size} items. Item {i}: "
        warn(many * bool(model.layout.lead) + texts[i], AccuracyWarning)


def _has_inert(model: Model, fits: Fits, endings: PerItem) -> PerItem:
    return model.rows.any(fits.inert) & ((endings == Ending.FLAT) | (endings == Ending.CONVERGED))
