"""Whether the stages of a model make sense together."""

from collections.abc import Mapping

import numpy as np

from epinfer.arrays import Bools
from epinfer.errors import InputError, report
from epinfer.model.outbreak import Model
from epinfer.spec.distributions import INSTANT
from epinfer.spec.model_file import ModelFile


def reach(file: ModelFile, model: Model) -> tuple[Bools, Bools]:
    """By stage: whether anyone can be in it, and whether it can be entered.

    These go by what is written, so that a parameter fixed at 0 can switch a part of a model off.
    """
    progression = model.progression
    own = [file.stages.get(name, {}) for name in progression.names]
    initial = np.array([_is_written(keys, "initial_count") or _is_written(keys, "initial_share") for keys in own])
    infects = np.array([_is_written(keys, "infectiousness") for keys in own])
    entered = progression.leads_to[initial].any(axis=0)
    if model.has_index or "background" in file.model or (infects & (initial | entered)).any():
        entered = entered | progression.leads_to[0] | (np.arange(len(own)) == 0)
    occupied = entered | initial
    occupied[progression.susceptible] = True
    return occupied, entered


def _is_written(keys: Mapping[str, object], key: str) -> bool:
    return str(keys.get(key, "")).strip("0. ") != ""


def check_graph(file: ModelFile, model: Model) -> None:
    progression = model.progression
    names = progression.names
    if not progression.infectious:
        raise InputError(f"{file.name}, [stages]: no stage infects. Add infectiousness = 1 to those that do.")
    occupied, entered = reach(file, model)
    if not occupied[0]:
        raise InputError(
            f"{file.name}, [stages.{names[0]}]: nobody can ever be in this stage, as none of those in which "
            "individuals begin infects, or leads to one that does. Give one that does an `initial_` key, or add a "
            "`background` rate."
        )
    report(
        f"{file.name}, [stages.{name}]: nobody can ever be in this stage. An infection enters the first stage of the "
        f"file, `{names[0]}`, which does not lead to it. Name it in the `next` of another, or remove it."
        for at, name in enumerate(names)
        if not occupied[at] and name in file.stages
    )
    report(
        f"{file.name}, [seen.{name}]: nobody can ever enter this stage, as none leads to it, and to begin in it is "
        "not an entry. Name it in the `next` of another, or remove this section."
        for at, name in enumerate(names)
        if name in file.seen and not entered[at] and (occupied[at] or name not in file.stages)
    )
    for at in np.flatnonzero(progression.relapsing):
        circle = np.flatnonzero(progression.leads_to[at] & progression.leads_to[:, at])
        if all(progression.stages[other].period == INSTANT for other in circle):
            raise InputError(
                f"{file.place(f'stages.{names[at]}', 'period')}: this stage comes round again in no time at all. "
                "Give it a period above 0."
            )
