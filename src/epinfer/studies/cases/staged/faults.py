"""What to tell a user whose data no history explains."""

from collections.abc import Iterator
from itertools import permutations

import numpy as np

from epinfer.arrays import Ints
from epinfer.engine.histories.chain import NEVER, Chain
from epinfer.engine.histories.effort import first_repeats
from epinfer.engine.histories.state import JUMP, MALFORMED, SWAP, UNSEEN, UNSOURCED
from epinfer.errors import InputError, counted
from epinfer.observations.entries import LISTED, SOME
from epinfer.spec.expression import ONE, ZERO, simplify, substitute
from epinfer.spec.families import Family
from epinfer.studies.cases.keys import BESIDE, STAY
from epinfer.studies.cases.staged.model import StagedModel

MOST_NAMED, MOST_SHOWN = 3, 6  # individuals, and observations of each
STRAY, IMPOSSIBLE, SWEEPS = 1e-4, 1e-30, 100  # see `_causes`
BOUNDED = (Family.FIXED, Family.UNIFORM, Family.DISCRETE_UNIFORM)


def unexplained(staged: StagedModel, chain: Chain, faults: Ints | None) -> InputError:
    """`faults` is by kind, in the nearest that this chain's search came."""
    if faults is None:
        return InputError(
            f"{staged.file.name}, [priors]: no values of the parameters were found at which every probability lies "
            "between 0 and 1, every period has a valid law, and no rate is negative or infinite. Narrow the priors."
        )
    faults, first_row = _causes(chain, faults), staged.model.population.first_row
    kinds, lines = np.flatnonzero(faults), []
    remedies: list[str] = []
    for kind in kinds[:MOST_NAMED]:
        row, fault = int(first_row[kind]), int(faults[kind])
        lines.append(_fault(staged, row, fault))
        remedies += _for_a_source(staged, chain, row) if fault == UNSOURCED else _for_a_course(staged, row)
    if len(kinds) > MOST_NAMED:
        lines.append(f"The same holds for {counted(len(kinds) - MOST_NAMED, 'other')}.")
    remedies = list(dict.fromkeys(remedies)) or ["another `next` or `period` for a stage"]
    lines.append(f"Correct the data, or let the model allow them: {'; or '.join(remedies)}.")
    return InputError("\n".join(lines))


def _causes(chain: Chain, faults: Ints) -> Ints:
    """The search may have left a positive test unexplained only because an infection with no source cost it more. So
    let infections come from nowhere. Whoever is then still unexplained has data that contradict themselves."""
    repeats = first_repeats(chain.target.compiled)
    repeats[:, JUMP] *= faults > 0
    repeats[:, SWAP] = 0.0  # as in the search itself
    repeats[faults > 0] *= 10
    repeats[faults > 0, JUMP] = 20.0
    chain.slack = (STRAY, IMPOSSIBLE)
    if not np.isfinite(chain.put(chain.state.point.free, chain.histories)):
        return faults
    chain.follow(chain.state.plan, repeats)
    chain.advance(SWEEPS, NEVER)
    chain.slack = (STRAY, 0.0)
    chain.put(chain.state.point.free, chain.histories)
    own = np.where((chain.state.stages.work.faults == UNSEEN) & (faults > 0), UNSEEN, 0)
    return own if own.any() else np.where(faults == UNSEEN, UNSOURCED, faults)


def _fault(staged: StagedModel, row: int, fault: int) -> str:
    who = staged.roll.describe(row)
    if fault == MALFORMED:
        return f"no way was found to start the outbreak in the group of {who}."
    seen = ", ".join(_observations(staged, row)) or "nothing recorded"
    reason = _out_of_reach(staged, row) if fault == UNSOURCED else _disorder(staged, row)
    return f"no history explains {who}, with {seen}{': ' * bool(reason)}{reason}."


def _out_of_reach(staged: StagedModel, row: int) -> str:
    """Why nobody can have infected it, as far as the stays and the contacts show that."""
    model, population = staged.model, staged.model.population
    kind, (low, high) = population.kind_of[row], population.stays
    signs = [seen.latest[seen.row == row] for seen in staged.observations.entries]
    signs += [tests.time[(tests.row == row) & tests.result] for tests in staged.observations.tests]
    since, by = max(low[kind], model.start), np.concatenate([[high[kind], model.end], *signs]).min()
    if by <= since == low[kind]:
        return "its stay leaves no time in which to be infected first"
    beside = (low < by) & (high > since) & (population.group == population.group[kind])
    beside[kind] = False
    if len(population.segments.owner) and not beside.any():
        return "nobody else was present during its stay by then"
    rates = [rate for epochs in model.transmission.rates for rate in epochs]
    if staged.changes.contacts and all(simplify(substitute(rate, {"contact": ZERO})) == ZERO for rate in rates):
        dated = population.dated
        if not ((dated.target == kind) & beside[dated.source] & (dated.low < by) & (dated.high > since)).any():
            return "no contact leads to it by then"
        return "none of its contacts by then can have infected it"
    return "nobody can have infected it in time"


