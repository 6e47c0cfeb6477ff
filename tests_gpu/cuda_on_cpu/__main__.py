"""`python -m tests_gpu.cuda_on_cpu SCRIPT [ARGUMENT ...]` runs a script on the stand-in."""

import runpy
import sys

from . import install

if len(sys.argv) < 2:
    sys.exit(__doc__)
install()
del sys.argv[0]
runpy.run_path(sys.argv[0], run_name="__main__")
