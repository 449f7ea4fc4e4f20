"""Values of the parameters and a history from which a chain can start."""

from collections.abc import Iterator
from typing import NoReturn

import numpy as np

from epinfer.errors import InputError
from epinfer.model.terms import is_scalar
from epinfer.studies.cases.history import History, Stranded, find_history, seen_history
from epinfer.studies.cases.model import CaseModel

BATCH = 40


def starts(
    model: CaseModel, rng: np.random.Generator, checked: bool = False
) -> Iterator[tuple[dict[str, float], History]]:
    """Different valid starts, for as long as the caller wants more. Running out is an error.

    If the data have been `checked` by an earlier call, and show every time, no history is searched for.
    """
    attempts = int(np.clip(20_000 // (model.roster.known + 1), 12, 200)) if model.parameters.free else 1
    stranded, tried, fault = None, 0, None
    seen = seen_history(model) if checked else None
    for _ in range(attempts):
        guesses = [model.parameters.guess(rng) for _ in range(BATCH)]
        if not (valid := [values for values in guesses if not model.fault(values)]):
            fault = model.fault(guesses[0])
            continue
        # The likeliest guess first. After a failure any guess, since the data may call for unusual periods.
        values = _likeliest(model, valid, rng) if tried % 2 == 0 else valid[0]
        found, tried = seen or find_history(model, values, rng), tried + 1
        if isinstance(found, History):
            yield values, found
        elif stranded is None or len(found.kinds) < len(stranded.kinds):
            stranded = found
    if stranded is not None:
        _refuse_stranded(model, stranded)
    if not tried:
        raise InputError(f"{fault}, but no value that the priors allow makes it so. Change the formula or the priors.")
    raise InputError(
        f"{model.file.name}: found no values of the parameters under which the data can happen. Check that the rate "
        "is finite and not negative for every pair, and that the priors allow the periods that the data need."
    )


def _likeliest(model: CaseModel, guesses: list[dict[str, float]], rng: np.random.Generator) -> dict[str, float]:
    """The guess that is least surprising under the priors, and whose periods suit the length of the outbreak."""
    surprise = np.zeros(len(guesses))
    for name, law in model.parameters.free.items():
        low, high = law.support
        prior = [law.unconstrain(value) for value in law.draw(rng, 50) if low < value < high]
        if len(set(prior)) > 1:
            points = np.array([law.unconstrain(guess[name]) for guess in guesses])
            surprise += ((points - np.mean(prior)) / np.std(prior)) ** 2 / 2
    times = model.roster.horizon[model.roster.first_case : model.roster.known]
    if len(times) > 1 and np.ptp(times) > 0 and model.latent.parameters | model.period.parameters:
        generation = np.ptp(times) / (2 * np.log(len(times))) * rng.lognormal(0, 0.7)
        lengths = np.array([sum(np.median(law.draw(rng, 9)) for law in model.laws(guess)) for guess in guesses])
        surprise += 2 * np.log(np.clip(lengths / generation, 1e-300, 1e300)) ** 2
    return guesses[int(np.argmin(surprise))]


def _refuse_stranded(model: CaseModel, stranded: Stranded) -> NoReturn:
    lines = model.lines
    row = int(model.population.first_row[stranded.kinds[0]])
    others = f", or {len(stranded.kinds) - 1} more after it" if len(stranded.kinds) > 1 else ""
    reason = "no other case" if all(map(is_scalar, model.rate)) else "no other case with a rate above 0 to it"
    outside = "the background rate" if model.has_background else "infection from outside with a `background` rate"
    doubts = "".join(f"\nThe cause may be this: {warning}" for warning in lines.table.warnings)
    raise InputError(
        f"nothing could have infected {lines.describe(row)}{others}: {reason} can have been infectious just before. "
        f"Check its times{' and index_case' * (lines.index_case is not None)}, allow longer periods, "
        f"or {'check' if model.has_background else 'allow'} {outside} in {model.file.name}.{doubts}"
    )
