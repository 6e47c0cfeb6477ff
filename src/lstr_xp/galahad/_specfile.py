"""The LSTR block of a GALAHAD specification file."""

import codecs
import os
import re
from collections.abc import Callable, Iterator
from math import isfinite
from typing import Any

from .._result import warn
from ._controls import kind_of, suggestion

LARGEST = 2**20  # bytes
LONGEST_QUOTE = 60  # characters of the file that a message repeats

KEYWORDS = {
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
_LOGICALS = {
    **dict.fromkeys(("", "on", "t", "true", ".true.", "yes", "y"), True),
    **dict.fromkeys(("off", "f", "false", ".false.", "no", "n"), False),
}
_QUOTES = {'"': '"', "'": "'", "“": "”", "‘": "’"}
_DASHES = str.maketrans(dict.fromkeys("‐‑‒–—−", "-"))  # what word processors make of "-"
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\x1a"))  # marks of joined files; DOS's last byte
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16's mark, with which it starts
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BEGIN = re.compile(r"begin\s+lstr(?![^\s!*])", re.IGNORECASE)
_STATEMENT = re.compile(r"([^\s!*]*)\s*(.*)", re.DOTALL)
_COMMENT = re.compile(r"[!*]")
_INTEGER = re.compile(r"[+-]?[0-9]{1,18}")
# Fortran writes the exponent after E or D, or after its sign alone.
_REAL = re.compile(r"([+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+))(?:(?:[ed]|(?=[+-]))([+-]?[0-9]+))?")


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The controls that the file sets. Whatever is skipped gives a warning."""
    name = os.fspath(path)
    with open(name, "rb") as file:
        data = file.read(LARGEST + 1)
    if len(data) > LARGEST:
        raise ValueError(f"{name} is over 1 MiB, which is too large for a specfile")
    values, complaints = parse(data)
    for complaint in complaints:
        warn(f"{name}, {complaint}", UserWarning)
    return values


def parse(data: bytes) -> tuple[dict[str, Any], list[str]]:
    """The controls that a file's bytes set, and what is wrong with it."""
    text, guessed = _decoded(data)
    lines = enumerate((line.strip() for line in re.split(r"\r\n?|\n", text)), 1)
    if not any(_BEGIN.match(line) for _, line in lines):
        return {}, ["no line starts with BEGIN LSTR, so no control is set"]
    values, complaints = {}, []
    for number, keyword, rest in _statements(lines):
        try:
            control, value = _setting(keyword, rest)
        except ValueError as error:
            complaints.append(f"line {number} is skipped: {error}")
            continue
        values[control] = value
        if guessed and isinstance(value, str) and not value.isascii():
            complaints.append(
                f"line {number}: the encoding is unknown, and {_cited(value)} is a guess; "
                "save the file as UTF-8"
            )
    return values, complaints


def _decoded(data: bytes) -> tuple[str, bool]:
    """The text, and whether its letters beyond ASCII are guessed."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and 4 * data.count(0) > len(data.rstrip(b"\0")):
        # With no mark, UTF-16 shows in the zero half of each ASCII character.
        even, odd = data[::2].count(0), data[1::2].count(0)
        if max(even, odd) > 2 * min(even, odd):
            encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        text, guessed = data.decode(encoding), False
    except UnicodeDecodeError:
        encoding = "cp1252" if encoding == "utf-8" else encoding
        text, guessed = data.removeprefix(codecs.BOM_UTF8).decode(encoding, "replace"), True
    return text.translate(_INVISIBLE), guessed


def _statements(lines: Iterator[tuple[int, str]]) -> Iterator[tuple[int, str, str]]:
    """(line number, keyword, the rest of the line), as far as END."""
    for number, line in lines:
        if line[:3].lower() == "end":
            return
        if (match := _STATEMENT.match(line)) and match[1]:
            yield number, match[1], match[2]


def _setting(keyword: str, rest: str) -> tuple[str, Any]:
    if not (control := KEYWORDS.get(known := _plain(keyword))):
        hint = suggestion(known[:LONGEST_QUOTE], KEYWORDS)
        raise ValueError(f"unknown keyword {_cited(keyword)}{hint}")
    convert, wanted = _VALUES[kind_of(control)]
    if (value := convert(rest)) is None:
        given = _uncommented(rest)
        raise ValueError(f"{known} needs {wanted}, got {_cited(given) if given else 'nothing'}")
    return control, value


def _logical(rest: str) -> bool | None:
    return _LOGICALS.get(_plain(rest))


def _integer(rest: str) -> int | None:
    return int(word) if _INTEGER.fullmatch(word := _plain(rest)) else None


def _real(rest: str) -> float | None:
    if not (match := _REAL.fullmatch(_plain(rest))):
        return None
    return number if isfinite(number := float(f"{match[1]}e{match[2] or 0}")) else None


def _string(rest: str) -> str | None:
    """The text in quotes, which is how `prefix` holds it."""
    if rest[:1] not in _QUOTES:
        return f'"{text}"' if (text := _uncommented(rest)) else None
    text, closed, after = rest[1:].partition(_QUOTES[rest[0]])
    quote = "'" if rest[0] == "'" else '"'
    return quote + text + quote if closed and not _uncommented(after) else None


_VALUES: dict[type, tuple[Callable[[str], Any], str]] = {
    bool: (_logical, "yes or no"),
    int: (_integer, "an integer"),
    float: (_real, "a number such as 0.5 or 1.0D-8"),
    str: (_string, "a string in matching quotes"),
}


def _uncommented(text: str) -> str:
    return _COMMENT.split(text, maxsplit=1)[0].strip()


def _plain(text: str) -> str:
    return _uncommented(text).lower().translate(_DASHES)


def _cited(text: str) -> str:
    return repr(text if len(text) <= LONGEST_QUOTE else text[:LONGEST_QUOTE] + "...")
