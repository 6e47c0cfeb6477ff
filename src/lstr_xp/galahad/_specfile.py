"""The reader of specfiles, the text files from which a GALAHAD program takes its controls.

A file may hold blocks for several of GALAHAD's packages. Only the first block for LSTR is read::

    BEGIN LSTR
      maximum-number-of-iterations  500
      relative-accuracy-required    1.0D-10  ! A comment starts with "!" or "*".
    END

Each statement is a line with a keyword and a value in Fortran's notation. People edit these files
by hand, so the reader accepts several encodings, and skips a bad statement with a warning.
"""

import codecs
import os
import re
from collections.abc import Callable, Iterator
from math import isfinite
from typing import Any, NamedTuple

from .._result import warn
from ._controls import control_type, spelling_hint

# A specfile has a few dozen lines, so a file beyond this size is taken for some other file.
MAX_SPECFILE_BYTES = 2**20
# A message repeats at most this many characters of the file, so that it stays readable.
MAX_CITED_CHARACTERS = 60

# In UTF-16, one of the two bytes of each ASCII character is zero. So about half of a specfile's
# bytes are zero, and they lie all at even or all at odd offsets. The next two margins allow for
# other characters and for stray zeros. Looser margins would take damaged UTF-8 for UTF-16.
# More than this share of the bytes must be zero.
UTF16_ZERO_SHARE = 0.25
# The zeros at offsets of one parity must outnumber the other zeros by more than this factor.
UTF16_ZERO_IMBALANCE = 2

# The control that each keyword sets.
CONTROL_OF_KEYWORD = {
    "error-printout-device": "error",
    "printout-device": "out",
    "print-level": "print_level",
    "start-print": "start_print",
    "stop-print": "stop_print",
    "iterations-between-printing": "print_gap",
    "minimum-number-of-iterations": "itmin",
    "maximum-number-of-iterations": "itmax",
    "maximum-number-of-boundary-iterations": "itmax_on_boundary",
    "maximum-number-of-inner-iterations": "bitmax",
    "number-extra-n-vectors-used": "extra_vectors",
    "relative-accuracy-required": "stop_relative",
    "absolute-accuracy-required": "stop_absolute",
    "fraction-optimality-required": "fraction_opt",
    "maximum-time-limit": "time_limit",
    "stop-as-soon-as-boundary-encountered": "steihaug_toint",
    "space-critical": "space_critical",
    "deallocate-error-fatal": "deallocate_error_fatal",
    "output-line-prefix": "prefix",
}
# A logical keyword without a value is true.
_LOGICALS = {
    **dict.fromkeys(("", "on", "t", "true", ".true.", "yes", "y"), True),
    **dict.fromkeys(("off", "f", "false", ".false.", "no", "n"), False),
}
_CLOSING_QUOTES = {'"': '"', "'": "'", "“": "”", "‘": "’"}
# Word processors replace "-" by these dashes, and this table changes them back.
_PLAIN_DASHES = str.maketrans(dict.fromkeys("‐‑‒–—−", "-"))
# This table deletes the zero-width marks that remain where files were joined, and the character
# with which DOS ends a file.
_DELETE_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\x1a"))
# UTF-32 comes first, because its little-endian mark starts with the mark of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)

_LINE_END = re.compile(r"\r\n?|\n")
# The name must end after "lstr", at a blank, a comment or the end of the line.
_BLOCK_START = re.compile(r"begin\s+lstr(?![^\s!*])", re.IGNORECASE)
# The groups are the keyword and the rest of the line.
_STATEMENT = re.compile(r"([^\s!*]*)\s*(.*)", re.DOTALL)
_COMMENT_START = re.compile(r"[!*]")
# Every integer of up to 18 digits fits in 64 bits.
_INTEGER = re.compile(r"[+-]?[0-9]{1,18}")
_REAL = re.compile(
    r"(?P<mantissa>[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+))"
    # Fortran writes an exponent after E or D, or with only its sign before it.
    r"(?:(?:[ed]|(?=[+-]))(?P<exponent>[+-]?[0-9]+))?"
)


class SpecfileStatement(NamedTuple):
    """A line of the block that is neither blank nor a comment."""

    line_number: int
    keyword: str
    # This is the rest of the line. It keeps any comment, because a string may hold "!" or "*".
    value_text: str


class ControlAssignment(NamedTuple):
    """The meaning of a valid statement."""

    control: str
    value: Any


class InvalidStatement(NamedTuple):
    """The reason why a statement is skipped."""

    reason: str


class ValueSyntax(NamedTuple):
    """The notation for the values of one type."""

    # This function gives the value that a text denotes, or None if the text denotes none.
    parse: Callable[[str], Any]
    # A warning names the notation in these words.
    description: str


