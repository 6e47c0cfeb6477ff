"""Code that must run in a new interpreter."""

import os
import subprocess
import sys
from pathlib import Path


def run(code, *flags, **environment):
    """What the code prints, run from the project's root. It must end without an error."""
    command, root = [sys.executable, *flags, "-c", code], Path(__file__).parents[2]
    done = subprocess.run(
        command, cwd=root, env=os.environ | environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()
