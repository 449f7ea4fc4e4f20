"""Which Latin code page a file is in, judged by whether its words are spelt in some language's letters."""

import re
from collections.abc import Collection
from itertools import pairwise
from typing import NamedTuple

WESTERN = "cp1252"
CENTRAL = {
    "Polish": "ąćęłńóśźż",
    "Czech": "áčďéěíňóřšťúůýž",
    "Slovak": "áäčďéíĺľňóôŕšťúýž",
    "Hungarian": "áéíóöőúüű",
    "Croatian": "čćđšž",
    "Romanian": "ăâîşţ",
}
# The letters beyond ASCII of the languages that each page serves. Of equal pages, the first is taken.
ALPHABETS = {
    WESTERN: {
        "French": "àâæçéèêëîïôœùûüÿ",
        "German": "äöüßé",
        "Spanish": "áéíñóúüºª",
        "Catalan": "àçéèíïóòúü",
        "Portuguese": "áàâãçéêíóôõúºª",
        "Italian": "àèéìòù",
        "Dutch": "áéèëïóöü",
        "Danish": "æøåé",
        "Swedish": "åäöéšž",
        "Estonian": "äöõüšž",
    },
    "cp1254": {"Turkish": "çğıöşüâîûİ"},
    "cp1250": CENTRAL,
    "iso8859_2": CENTRAL,
    "cp1257": {"Lithuanian": "ąčęėįšųūž", "Latvian": "āčēģīķļņšūž"},
}
# Icelandic has its own letters where Turkish and Croatian have theirs, so it needs a sign that they cannot give.
ICELANDIC, ICELANDIC_SIGN = "áðéíóúýþæö", re.compile("[áéíóú]", re.IGNORECASE)
PUNCTUATION = "\u00a0\u2018\u2019\u201c\u201d\u201e\u2013\u2014\u2026\u20ac\u00b0\u00b4\u00b7\u00b2\u00b5"
SIGN = re.compile(rb"[ck]?m\xb3$|[\xa1\xbf][A-Z][a-z]|\xa3[km]$")  # Western signs that would pass for Polish letters


class Guess(NamedTuple):
    page: str
    rival: str = ""  # the next likeliest that reads it otherwise
    doubtful: bool = False


class _Fit(NamedTuple):
    """The smaller, the better."""

    strange: int  # words that no language of the page could spell
    foreign: int  # words that its one best language could not


def latin_page(sample: bytes, pages: Collection[str]) -> Guess | None:
    """The one of `pages` that gives the fewest strange words. None if the text is in none of their languages."""
    words = set(re.findall(rb"[A-Za-z\x80-\xff]+", sample))
    words = {word for word in words if not word.isascii() and re.search(rb"[A-Za-z]", word) and not SIGN.match(word)}
    if 2 * len(re.findall(rb"[\x80-\xff]{5}", sample)) > len(words):
        return None
    readings = {page: [word.decode(page) for word in words] for page in ALPHABETS if page in pages}
    fits = {page: _fit(reading, page) for page, reading in readings.items()}
    ranked = sorted(fits, key=lambda page: (fits[page].strange, readings[page] != readings.get(WESTERN), fits[page]))
    if not ranked or 4 * fits[ranked[0]].strange >= len(words):
        return None
    best = ranked[0]
    if WESTERN in fits and best != WESTERN and fits[best].foreign >= fits[WESTERN].foreign:
        return Guess(WESTERN, best, doubtful=True)
    rivals = [page for page in ranked if readings[page] != readings[best] and fits[page].strange == fits[best].strange]
    if not rivals:
        return Guess(best)
    # French reads as Czech too, so Western is in doubt only if it takes more languages to explain.
    rival = min(rivals, key=fits.__getitem__)
    return Guess(best, rival, doubtful=fits[rival] < fits[best] or (best != WESTERN and fits[rival] == fits[best]))


def _fit(words: list[str], page: str) -> _Fit:
    alphabets = list(ALPHABETS[page].values())
    if page == WESTERN and any(map(ICELANDIC_SIGN.search, words)):
        alphabets.append(ICELANDIC)
    allowed = [{*letters, *letters.upper(), *PUNCTUATION} for letters in alphabets]
    accents = [{letter for letter in word if not letter.isascii()} for word in words if not _has_odd_capital(word)]
    spelt = [[used <= letters for letters in allowed] for used in accents]  # by word and language
    best = max(map(sum, zip(*spelt, strict=True)), default=0)
    return _Fit(strange=len(words) - sum(map(any, spelt)), foreign=len(words) - best)


def _has_odd_capital(word: str) -> bool:
    return any(before.islower() and letter.isupper() and not letter.isascii() for before, letter in pairwise(word))
