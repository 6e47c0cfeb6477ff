"""The specfile reader: its grammar, its encodings and its messages."""

import codecs
import random
import re
import warnings

import pytest

from lstr_xp.galahad import LSTR

SETTINGS = [
    ("error-printout-device", "7", "error", 7),
    ("printout-device", "8", "out", 8),
    ("print-level", "2", "print_level", 2),
    ("start-print", "3", "start_print", 3),
    ("stop-print", "40", "stop_print", 40),
    ("iterations-between-printing", "5", "print_gap", 5),
    ("minimum-number-of-iterations", "4", "itmin", 4),
    ("maximum-number-of-iterations", "900", "itmax", 900),
    ("maximum-number-of-boundary-iterations", "80", "itmax_on_boundary", 80),
    ("maximum-number-of-inner-iterations", "9", "bitmax", 9),
    ("number-extra-n-vectors-used", "12", "extra_vectors", 12),
    ("relative-accuracy-required", "1.0D-6", "stop_relative", 1e-6),
    ("absolute-accuracy-required", "2.5-9", "stop_absolute", 2.5e-9),
    ("fraction-optimality-required", ".75", "fraction_opt", 0.75),
    ("maximum-time-limit", "60.0", "time_limit", 60.0),
    ("stop-as-soon-as-boundary-encountered", "YES", "steihaug_toint", True),
    ("space-critical", "", "space_critical", True),
    ("deallocate-error-fatal", ".TRUE.", "deallocate_error_fatal", True),
    ("output-line-prefix", "'Ls 1'", "prefix", "'Ls 1'"),
]
EXPECTED = {control: value for _, _, control, value in SETTINGS}
DEFAULTS = LSTR().initialize()


def block(*lines):
    return "\n".join(["BEGIN LSTR SPECIFICATION", *lines, "END LSTR SPECIFICATION", ""])


EVERY_KEYWORD = block(*(f"  {keyword}  {text}" for keyword, text, _, _ in SETTINGS))


@pytest.fixture
def solver():
    solver = LSTR()
    solver.initialize()
    return solver


@pytest.fixture
def read(solver, tmp_path):
    """The controls that a file with this content sets."""

    def read(content):
        path = tmp_path / "a.spc"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return solver.read_specfile({}, path)

    return read


def test_default_file_updates_the_options_in_place(solver, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "RUNLSTR.SPC").write_text(EVERY_KEYWORD)
    options = solver.initialize()
    assert solver.read_specfile(options) is options
    assert options == DEFAULTS | EXPECTED
    assert DEFAULTS.keys() - EXPECTED.keys() == {"f_indexing"}
    solver.import_control(options)


def test_galahads_template(read, data_folder):
    template = (data_folder / "specfiles/LSTR.template").read_text()
    assert read(block(template)) == {}
    shown = {"stop_relative": 1e-8, "steihaug_toint": True}
    assert read(block(template.replace("!", ""))) | {"f_indexing": False} == DEFAULTS | shown


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1e-8", 1e-8), ("10", 10.0), ("1.0D-8", 1e-8), ("1.d-8", 1e-8), ("1.0-8", 1e-8),
        (".5", 0.5), ("-1", -1.0), ("+2.5+2", 250.0), ("1E3", 1000.0), ("1.0e−3", 1e-3),
        ("3.!comment", 3.0), ("4 * 5", 4.0),
    ],
)  # fmt: skip
def test_reals_are_read_as_written(read, text, value):
    found = read(block(f"maximum-time-limit {text}"))["time_limit"]
    assert (found, type(found)) == (value, float)


@pytest.mark.parametrize(
    ("words", "value"),
    [("ON,T,TRUE,.TRUE.,YES,Y,,! no", True), ("OFF,F,FALSE,.FALSE.,NO,N", False)],
)
def test_logicals(read, words, value):
    for word in (words + "," + words.lower()).split(","):
        assert read(block(f"space-critical {word}"))["space_critical"] is value


@pytest.mark.parametrize(
    ("text", "prefix"),
    [
        ('"a ! b*" ! it\'s', '"a ! b*"'),
        ("'say \"x\" '", "'say \"x\" '"),
        ('""', '""'),
        ("“Δ:”", '"Δ:"'),
        ("Bare * comment", '"Bare"'),
    ],
)
def test_strings(read, text, prefix):
    assert read(block(f"output-line-prefix {text}")) == {"prefix": prefix}


def test_only_the_first_lstr_block_counts(read):
    text = (
        "Notes\nprint-level 9\n! BEGIN LSTR\nBEGIN RUNLSTR\nprint-level 8\nEND\n"
        "BEGIN LSTRX\nprint-level 7\nEND\n"
        "\tbegin\tlstr\nprint-level\t1\n* END\n\nPrint-Level\t2\t\n  end\nstop-print 6\n"
    )
    assert read(text + block("start-print 5")) == {"print_level": 2}


def test_the_block_may_run_to_the_end_of_the_file(read):
    assert read("BEGIN LSTR\nprint-level 1\x1a") == {"print_level": 1}


ENCODINGS = [
    *((b"", name) for name in ("utf-8", "cp1252", "mac-roman", "cp850", "utf-16-le", "utf-16-be")),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
]


@pytest.mark.parametrize(("mark", "encoding"), ENCODINGS)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(read, mark, encoding, newline):
    text = EVERY_KEYWORD.replace("\n", " ! déjà réglé\n").replace("\n", newline)
    assert read(mark + text.encode(encoding)) == EXPECTED


