"""Files to text, in whatever encoding they were saved."""

import codecs
import re
from collections.abc import Collection
from pathlib import Path

from epinfer.errors import InputError
from epinfer.spec.alphabets import WESTERN, Guess, latin_page

MEGABYTE = 10**6
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
LATIN_PAGES = [WESTERN, "cp1250", "cp1254", "cp1257", "mac_roman", "cp850"]
CENTRAL_ISO = "iso8859_2"  # so like cp1250 that only its alphabets tell them apart
OTHER_PAGES = ["cp1251", "cp932", "gb18030", "cp949", "cp950", "cp1253", "cp1255", "cp1256", "cp874"]
STRAY_BYTES = {0xDC00 + byte: bytes([byte]).decode(WESTERN, "replace") for byte in range(128, 256)}
SAMPLE = 200_000  # bytes that an encoding is judged by


def read_bytes(path: Path, most: int) -> bytes:
    """Nothing much beyond `most` bytes is read, even from a pipe."""
    pieces: list[bytes] = []
    if (size := path.stat().st_size) <= most:
        with path.open("rb") as stream:
            while len(pieces) * MEGABYTE <= most and (piece := stream.read(MEGABYTE)):
                pieces.append(piece)
    if max(size, sum(map(len, pieces))) > most:
        raise InputError(f"{path} is larger than the {most // MEGABYTE} MB allowed. Check that it is the right file.")
    return b"".join(pieces)


def decode(
    name: str, raw: bytes, encoding: str | None = None, expected: Collection[str] = (), old_rules: bool = False
) -> tuple[str, Guess | None]:
    """The text, and the encoding that had to be guessed for it, if any.

    Unicode shows itself, so `encoding` is only for the rest. `expected` are words that the text may well hold.
    With `old_rules`, the alphabets of languages are not consulted.
    """
    guess = None
    if not (chosen := _unicode(raw) or encoding):
        if (mixed := _mostly_utf8(raw)) is not None:
            return mixed, Guess(f"UTF-8 with a few letters in {WESTERN}")
        guess = _code_page(raw, expected, old_rules)
        chosen = guess.page
    try:
        text = raw.decode(chosen)
    except LookupError:
        raise InputError(f'{name}: {chosen!r} is not an encoding. Set one such as encoding = "cp1252".') from None
    except ValueError:
        raise InputError(f"{name} is not valid {chosen} text. Save it again as UTF-8.") from None
    if (text := text.rstrip("\0\x1a")).count("\0") > 2 + len(text) / 1000:
        raise InputError(f"{name} is not text. Check that it is the right file, and save it again as UTF-8.")
    return text, guess


def _unicode(raw: bytes) -> str | None:
    if marked := next((encoding for mark, encoding in MARKS.items() if raw.startswith(mark)), None):
        return marked
    even, odd = raw[:2000:2].count(0), raw[1:2000:2].count(0)
    if abs(even - odd) > len(raw[:2000]) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8-sig" if raw.isascii() or _decodes(raw, "utf-8") else None


def _decodes(raw: bytes, encoding: str) -> bool:
    try:
        raw.decode(encoding)
    except UnicodeError:
        return False
    return True


def _mostly_utf8(raw: bytes) -> str | None:
    """For UTF-8 into which letters were pasted from a file in a code page. Those stand alone among plain ones."""
    text = raw.decode("utf-8-sig", "surrogateescape")
    whole = raw.startswith(codecs.BOM_UTF8) or re.search("[\x80-\ud7ff\ue000-\U0010ffff]", text)
    crowded = re.search("[\udc80-\udcff][^\0-\x7f]|[^\0-\x7f][\udc80-\udcff]", text)
    return text.translate(STRAY_BYTES) if whole and not crowded else None


def _code_page(raw: bytes, expected: Collection[str], old_rules: bool) -> Guess:
    """The page in which the expected words appear, or else that in which the text is most like a language."""
    sample = b"\n".join(line for line in raw.splitlines() if not line.isascii())[:SAMPLE]
    words = [word.casefold() for word in expected if not word.isascii()]
    hits = {
        page: sum(map(sample.decode(page, "replace").casefold().__contains__, words))
        for page in LATIN_PAGES + OTHER_PAGES
        if _decodes(raw, page)
    }
    pages = [page for page in hits if hits[page] == max(hits.values())]
    if not old_rules and (guess := latin_page(sample, pages if any(hits.values()) else [*pages, CENTRAL_ISO])):
        return guess
    accents_only = not re.search(rb"[\x80-\xff]{3}", sample)
    if len(pages) == 1 or (accents_only and WESTERN in pages):
        odd_letters = re.search(rb"[A-Za-z][\x80-\xff]+[A-Za-z]", sample)
        return Guess(pages[0], doubtful=len(pages) > 1 and bool(odd_letters) and not any(hits.values()))
    if 2 * sum(map(len, re.findall(rb"[\x80-\xff]{4,}", sample))) > len(re.findall(rb"[\x80-\xff]", sample)):
        pages = [page for page in pages if page in OTHER_PAGES] or pages  # whole words of another script
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=pages, preemptive_behaviour=False).best()
    page = best.encoding if best and best.encoding in pages else pages[0]
    return Guess(page, doubtful=page in LATIN_PAGES and not max(hits.values()))


def guess_note(name: str, raw: bytes, text: str, guess: Guess) -> str:
    """What to tell the user about an encoding that was guessed, with a word that shows whether it is right."""
    said = f"{name} is not UTF-8, and was read as {guess.page}"
    for word in re.findall(rb"\w{0,12}[\x80-\xff]+\w{0,12}", raw) if guess.rival else []:
        if (own := word.decode(guess.page)) != (other := word.decode(guess.rival, "replace")):
            return f"{said}, which gives {own[:30]!r}, where {guess.rival} gives {other[:30]!r}."
    example = re.search(r"\w{0,12}[^\0-\x7f]+\w{0,12}", text)
    return f"{said}, which gives {example.group()[:30]!r}." if example else f"{said}."
