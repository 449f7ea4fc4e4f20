"""The many ways in which people write one name, a blank, or yes and no."""

import re
import unicodedata
from collections.abc import Collection, Iterator, Mapping
from itertools import takewhile

from epinfer.errors import listing

MISSING = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null"})
# These may be categories, so they are blanks only among numbers, times and answers.
PLACEHOLDERS = frozenset({"-", "--", "---", "\N{EN DASH}", "\N{EM DASH}", ".", "..", "?", "??", "n.a.", "n.a", "#na"})
PLACEHOLDERS |= {"none", "missing", "unknown", "unk", "nk", "n/k", "not known", "not available", "not applicable"}
PLACEHOLDERS |= {"not recorded", "not done", "not tested", "no data", "(blank)", "\\n"}
PLACEHOLDERS |= {"inconnu", "inconnue", "unbekannt", "desconocido", "desconhecido", "ignorado", "sconosciuto"}
PLACEHOLDERS |= {"onbekend", "non fait", "non testé", "nicht getestet", "no realizado", "não realizado"}
PLACEHOLDERS |= {"non eseguito", "niet getest"}
# Of those, the ones that say that something is not known, rather than that it did not happen.
UNKNOWNS = frozenset({"?", "??", "missing", "unknown", "unk", "nk", "n/k", "not known", "not recorded", "inconnu"})
UNKNOWNS |= {"inconnue", "unbekannt", "desconocido", "desconhecido", "ignorado", "sconosciuto", "onbekend"}

TRUTHS = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}
# These may mean other things, so they count only in a column that holds nothing else. They have no accents. The
# languages are English, French, German, Spanish, Portuguese, Italian and Dutch.
YES = "1|1.0|y|t|+|+ve|pos|oui|vrai|ja|wahr|si|verdadero|sim|verdadeiro|vero|waar"
NO = "0|0.0|n|f|-ve|neg|non|faux|nein|falsch|falso|nao|nee|neen|onwaar"
# As laboratories write them. A word of NEGATIONS before a positive one makes it negative.
POSITIVE = (
    "positive|positif|positiv|positivo|positiva|positief"
    "|detected|detectable|detecte|detectee|decele|nachgewiesen|nachweisbar|detektiert|detectado|detectada|detectavel"
    "|se detecta|rilevato|rilevata|rilevabile|aangetoond|aantoonbaar|gedetecteerd"
    "|reactive|reactif|reaktiv|reactivo|reactiva|reagente|reativo|reattivo|reactief"
    "|present|presence|vorhanden|presente|presencia|presenca|aanwezig"
    "|growth|croissance|wachstum|crecimiento|crescimento|crescita|groei"
    "|isolated|isole|isolee|isoliert|aislado|isolado|isolato|geisoleerd"
)
NEGATIVE = (
    "negative|negatif|negativ|negativo|negativa|negatief|undetected|undetectable|indetectable|indetectavel|unreactive"
    "|absent|absente|absence|ausente|ausencia|assente|afwezig"
)
NEGATIONS = "not|non|no|none|pas|pas de|nicht|kein|sin|nao|sem|nessuna|niet|geen"
RESULTS = dict.fromkeys(POSITIVE.split("|"), 1.0) | dict.fromkeys(NEGATIVE.split("|"), 0.0)
RESULTS |= {
    f"{negation}{space}{word}": 0.0
    for negation in NEGATIONS.split("|")
    for space in ("", " ")
    for word in POSITIVE.split("|")
}
ANSWERS = TRUTHS | dict.fromkeys(YES.split("|"), 1.0) | dict.fromkeys(NO.split("|"), 0.0) | RESULTS
# Initials of yes or positive. Each counts only in a column whose one other answer is the initial of its opposite.
INITIALS = {"o": "n", "j": "n", "s": "n", "p": "n", "v": "f", "w": "f"}
MOST_ANSWERS = 100  # different cells in a column of answers

INVISIBLE = "\N{ZERO WIDTH SPACE}\N{ZERO WIDTH NO-BREAK SPACE}\N{LEFT-TO-RIGHT MARK}\N{RIGHT-TO-LEFT MARK}"
# Full-width forms, as East Asian keyboards type them, and the printer's minus.
NARROW = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | {ord("\N{MINUS SIGN}"): ord("-")}
ACCENTS, PARTINGS = re.compile("[\u0300-\u036f]"), re.compile(r"[ _.]|(?<=\w)-(?=\w)")