def test_a_guessed_letter_in_a_value_warns(read):
    with pytest.warns(UserWarning, match="line 2: the encoding is unknown.*UTF-8"):
        assert read(block("output-line-prefix 'é'").encode("cp1252")) == {"prefix": "'é'"}


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("print-levle 1", "unknown keyword 'print-levle'; did you mean 'print-level'"),
        ("print-level 1.5", "print-level needs an integer, got '1.5'"),
        ("print-level 1 000", "print-level needs an integer, got '1 000'"),
        ("print-level 1_0", "print-level needs an integer, got '1_0'"),
        ("print-level ! 1", "print-level needs an integer, got nothing"),
        ("maximum-time-limit 0,5", "maximum-time-limit needs a number"),
        ("maximum-time-limit nan", "maximum-time-limit needs a number"),
        ("maximum-time-limit 1e999", "maximum-time-limit needs a number"),
        ("maximum-time-limit 1e", "maximum-time-limit needs a number"),
        ("space-critical maybe", "space-critical needs yes or no, got 'maybe'"),
        ("output-line-prefix 'open", "output-line-prefix needs a string in matching quotes"),
        ("output-line-prefix 'a' b", "output-line-prefix needs a string in matching quotes"),
        pytest.param("maximum-time-limit " + "1" * 10**5 + "x", "maximum-time", id="long"),
    ],
)
def test_a_bad_line_is_skipped_and_named(read, line, cause):
    text = block("start-print 1", "! \f\u2028", line, "stop-print 2").replace("\n", "\r\n")
    with pytest.warns(UserWarning, match=re.escape(f"a.spc, line 4 is skipped: {cause}")) as caught:
        assert read(text) == {"start_print": 1, "stop_print": 2}
    assert [warning.filename for warning in caught] == [__file__]
    assert len(str(caught[0].message).partition("a.spc")[2]) < 200


@pytest.mark.parametrize(
    "content", ["", "print-level 1", "BEGIN GLTR\nprint-level 1", b"\0\xff" * 9]
)
def test_no_block(read, content):
    with pytest.warns(UserWarning, match="a.spc, no line starts with BEGIN LSTR"):
        assert read(content) == {}


def test_a_missing_file(solver, tmp_path):
    with pytest.raises(FileNotFoundError, match=r"absent\.spc"):
        solver.read_specfile({}, tmp_path / "absent.spc")


def test_the_path_is_not_the_first_argument(solver):
    with pytest.raises(TypeError, match="options must be a dict"):
        solver.read_specfile("RUNLSTR.SPC")


def test_size_limit(read):
    assert read(EVERY_KEYWORD.ljust(2**20)) == EXPECTED
    with pytest.raises(ValueError, match="over 1 MiB"):
        read(EVERY_KEYWORD.ljust(2**20 + 1))


def spelt(rng, kind):
    """A random value of this kind, and one way to write it."""
    if kind is bool:
        value = rng.random() < 0.5
        return value, rng.choice(["on", "T", ".True.", ""] if value else ["Off", "n", ".FALSE."])
    if kind is int:
        value = rng.randint(-9, 10**6)
        return value, format(value, rng.choice(["d", "+d", "08d"]))
    if kind is float:
        value = rng.uniform(-1, 1) * 10.0 ** rng.randint(-300, 300)
        return value, f"{value:.17e}".replace("e", rng.choice(["e", "E", "d", "D", ""]))
    quote = rng.choice("'\"")
    value = quote + "".join(rng.choices("aB !*:\t", k=rng.randint(0, 9))) + quote
    return value, value


@pytest.mark.parametrize("seed", range(40))
def test_whatever_is_written_is_read_back(read, seed):
    rng, expected = random.Random(seed), {}

    def line(keyword, value=""):
        blanks = ["".join(rng.choices(" \t", k=rng.randint(least, 4))) for least in (0, 1, 0)]
        keyword = "".join(rng.choice([letter.upper(), letter.lower()]) for letter in keyword)
        comment = rng.choice(["", "", "! end", "* l'été", '!"'])
        return blanks[0] + keyword + blanks[1] + value + blanks[2] + comment

    lines = ["A title", "BEGIN GLTR", "print-level 99", "END", line("begin lstr")]
    for keyword, _, control, example in rng.choices(SETTINGS, k=rng.randint(1, 40)):
        expected[control], text = spelt(rng, type(example))
        lines += [line(keyword, text), *[line("")] * rng.randint(0, 2)]
    lines += rng.choice([[], [line("end"), "print-level 98"]])
    mark, encoding = rng.choice(ENCODINGS)
    assert read(mark + rng.choice(["\n", "\r\n", "\r"]).join(lines).encode(encoding)) == expected


@pytest.mark.parametrize("seed", range(20))
def test_a_damaged_file_gives_only_usable_controls(read, solver, seed):
    rng = random.Random(seed)
    for _ in range(10):
        mark, encoding = rng.choice(ENCODINGS)
        data = bytearray(mark + EVERY_KEYWORD.encode(encoding))
        for _ in range(rng.randint(1, 12)):
            start = rng.randrange(len(data))
            data[start : start + rng.randint(0, 3)] = rng.randbytes(rng.randint(0, 3))
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            options = read(bytes(data))
        assert all(type(value) is type(DEFAULTS[key]) for key, value in options.items())
        solver.import_control(options)