def _disorder(staged: StagedModel, row: int) -> str:
    """Two records that no course has in that order, or ''."""
    progression = staged.model.progression
    for one, other in permutations(staged.observations.entries if not progression.reinfects else (), 2):
        earlier, later = one.latest[one.row == row], other.earliest[other.row == row]
        if not (len(earlier) and len(later)) or progression.leads_to[one.stage, other.stage]:
            continue
        first, second = progression.names[other.stage], progression.names[one.stage]
        if not progression.leads_to[other.stage, one.stage]:
            return f"no course passes through both `{second}` and `{first}`"
        if earlier.min() < later.max():
            return f"`{first}` comes before `{second}`"
    return ""


def _observations(staged: StagedModel, row: int) -> list[str]:
    clock, names, found = staged.roll.clock, staged.model.progression.names, []
    for entries in staged.observations.entries:
        name, own = names[entries.stage], entries.row == row
        for earliest, latest in zip(entries.earliest[own], entries.latest[own], strict=True):
            when = (
                f"at {clock.show(earliest)}"
                if np.isfinite(earliest)
                else f"by {clock.show(latest - staged.resolution)}"
            )
            found.append(f"an entry into `{name}` {when}")
        if entries.knowledge[row] == SOME:
            found.append(f"an entry into `{name}`")
    for tests in staged.observations.tests:
        for time, result in zip(tests.time[tests.row == row], tests.result[tests.row == row], strict=True):
            when = f"at {clock.show(time - staged.resolution / 2)}" if time < staged.model.end else "at the end"
            found.append(f"a {'positive' if result else 'negative'} `{tests.name}` test {when}")
    return [*found[:MOST_SHOWN], *["and more"] * (len(found) > MOST_SHOWN)]


def _for_a_source(staged: StagedModel, chain: Chain, row: int) -> Iterator[str]:
    """The settings that may keep others from infecting this individual."""
    model, observations = staged.model, staged.observations
    needs = " with `observed_from` and `observed_until`" if model.has_index else ""
    if all(formula == ZERO for formula in model.transmission.background):
        yield f"for infection from outside, `background` in [model]{needs}"
    else:
        yield "a `background` in [model] that is never 0"
    changes = bool(len(model.transmission.edges) > 2 or model.transmission.calendar.values)
    if chain.target.compiled.depends_on_pair or changes or len(model.population.features):
        yield "a `rate` in [model] that is never 0"
    if staged.changes.tables.time_keys:
        keys = [f"`{key}`" for key in (*STAY, "removal", *BESIDE) if staged.file.data.get(key)]
        yield f"other times or more rows in {', '.join(keys)} of [data]"
    yield from _false_positives(staged, row)
    for tests in observations.tests:
        if ONE in tests.positive and not tests.result.all():
            yield f"for false negatives, `positive` below 1 in [tests.{tests.name}]"
    for entries in observations.entries:
        if entries.share == ONE:
            yield f"for cases that were missed, `share` below 1 in [seen.{model.progression.names[entries.stage]}]"
    yield from _earlier_start(staged)
    yield from _looser_periods(staged)


def _for_a_course(staged: StagedModel, row: int) -> Iterator[str]:
    """The settings that may set this individual's observations against each other, or against the start."""
    progression, observations = staged.model.progression, staged.observations
    if _disorder(staged, row):
        yield "stages in another order, by their `next`"
        return
    yield from _false_positives(staged, row)
    positives = sum(int(tests.result[tests.row == row].sum()) for tests in observations.tests)
    for tests in observations.tests:
        if ONE in tests.positive and not tests.result[tests.row == row].all():
            yield f"for false negatives, `positive` below 1 in [tests.{tests.name}]"
    for entries in observations.entries:
        if entries.share == ONE and entries.knowledge[row] == LISTED and row not in entries.row:
            yield f"for entries that were missed, `share` below 1 in [seen.{progression.names[entries.stage]}]"
    if positives > 1 and not progression.reinfects:
        yield 'for a second infection, next = "susceptible" in the last stage'
    yield from _earlier_start(staged)
    yield from _looser_periods(staged)


def _false_positives(staged: StagedModel, row: int) -> Iterator[str]:
    for tests in staged.observations.tests:
        if ZERO in tests.positive and tests.result[tests.row == row].any():
            yield f"for false positives, `otherwise` above 0 in [tests.{tests.name}]"


def _earlier_start(staged: StagedModel) -> Iterator[str]:
    if not staged.model.has_index:
        is_counted = any(stage.initial_count for stage in staged.model.progression.stages)
        setting = "a larger `initial_count`" if is_counted else "an `initial_share`"
        yield f"for those infected before `observed_from`, {setting} in their stage, or an earlier start"


def _looser_periods(staged: StagedModel) -> Iterator[str]:
    for stage in staged.model.progression.stages:
        if stage.period and (stage.period.family in BOUNDED or stage.period.shift != ZERO):
            yield f"a `period` that varies more in [stages.{stage.name}]"