def read_controls(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The controls that the file sets. Whatever is skipped gives a warning."""
    name = os.fspath(path)
    with open(name, "rb") as file:
        data = file.read(MAX_SPECFILE_BYTES + 1)
    if len(data) > MAX_SPECFILE_BYTES:
        raise ValueError(f"{name} is over 1 MiB, which is too large for a specfile")
    values, complaints = _parse_file(data)
    for complaint in complaints:
        warn(f"{name}, {complaint}", UserWarning)
    return values


def _parse_file(data: bytes) -> tuple[dict[str, Any], list[str]]:
    """The controls that a file's bytes set, and a complaint for each fault of the file."""
    text, is_guessed = _decode(data)
    lines = [line.strip() for line in _LINE_END.split(text)]
    block_starts = [index for index, line in enumerate(lines) if _BLOCK_START.match(line)]
    if not block_starts:
        return {}, ["no line starts with BEGIN LSTR, so no control is set"]
    values = {}
    complaints = []
    for statement in _statements(lines, first=block_starts[0] + 1):
        meaning = _interpret(statement)
        if isinstance(meaning, InvalidStatement):
            complaints.append(f"line {statement.line_number} is skipped: {meaning.reason}")
            continue
        control, value = meaning
        values[control] = value
        if is_guessed and isinstance(value, str) and not value.isascii():
            complaints.append(
                f"line {statement.line_number}: the encoding is unknown, and {_cited(value)} is a "
                "guess; save the file as UTF-8"
            )
    return values, complaints


# From bytes to text


def _decode(data: bytes) -> tuple[str, bool]:
    """The file's text, and whether its characters beyond ASCII are a guess."""
    encoding = _apparent_encoding(data)
    try:
        text = data.decode(encoding)
        is_guessed = False
    except UnicodeDecodeError:
        if encoding == "utf-8":
            encoding = "cp1252"  # The file is in some legacy code page, and cannot say which.
        text = data.removeprefix(codecs.BOM_UTF8).decode(encoding, "replace")
        is_guessed = True
    return text.translate(_DELETE_INVISIBLE), is_guessed


def _apparent_encoding(data: bytes) -> str:
    """The encoding that a byte order mark or the pattern of zero bytes shows, or else UTF-8."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    even_zeros = data[::2].count(0)
    odd_zeros = data[1::2].count(0)
    unpadded_length = len(data.rstrip(b"\0"))
    if even_zeros + odd_zeros > UTF16_ZERO_SHARE * unpadded_length:
        if even_zeros > UTF16_ZERO_IMBALANCE * odd_zeros:
            return "utf-16-be"
        if odd_zeros > UTF16_ZERO_IMBALANCE * even_zeros:
            return "utf-16-le"
    return "utf-8"


# From lines to controls


def _statements(lines: list[str], first: int) -> Iterator[SpecfileStatement]:
    """The statements from `lines[first]` as far as END or the end of the file."""
    for line_number, line in enumerate(lines[first:], start=first + 1):
        if line[:3].lower() == "end":
            return
        match = _STATEMENT.match(line)
        if match and match[1]:
            yield SpecfileStatement(line_number, keyword=match[1], value_text=match[2])


def _interpret(statement: SpecfileStatement) -> ControlAssignment | InvalidStatement:
    keyword = _normalised(statement.keyword)
    if keyword not in CONTROL_OF_KEYWORD:
        hint = spelling_hint(keyword[:MAX_CITED_CHARACTERS], CONTROL_OF_KEYWORD)
        return InvalidStatement(f"unknown keyword {_cited(statement.keyword)}{hint}")
    control = CONTROL_OF_KEYWORD[keyword]
    syntax = _SYNTAX_OF_TYPE[control_type(control)]
    value = syntax.parse(statement.value_text)
    if value is None:
        given = _without_comment(statement.value_text)
        found = _cited(given) if given else "nothing"
        return InvalidStatement(f"{keyword} needs {syntax.description}, got {found}")
    return ControlAssignment(control, value)


def _parse_logical(text: str) -> bool | None:
    return _LOGICALS.get(_normalised(text))


def _parse_integer(text: str) -> int | None:
    word = _normalised(text)
    return int(word) if _INTEGER.fullmatch(word) else None


def _parse_real(text: str) -> float | None:
    match = _REAL.fullmatch(_normalised(text))
    if not match:
        return None
    parts = match.groupdict(default="0")
    number = float(f"{parts['mantissa']}e{parts['exponent']}")
    return number if isfinite(number) else None


def _parse_string(text: str) -> str | None:
    """The string inside ASCII quotes, which is the form that the control `prefix` has."""
    opening_quote = text[:1]
    if opening_quote not in _CLOSING_QUOTES:
        content = _without_comment(text)
        return f'"{content}"' if content else None
    content, closing_quote, remainder = text[1:].partition(_CLOSING_QUOTES[opening_quote])
    if not closing_quote or _without_comment(remainder):
        return None
    quote = "'" if opening_quote == "'" else '"'
    return quote + content + quote


_SYNTAX_OF_TYPE: dict[type, ValueSyntax] = {
    bool: ValueSyntax(_parse_logical, "yes or no"),
    int: ValueSyntax(_parse_integer, "an integer"),
    float: ValueSyntax(_parse_real, "a number such as 0.5 or 1.0D-8"),
    str: ValueSyntax(_parse_string, "a string in matching quotes"),
}


def _without_comment(text: str) -> str:
    return _COMMENT_START.split(text, maxsplit=1)[0].strip()


def _normalised(text: str) -> str:
    """The text without its comment, in lower case and with ASCII dashes."""
    return _without_comment(text).lower().translate(_PLAIN_DASHES)


def _cited(text: str) -> str:
    """Text from the file as a message shows it: in quotes, and shortened if it is long."""
    if len(text) > MAX_CITED_CHARACTERS:
        text = text[:MAX_CITED_CHARACTERS] + "..."
    return repr(text)
