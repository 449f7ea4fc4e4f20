"""The many ways in which people write one name, a blank, or yes and no."""

import re
import unicodedata
from collections.abc import Collection, Iterator, Mapping

from epinfer.errors import listing

MISSING = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null"})
# These may be categories, so they are blanks only among numbers, times and answers.
PLACEHOLDERS = frozenset({"-", "--", "---", "\N{EN DASH}", "\N{EM DASH}", ".", "..", "?", "??", "n.a.", "n.a", "#na"})
PLACEHOLDERS |= {"none", "missing", "unknown", "unk", "nk", "n/k", "not known", "not available", "not applicable"}
PLACEHOLDERS |= {"not recorded", "not done", "not tested", "no data", "(blank)", "\\n"}

TRUTHS = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}
# These may mean other things, so they count only in a column that holds nothing else.
YES = ("1", "y", "t", "+", "pos", "positive", "+ve", "oui", "vrai", "ja", "wahr", "si", "sí", "verdadero", "sim")
NO = ("0", "n", "f", "neg", "negative", "-ve", "non", "faux", "nein", "nee", "falsch", "falso", "não")
ANSWERS = TRUTHS | dict.fromkeys((*YES, "1.0"), 1.0) | dict.fromkeys((*NO, "0.0"), 0.0)

INVISIBLE = "\N{ZERO WIDTH SPACE}\N{ZERO WIDTH NO-BREAK SPACE}\N{LEFT-TO-RIGHT MARK}\N{RIGHT-TO-LEFT MARK}"
# Full-width forms, as East Asian keyboards type them, and the printer's minus.
NARROW = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | {ord("\N{MINUS SIGN}"): ord("-")}
ACCENTS, PARTINGS = re.compile("[\u0300-\u036f]"), re.compile(r"[ _.]|(?<=\w)-(?=\w)")


def folded(text: str) -> str:
    """Text as it is compared: without regard to letter case, runs of spaces, or how an accent is stored."""
    plain = text if text.isascii() else unicodedata.normalize("NFC", text.translate(NARROW))
    return " ".join(plain.split()).casefold()


def loosely(name: str) -> str:
    """The name of a column without accents or what parts its words, so that `Cull Date` is `cull_date`."""
    plain = folded(name)
    return PARTINGS.sub("", plain if plain.isascii() else ACCENTS.sub("", unicodedata.normalize("NFD", plain)))


def blanks_with(words: Collection[str]) -> frozenset[str]:
    """The spellings of a blank, with those that a model adds. Its -99 may have been saved as -99.0."""
    zeros = [mark + "0" * count for mark in ".," for count in range(1, 7)]
    stated = {word.strip().casefold() for word in words}
    return MISSING | stated | {word + end for word in stated if word.lstrip("-").isdigit() for end in zeros}


def answer_words(cells: Collection[str]) -> dict[str, float]:
    """The value of each word for yes or no. `-` is one only in a column that has `+` too."""
    return ANSWERS | ({"-": 0.0} if "+" in cells else {})


def answers_among(cells: Collection[str]) -> dict[str, float]:
    """The same, if these cells hold nothing else but blanks."""
    words = answer_words(cells)
    return words if all(word in words or word in PLACEHOLDERS for word in map(folded, cells)) else {}


def doubts_about(categories: Mapping[str, float | str]) -> Iterator[str]:
    """Given the category of each cell, say which may be blanks, and which may be one category in two spellings."""
    words = {category: cell for cell, category in categories.items() if isinstance(category, str) and category}
    if blanks := [cell for word, cell in words.items() if word in PLACEHOLDERS and word != "none"]:
        yield f'{listing(blanks)} was read as a category. If it is a blank, set missing = ["{blanks[0]}"] under [data].'
    alike: dict[str, list[str]] = {}
    for word, cell in words.items():
        if not re.search("[0-9]", word):  # 1-11 is not 11-1
            alike.setdefault(loosely(word), []).append(cell)
    for cells in [cells for cells in alike.values() if len(cells) > 1][:3]:
        yield f"{listing(cells)} were read as different categories. If they are one, spell them alike."
