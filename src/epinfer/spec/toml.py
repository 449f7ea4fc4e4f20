"""TOML as Notepad saves it, or as it comes when pasted from a page."""

import re
import tomllib
from contextlib import suppress
from pathlib import Path
from typing import Any

from epinfer.errors import InputError
from epinfer.spec.text import MEGABYTE, decode, guess_note, read_bytes

MOST_BYTES = MEGABYTE
PLAIN = str.maketrans("\u00a0\u2009\u202f\u3000\u201c\u201d\u201e\u2018\u2019", '    """' + "''", "\u200b\ufeff")
FENCE = re.compile(r"^```\w*[ \t]*$", re.MULTILINE)
WINDOWS_PATH = re.compile(r'(?<==)[ \t]*"[^"\n]*\.(csv|tsv|txt|xls[xmb]?|ods)"', re.IGNORECASE)
DEEP_KEY = re.compile(r"^[^=#\n.,]*+(\.[^=#\n.,]*+){300}", re.MULTILINE)  # its cost grows as the square of its parts


def read_toml(path: Path) -> tuple[dict[str, Any], tuple[str, ...]]:
    """Its content, and notes of what was assumed."""
    try:
        raw = read_bytes(path, MOST_BYTES)
    except OSError as error:
        hint = "Check the path; `epinfer init cases` writes a model."
        with suppress(OSError):
            hint = (
                f"There is a {path.name}.txt, as Notepad names it. Rename it." if Path(f"{path}.txt").exists() else hint
            )
        raise InputError(f"{path}: {error.strerror}. {hint}") from None
    text, guess = decode(str(path), raw)
    notes = [f"{guess_note(str(path), raw, text, guess)} If that is wrong, save it as UTF-8."] if guess else []
    return parse_toml(str(path), text), tuple(notes)


def parse_toml(name: str, text: str) -> dict[str, Any]:
    """Only what is not valid as it stands is mended."""
    if DEEP_KEY.search(mended := _mended(text)):
        raise InputError(f"{name} has a key with hundreds of dots. Check that it is a model file.")
    with suppress(ValueError, RecursionError):
        return tomllib.loads(text)
    try:
        return tomllib.loads(mended)
    except (ValueError, RecursionError) as error:
        raise InputError(f'{name} is not valid TOML: {error}. Put text in quotes, as in rate = "beta / N".') from None


def _mended(text: str) -> str:
    plain = FENCE.sub("", re.sub(r"\r\n?", "\n", text).translate(PLAIN))
    return WINDOWS_PATH.sub(lambda path: path.group().replace("\\", "/"), plain)
