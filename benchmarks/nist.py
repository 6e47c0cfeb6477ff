"""The correct digits of `least_squares` on NIST's nonlinear regressions, with default options.

Run `python -m benchmarks.nist [NAME ...]`, with LSTR_XP_DATA naming the folder that holds nist/.
With `--perturb N`, each start is replaced by N random ones nearby.
"""

import argparse
import os
import warnings
from collections import Counter
from pathlib import Path

from lstr_xp import ConvergenceWarning
from lstr_xp.torch import least_squares
from tests.support import nist


def outcome(problem, fit):
    if not fit.success:
        return "reported failure"
    if problem.digits(fit.x) >= 6:
        return "certified"
    if abs(fit.cost - problem.cost) <= 1e-6 * problem.cost + 1e-24:
        return "certified cost, other parameters"  # such as two terms that have changed places
    return "another minimiser" if problem.is_minimiser(fit.x) else "FALSE SUCCESS"


def arguments():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help="default: all 27 problems")
    parser.add_argument("--perturb", type=int, default=0, metavar="N")
    parser.add_argument("--spread", type=float, default=0.1, help="of log(start); default: 0.1")
    args = parser.parse_args()
    if unknown := set(args.names) - set(nist.MODELS):
        parser.error(f"no problem {unknown.pop()}; choose from {', '.join(nist.MODELS)}")
    if not (folder := os.environ.get("LSTR_XP_DATA")):
        parser.error("LSTR_XP_DATA does not name the folder of test data")
    return args, Path(folder)


def main():
    args, folder = arguments()
    warnings.simplefilter("ignore", ConvergenceWarning)
    print("problem   start  digits  iterations  evaluations  products  outcome")
    outcomes, digits = Counter(), []
    for name in args.names or nist.MODELS:
        problem = nist.read(folder, name)
        for number, given in enumerate(problem.starts, 1):
            nearby = [nist.perturbed(given, args.spread, seed) for seed in range(args.perturb)]
            for start in nearby or [given]:
                fit = least_squares(problem.residual, start)
                digits.append(problem.digits(fit.x))
                outcomes[found := outcome(problem, fit)] += 1
                print(
                    f"{name:9} {number:5} {digits[-1]:7.1f} {fit.iterations:11} "
                    f"{fit.evaluations:12} {fit.products:9}  {found}",
                    flush=True,
                )
    for found, count in outcomes.most_common():
        print(f"{count} of {len(digits)}: {found}")
    print(f"The worst has {min(digits):.1f} digits")


if __name__ == "__main__":
    main()
