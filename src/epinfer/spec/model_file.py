"""The model file: TOML, checked against the keys that its study accepts."""

import os
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError

from epinfer.errors import InputError, suggestion

ModelSource = str | os.PathLike[str] | Mapping[str, Any]


def _number_as_text(value: object) -> object:
    return repr(value) if type(value) in (int, float) else value


Written = Annotated[str, BeforeValidator(_number_as_text)]  # text, where a bare number will do too


class Section(BaseModel):
    """The keys of one table of the model file."""

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True)


class _Outline(Section):
    study: str
    data: dict[str, Any] = {}
    model: dict[str, Any] = {}
    priors: dict[str, Written] = {}
    derived: dict[str, Written] = {}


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

    def place(self, section: str, key: str) -> str:
        return f"{self.name}, [{section}] {key}"

    def keys(self, data: type[Keys], model: type[OtherKeys]) -> tuple[Keys, OtherKeys]:
        """[data] and [model], checked against the keys that a study accepts."""
        for section, keys, other, other_keys in (("data", data, "model", model), ("model", model, "data", data)):
            for key in getattr(self, section):
                if key in other_keys.model_fields and key not in keys.model_fields:
                    raise InputError(f"{self.place(section, key)}: this key belongs under [{other}]. Move it there.")
        return _validated(data, self.data, f"{self.name}, [data] "), _validated(
            model, self.model, f"{self.name}, [model] "
        )


def read_model_file(source: ModelSource) -> ModelFile:
    """Read a file, or take a mapping laid out like one. A mapping's paths start from the working folder."""
    if isinstance(source, Mapping):
        name, folder, content = "the model", Path(), dict(source)
    else:
        name, folder, content = os.fspath(source), Path(source).parent, _read_toml(Path(source))
    for section, keys in content.items():
        if isinstance(keys, Mapping):  # in a mapping, None stands for a key left out
            content[section] = {key: value for key, value in keys.items() if value is not None}
    return ModelFile(name, folder, **dict(_validated(_Outline, content, f"{name}, ")))


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        raw = path.read_bytes()
        return tomllib.loads(raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the path; `epinfer init cases` writes a model.") from None
    except UnicodeError:
        raise InputError(f"{path} is not UTF-8 text. Save it again as UTF-8.") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f'{path} is not valid TOML: {error}. Put text in quotes, as in rate = "beta / N".') from None


def _validated(keys: type[Keys], content: Mapping[str, Any], prefix: str) -> Keys:
    try:
        return keys.model_validate(content)
    except ValidationError as error:
        faults = {}
        for fault in sorted(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden"):
            key = ".".join(map(str, fault["loc"]))
            if fault["type"] == "extra_forbidden":
                faults[key] = f"unknown key. {suggestion(key, keys.model_fields)}"
            elif fault["type"] == "missing":
                faults[key] = "this key is needed. Add it."
            else:
                faults[key] = f"{fault['input']!r} cannot be used. {fault['msg']}."
        raise InputError("\n".join(f"{prefix}{key}: {text}" for key, text in faults.items())) from None
