"""The released commits, and the tests of theirs that may fail on today's source.

To add a release, add a line to `SUITES`. noxfile.py reads this file, so it imports no other.
"""

import re
from enum import Enum
from typing import NamedTuple


class Kind(Enum):
    """The only reasons for which a released test may fail."""

    PRIVATE_NAME = "a private name"
    PRODUCTS = "a count of products"
    CORRECTED = "a corrected wrong result"
    OLDER_RELEASE_WINS = "the releases disagree, and the older one wins"
    NEWER_RELEASE_WINS = "the releases disagree, and the newer one wins"


class Difference(NamedTuple):
    """Tests that may fail in one way. A failure of another kind in them is not excused."""

    tests: str  # A regular expression that is searched for in each test's id.
    failure: str  # One that must occur in the traceback: the failing lines, and the message.
    kind: Kind
    reason: str
    is_warning: bool = False  # Then `failure` is a warning's class, and the test goes on past it.

    def names(self, test_id):
        return bool(re.search(self.tests, test_id))

    @property
    def label(self):
        return f"{self.kind.value}: {self.reason}"


class Suite(NamedTuple):
    """A release's `tests/`; or, with `on_cupy`, its `tests_gpu/` on the stand-in for CUDA."""

    commit: str
    floor: int  # The fewest tests that must pass, so that skips and excuses cannot grow unseen.
    differences: tuple[Difference, ...] = ()
    on_cupy: bool = False
    left_out: str | None = None  # A regular expression for the ids of tests that do not run.

    @property
    def name(self):
        return f"{self.commit}-cupy" if self.on_cupy else self.commit


SINCE_3DE4EF3 = (
    Difference(
        r"test_package.py::test_an_install_that_cannot_be_written_to",
        r"KeyError: 'lstr_xp\._",
        Kind.PRIVATE_NAME,
        "a subprocess looks up the module of the compiled kernels",
    ),
    Difference(
        r"(test_on_each_backend|test_a_held_basis_costs_two_products_an_iteration"
        r"|test_the_callback_sees_each_iteration_as_it_ends)\[device",
        r"assert result\.products [<=]= |assert seen == \[\(step, 2 \* step\.iteration \+ 1\)",
        Kind.PRODUCTS,
        "a device works in bursts, whose products may run ahead of the search",
    ),
    Difference(
        r"test_device_counts.py",
        r'assert (all\()?\(step\["(products|reads)"\], |assert total\["read"\] <= 3 \* ',
        Kind.PRODUCTS,
        "one read from a device follows the products of a whole burst, and not each pair",
    ),
    Difference(
        r"test_example.py::.*10\.0\]|test_a_drifted_norm_is_corrected_without_more_iterations"
        r"|test_a_tolerance_stops_the_first_iteration_that_meets_it\[1e-12-.tol-inf\]",
        r"- iterations\) <= 2\n|assert not any\(drifting_solves|DID NOT WARN",
        Kind.PRODUCTS,
        "with a tight tolerance, the search goes on past the gradient test to confirm x",
    ),
    Difference(
        r"test_the_default_tolerance_looks_further_when_x_is_in_doubt",
        r"assert plain\.iterations < cautious\.iterations",
        Kind.CORRECTED,
        "the test expects an x that is over 1% off when the default rtol is given explicitly",
    ),
    Difference(
        r"test_a_radius_that_is_not_positive\[0\.0\]|test_a_region_that_does_not_fit\[.*-center\]",
        r"with raises\((ValueError, .radii|TypeError, name, .complex128)",
        Kind.CORRECTED,
        "a zero radius in a path and a complex center have solutions, but were refused",
    ),
    Difference(
        r"test_properties.py::test_(promises|hard_cases|b_almost)|test_the_promises_hold\[14\]",
        "lstr_xp.AccuracyWarning",
        Kind.CORRECTED,
        "nearly singular problems ended in silence, some with x 100% off, and now warn",
        is_warning=True,
    ),
    # The tests of 679693d demand the opposite of each of these.
    Difference(
        r"test_a_long_x_does_not_vouch_for_inexact|test_tf32_in_the_callers_products",
        r"DID NOT WARN|is Status.INACCURATE",
        Kind.NEWER_RELEASE_WINS,
        "with no tolerance given, coarse products are solved at their own precision",
    ),
    Difference(
        r"test_progress_is_one_line_on_standard_error",
        r"err\.count",
        Kind.NEWER_RELEASE_WINS,
        "progress in a log is a few whole lines",
    ),
    Difference(
        r"test_a_parameter_whose_column_is_rounding_error_stays",
        "lstr_xp.AccuracyWarning",
        Kind.NEWER_RELEASE_WINS,
        "a fit warns of a parameter that has no effect",
        is_warning=True,
    ),
)

SINCE_679693D = (
    Difference(
        r"auto/test_options.py::test_a_matrix_that_is_reduced",
        r"AttributeError: '\w+' object has no attribute 'shortcut'",
        Kind.PRIVATE_NAME,
        "the test looks inside a Solver's `_session`",
    ),
    Difference(
        r"test_awkward.py::test_a_frozen_parameter_stays",
        r"DID NOT RAISE",
        Kind.OLDER_RELEASE_WINS,
        "if all parameters are frozen, all are fitted",
    ),
)

# The mock of CuPy in 3de4ef3 cannot compile a kernel, so its tests run on the CuPy package.
# Of the other tests on CuPy, the versions in 679693d run, whose sizes suit the stand-in.
MOCK_TESTS = r"test_cupy\.py"
ALL_BUT_MOCK_TESTS = rf"^(?!.*{MOCK_TESTS})"

# These can fail on the source of 3de4ef3 too, so they show no change. The seed can miss its bound
# by rounding. The count of compilations depends on the tests that the same worker ran before it;
# 679693d has the same test, and gives all its tests on JAX to one worker.
UNSTABLE_3DE4EF3 = (
    r"test_b_almost_along_the_first_singular_vector\[11\]|test_more_iterations_compile_nothing"
)

# These fail on the source of 679693d too, on an AMD processor with AVX2. Today's tests of the same
# names check the same behaviour, and do not depend on the rounding.
UNSTABLE_679693D = (
    r"test_accuracy\.py::(test_the_year_has_its_intercept|test_the_extra_work_is_bounded"
    r"|test_a_limit_cuts_the_extra_work_short)"
)

SUITES = {
    suite.name: suite
    for suite in (
        Suite(
            "3de4ef3",
            floor=2950,
            differences=SINCE_3DE4EF3,
            left_out=f"{MOCK_TESTS}|{UNSTABLE_3DE4EF3}",
        ),
        Suite("3de4ef3", floor=81, on_cupy=True, left_out=ALL_BUT_MOCK_TESTS),
        Suite("679693d", floor=4750, differences=SINCE_679693D, left_out=UNSTABLE_679693D),
        Suite("679693d", floor=500, on_cupy=True),
    )
}
