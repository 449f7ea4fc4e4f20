"""The model file: TOML, checked against the keys that its study accepts."""

import os
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, TypeVar, cast

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError

from epinfer.errors import InputError, choices
from epinfer.spec.toml import read_toml

ModelSource = str | os.PathLike[str] | Mapping[str, Any]
# The keys whose value is one of a few words.
KEYWORDS = {"data": ["date_order", "reversions"], "model": ["time"]}
# The sections that hold a table for each name, as in [stages.latent], with an example of a name.
NESTED = {"stages": "ill", "seen": "ill", "tests": "pcr", "effects": "shedding", "counts": "cases"}
# The studies that have these sections, and these keys of [data], which the user of another study may well try.
OWNERS = dict.fromkeys(["seen", "tests", "spells", "dated_contacts"], '"cases"') | {"counts": '"counts"'}
OWNERS |= dict.fromkeys(["stages", "effects", "calendar"], '"cases" or "counts"')


def _number_as_text(value: object) -> object:
    return repr(value) if type(value) in (int, float) else value


def _as_whole(value: object) -> object:
    if isinstance(value, str) and re.fullmatch("[0-9]{1,18}", value.strip()):
        return int(value)
    return int(value) if isinstance(value, float) and value.is_integer() else value


Written = Annotated[str, BeforeValidator(_number_as_text)]  # text, where a bare number will do too
Whole = Annotated[int, BeforeValidator(_as_whole)]  # a whole number, also in quotes or as in 1e6


class Section(BaseModel):
    """The keys of one table of the model file."""

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True)


class _Outline(Section):
    study: str
    data: dict[str, Any] = {}
    model: dict[str, Any] = {}
    priors: dict[str, Written] = {}
    derived: dict[str, Written] = {}
    stages: dict[str, dict[str, Any]] = {}
    seen: dict[str, dict[str, Any]] = {}
    tests: dict[str, dict[str, Any]] = {}
    effects: dict[str, dict[str, Any]] = {}
    counts: dict[str, dict[str, Any]] = {}


Keys = TypeVar("Keys", bound=Section)
OtherKeys = TypeVar("OtherKeys", bound=Section)


@dataclass(frozen=True)
class ModelFile:
    name: str
    folder: Path
    study: str
    data: dict[str, Any]
    model: dict[str, Any]
    priors: dict[str, str]
    derived: dict[str, str]
    notes: tuple[str, ...] = ()  # what was assumed in reading it
    stages: dict[str, dict[str, Any]] = field(default_factory=dict)
    seen: dict[str, dict[str, Any]] = field(default_factory=dict)
    tests: dict[str, dict[str, Any]] = field(default_factory=dict)
    effects: dict[str, dict[str, Any]] = field(default_factory=dict)
    counts: dict[str, dict[str, Any]] = field(default_factory=dict)

    @property
    def nested(self) -> dict[str, dict[str, Any]]:
        """The content of each section such as [stages.latent], by its heading."""
        return {f"{section}.{name}": keys for section in NESTED for name, keys in getattr(self, section).items()}

    @property
    def formula_text(self) -> str:
        """All that may be a formula of the model, run together."""
        return " ".join(str(value) for keys in (self.model, *self.nested.values()) for value in keys.values())

    def table_place(self, key: str) -> str:
        """Where a table is named. Its key is one of [data], or the heading of a section with a `file`."""
        return self.place(key, "file") if key in self.nested else self.place("data", key)

    def place(self, section: str, key: str) -> str:
        return f"{self.name}, [{section}] {key}"

    def keys(self, data: type[Keys], model: type[OtherKeys]) -> tuple[Keys, OtherKeys]:
        """[data] and [model], checked against the keys that a study accepts."""
        problems, found = [], []
        for section, keys, other, other_keys in (("data", data, "model", model), ("model", model, "data", data)):
            content = getattr(self, section)
            strays = [key for key in content if key in other_keys.model_fields and key not in keys.model_fields]
            problems += [
                f"{self.place(section, key)}: this key belongs under [{other}]. Move it there." for key in strays
            ]
            foreign = [key for key in content if section == "data" and key in OWNERS and key not in keys.model_fields]
            problems += [
                f"{self.place(section, key)}: only study = {OWNERS[key]} has this key. Remove it, or change the study."
                for key in foreign
            ]
            try:
                own = {key: value for key, value in content.items() if key not in (*strays, *foreign)}
                found.append(validated(keys, own, self.place(section, "")))
            except InputError as error:
                problems.append(str(error))
        if problems:
            raise InputError("\n".join(problems))
        return cast(tuple[Keys, OtherKeys], tuple(found))