def folded(text: str) -> str:
    """Text as it is compared: without regard to letter case, runs of spaces, or how an accent is stored."""
    plain = text if text.isascii() else unicodedata.normalize("NFC", text.translate(NARROW))
    return " ".join(plain.split()).casefold()


def unaccented(text: str) -> str:
    return text if text.isascii() else ACCENTS.sub("", unicodedata.normalize("NFD", text))


def loosely(name: str) -> str:
    """The name of a column without accents or what parts its words, so that `Cull Date` is `cull_date`."""
    return PARTINGS.sub("", unaccented(folded(name)))


def blanks_with(words: Collection[str]) -> frozenset[str]:
    """The spellings of a blank, with those that a model adds. Its -99 may have been saved as -99.0."""
    zeros = [mark + "0" * count for mark in ".," for count in range(1, 7)]
    stated = {word.strip().casefold() for word in words}
    return MISSING | stated | {word + end for word in stated if word.lstrip("-").isdigit() for end in zeros}


def answer_words(cells: Collection[str]) -> dict[str, float]:
    """The value of each of these cells, once `folded`, that is a word for yes or no. `-` is one only beside `+`."""
    words = set(map(folded, cells))
    values = {word: value for word in words if (value := ANSWERS.get(_as_answer(word))) is not None}
    values = values or _results_after_a_name(words - PLACEHOLDERS - MISSING)
    if "+" in words:
        values["-"] = 0.0
    for initial, opposite in INITIALS.items():
        if words - PLACEHOLDERS == {initial, opposite}:
            values[initial] = 1.0
    return values


def _results_after_a_name(words: set[str]) -> dict[str, float]:
    """For a pair such as `mrsa detected` and `mrsa not detected`. The name must be the same, and negate nothing."""
    if len(words) != 2:
        return {}
    pairs = zip(*(word.split() for word in words), strict=False)
    name = "".join(f"{part} " for part, _ in takewhile(lambda pair: pair[0] == pair[1], pairs))
    values = {word: RESULTS.get(_as_answer(word.removeprefix(name))) for word in words}
    if set(values.values()) != {0.0, 1.0} or set(name.split()) & set(NEGATIONS.split("|")):
        return {}
    return {word: value for word, value in values.items() if value is not None}


def _as_answer(word: str) -> str:
    """So that `Non-détecté` is `non detecte`, `neg.` is `neg`, and `positive (+)` is `positive`."""
    word = re.sub(r"^(pos\w*) ?\(\+\)$|^(neg\w*) ?\(-\)$", r"\1\2", unaccented(word))
    return re.sub(r"(?<=[a-z])[-_](?=[a-z])", " ", re.sub(r"(?<=[a-z]{3})\.$", "", word))


def answers_among(cells: Collection[str]) -> dict[str, float]:
    """The value of every word for yes or no, if these cells hold nothing else but blanks."""
    words = answer_words(cells) if len(cells) < MOST_ANSWERS else {}
    return ANSWERS | words if all(word in words or word in PLACEHOLDERS for word in map(folded, cells)) else {}


def answers_as_categories(cells: Collection[str]) -> dict[str, float]:
    """The same, unless that would make one category of words such as `detected` and `reactive`, which may differ."""
    answers = answers_among(cells)
    words = set(map(folded, cells)) & answers.keys()
    has_synonyms = len(words) > len({answers[word] for word in words})
    has_rarer_words = any(_as_answer(word) in RESULTS for word in words - {"positive", "negative"})
    return {} if has_synonyms and has_rarer_words else answers


def doubts_about(categories: Mapping[str, float | str]) -> Iterator[str]:
    """Given the category of each cell, say which may be blanks, and which may be one category in two spellings."""
    words = {category: cell for cell, category in categories.items() if isinstance(category, str) and category}
    if blanks := [cell for word, cell in words.items() if word in PLACEHOLDERS and word != "none"]:
        yield f'{listing(blanks)} was read as a category. If it is a blank, set missing = ["{blanks[0]}"] under [data].'
    alike: dict[str, list[str]] = {}
    for word, cell in words.items():
        if not re.search("[0-9]", word):  # 1-11 is not 11-1
            alike.setdefault(loosely(word), []).append(cell)
    for value in (0.0, 1.0):
        alike[str(value)] = [cell for word, cell in words.items() if RESULTS.get(_as_answer(word)) == value]
    for cells in [cells for cells in alike.values() if len(cells) > 1][:3]:
        yield f"{listing(cells)} were read as different categories. If they are one, spell them alike."
