"""Time lstr-xp beside its peers, interleaved in one run, with every answer checked."""

import argparse
import os
import platform

from lstr_xp._backends.numpy.pool import default_threads

from . import batch, device, fits, forms, growth, speed, startup, tall
from .workloads import WORKLOADS

PARTS = {
    "speed": speed.run,
    "tall": tall.run,
    "forms": forms.run,
    "size": growth.with_size,
    "host": growth.with_iterations,
    "batch": batch.run,
    "startup": startup.run,
    "fits": fits.run,
}


def main(argv=None):
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"{', '.join(PARTS)} or all (default: speed)")
    parser.add_argument("--problems", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    parser.add_argument("--rounds", type=int, default=3, help="samples of each time (default: 3)")
    parser.add_argument("--device", help="run only on cupy, or on a PyTorch device such as cuda")
    parser.add_argument("--chart", metavar="PNG", help="draw the ratios of `speed` there")
    arguments = parser.parse_args(argv)
    if unknown := set(arguments.parts) - {*PARTS, "all"}:
        parser.error(f"no part {unknown.pop()}; choose from {', '.join(PARTS)}")
    if arguments.device and arguments.parts:
        parser.error("--device is a part of its own; give no other")
    if "survey" in arguments.problems and not os.environ.get("LSTR_XP_DATA"):
        print("survey is left out: LSTR_XP_DATA does not name the folder of test data")
        arguments.problems.remove("survey")
    print(f"Python {platform.python_version()}, {platform.machine()}, {default_threads()} threads")
    if arguments.device:
        device.run(arguments)
        return
    for part in PARTS if "all" in arguments.parts else arguments.parts or ["speed"]:
        PARTS[part](arguments)


if __name__ == "__main__":
    main()