def read_model_file(source: ModelSource) -> ModelFile:
    """Read a file, or take a mapping laid out like one. A mapping's paths start from the working folder."""
    notes: tuple[str, ...] = ()
    if isinstance(source, Mapping):
        name, folder, content = "the model", Path(), dict(source)
    else:
        name, folder, (content, notes) = os.fspath(source), Path(source).parent, read_toml(Path(source))
    content = _tidied(content, ["study"])
    for section, keys in content.items():
        if isinstance(keys, Mapping):  # in a mapping, None stands for a key left out
            content[section] = _tidied(_stated(keys), KEYWORDS.get(section, []))
            if section in NESTED:
                content[section] = _named_sections(name, section, content[section])
    file = ModelFile(name, folder, **dict(validated(_Outline, content, f"{name}, ")), notes=notes)
    for heading in file.nested:
        if f'"{file.study}"' not in (owners := OWNERS[heading.partition(".")[0]]):
            fix = "Remove it, or change the study."
            raise InputError(f"{name}, [{heading}]: only study = {owners} has this section. {fix}")
    return file


def _stated(keys: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in keys.items() if value is not None}


def _named_sections(file_name: str, section: str, content: dict[str, Any]) -> dict[str, Any]:
    for name, keys in content.items():
        if not isinstance(keys, Mapping):
            raise InputError(
                f"{file_name}, [{section}] {name}: this key needs a section with a name. "
                f"Put it under a heading such as [{section}.{NESTED[section]}]."
            )
        if not re.fullmatch(r"\w[\w -]{0,63}(?<! )", str(name)):
            raise InputError(
                f"{file_name}, [{section}.{name}]: a name has up to 64 letters, digits, `_` and `-`. Rename it."
            )
    return {name: _stated(keys) for name, keys in content.items()}


def _tidied(content: dict[str, Any], keywords: list[str]) -> dict[str, Any]:
    """So that `Final Size` is `final-size`."""
    words = {key: unicodedata.normalize("NFKC", content[key]) for key in keywords if isinstance(content.get(key), str)}
    return content | {key: re.sub(r"[\s_]+", "-", word.strip().casefold()) for key, word in words.items()}


def validated_sections(file: ModelFile, section: str, keys: type[Keys], problems: list[str]) -> dict[str, Keys]:
    """Each [section.NAME] by its name. What is wrong with the others is added to `problems`."""
    found = {}
    for name, content in getattr(file, section).items():
        try:
            found[name] = validated(keys, content, file.place(f"{section}.{name}", ""))
        except InputError as error:
            problems.append(str(error))
    return found


def validated(keys: type[Keys], content: Mapping[str, Any], prefix: str) -> Keys:
    try:
        return keys.model_validate(content)
    except ValidationError as error:
        faults, written = {}, [known.alias or name for name, known in keys.model_fields.items()]
        for fault in sorted(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden"):
            key = ".".join(map(str, fault["loc"]))
            if fault["type"] == "extra_forbidden":
                faults[key] = f"unknown key. {choices(key, written)}"
            elif fault["type"] == "missing":
                faults[key] = "this key is needed. Add it."
            else:
                faults[key] = f"{fault['input']!r} cannot be used. {fault['msg']}."
        raise InputError("\n".join(f"{prefix}{key}: {text}" for key, text in faults.items())) from None
