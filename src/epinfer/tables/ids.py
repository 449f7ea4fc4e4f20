"""Ids that one table takes from another."""

import re
from collections.abc import Iterable

from epinfer.errors import suggestion
from epinfer.tables.spellings import folded

MOST_COMPARED = 5000  # ids, in the search for a similar one


def _spelling(name: str) -> str:
    return re.sub(r"^([0-9]+)[.,]0+$", r"\1", folded(name))


def match_ids(written: Iterable[str], ids: Iterable[str]) -> dict[str, str]:
    """The id that each name stands for, if any: itself, or the one that differs only in letter case or a final `.0`.

    Leading zeros are part of an id, so `7` is not `007`.
    """
    known, names = set(ids), set(written)
    alike: dict[str, list[str]] = {}
    for name in known if names - known else ():
        alike.setdefault(_spelling(name), []).append(name)
    loose = {name: found[0] for name in names - known if len(found := alike.get(_spelling(name), [])) == 1}
    return {name: name for name in names & known} | loose


def id_hint(name: str, ids: Iterable[str]) -> str:
    """What to say of a name that is no id."""
    return lost_zeros([name], known := list(ids)).strip() or suggestion(name, known[:MOST_COMPARED])


def lost_zeros(names: Iterable[str], ids: Iterable[str]) -> str:
    """A sentence, with a space before it, if one of these names is an id but for its leading zeros."""
    bare = {name.lstrip("0"): name for name in ids}
    for name in names:
        if name and (other := bare.get(name.lstrip("0"))):
            return f" Did you mean {other!r} for {name!r}? Leading zeros count, and a spreadsheet may drop them."
    return ""
