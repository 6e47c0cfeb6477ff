"""Modules that matter only if the caller has imported them."""

import sys
from importlib import import_module
from typing import Any


def if_imported(name: str) -> Any:
    """The module or None. If another thread is still importing it, this waits for that."""
    return sys.modules.get(name) and import_module(name)
