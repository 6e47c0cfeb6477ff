"""GALAHAD's interface to LSTR: its call order, reverse communication, controls and specfiles.

``from lstr_xp.galahad import lstr`` replaces ``from galahad import lstr``. Each `LSTR()` is another
such object, with private data of its own. docs/galahad.md is the user's guide.

=================  ===================================================================
Module             Topic
=================  ===================================================================
`_interface.py`    `LSTR`: the public calls, and the order in which they must come
`_driver.py`       Reverse communication, and the checks on the caller's vectors
`_controls.py`     The controls, and their translation into the iteration's settings
`_specfile.py`     The text files that set controls
`_inform.py`       What a solve reports: statuses, the inform fields and printed lines
=================  ===================================================================
"""

from .. import _storage
from ._interface import LSTR

__all__ = ["LSTR", "lstr"]

lstr = LSTR()

_storage.publish(globals())
