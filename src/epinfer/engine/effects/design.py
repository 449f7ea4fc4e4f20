"""From a model's effects and walks to their compiled form, and back from a chain's values to their names."""

from collections.abc import Mapping, Sequence

import numpy as np

from epinfer._jit import laws
from epinfer._jit.formulas import compile_formulas, padded
from epinfer.arrays import Floats, Ints
from epinfer.engine.effects.state import EffectLaws, Effects
from epinfer.model.channels import Rates, stretches_in
from epinfer.model.effects import Drawn, Effect, Walk
from epinfer.model.outbreak import Model
from epinfer.model.terms import separate
from epinfer.spec.expression import Expr, Feature, names, walk

FIRST_SPREAD = 0.3  # of the values at which a chain starts, as a share of their laws'


def in_order(model: Model) -> list[Walk | Effect]:
    """That of the laws."""
    return [*model.transmission.walks, *sorted(model.effects, key=lambda effect: effect.personal)]


def _starts(model: Model) -> Ints:
    sizes = [
        one.stretches - 1 if isinstance(one, Walk) else 0 if one.personal else len(one.levels)
        for one in in_order(model)
    ]
    return np.cumsum([0, *sizes], dtype=np.int64)


def _read(formulas: Sequence[Expr]) -> set[Expr]:
    return {node for formula in formulas for node in walk(formula) if isinstance(node, Feature)}


def effect_laws(model: Model, rates: Rates, features: Floats, group: Ints) -> EffectLaws:
    """`features` and `group` are by segment."""
    every, starts, walks = in_order(model), _starts(model), model.transmission.walks
    kernels = [*rates.pair.kernels, *rates.background.kernels]
    costly = names(*kernels, *rates.pair.doubts, *rates.background.doubts)
    in_kernels, in_pairs = _read(kernels), _read([separate(kernel)[0] for kernel in rates.pair.kernels])
    feature = [-1 if isinstance(one, Walk) else one.feature for one in every]
    of_targets = np.array([Feature("target", index) in in_kernels for index in feature], np.bool_)
    first_personal = len(every) - sum(effect.personal for effect in model.effects)
    level_of = np.full((first_personal, len(group) * (first_personal > len(walks))), -1)
    for law in range(len(walks), first_personal):
        level_of[law] = np.nan_to_num(starts[law] + features[feature[law]], nan=-1)

    members = np.nonzero(level_of >= 0)[1]
    level = level_of[level_of >= 0]
    order = np.lexsort((group[members], level))
    members, member_starts = members[order], np.searchsorted(level[order], np.arange(starts[-1] + 1))
    groups, levels = group.max() + 1, np.arange(starts[len(walks)], starts[-1])
    ends = np.append(group[members], groups)
    first, last = ends[member_starts[levels]], ends[member_starts[levels + 1] - 1]
    home = np.where((first == last) & (np.diff(member_starts)[levels] > 0), first, groups)
    arguments = [argument for one in every for argument in one.law.arguments]
    stretch = [stretches_in(model, one.starts, rates.edges) for one in walks]
    return EffectLaws(
        code=compile_formulas(arguments, model.unknowns) if every else 0,
        family=np.array([one.law.family for one in every], np.int64),
        walks=len(walks),
        first_personal=first_personal,
        starts=starts,
        law_of=np.repeat(np.arange(len(every)), np.diff(starts)),
        stretch=np.array(stretch, np.int64).reshape(len(walks), len(rates.edges) - 1),
        feature=np.array(feature, np.int64),
        in_kernel=np.array([not (isinstance(one, Walk) and costly.isdisjoint(one.names)) for one in every], np.bool_),
        in_pool=of_targets | np.array([Feature("source", index) in in_pairs for index in feature], np.bool_),
        of_targets=of_targets,
        changes_pool=bool(of_targets.any()),
        level_of=level_of,
        member_starts=member_starts,
        members=members,
        member_groups=group[members],
        group_starts=np.searchsorted(np.sort(home), np.arange(groups + 2)),
        levels=levels[np.argsort(home, kind="stable")],
    )


def allocate_effects(design: EffectLaws, values: Floats, persons: int) -> Effects:
    families = np.full((len(design.family), laws.LAW_SIZE), np.nan)
    families[:, laws.FAMILY] = design.family
    personal = np.zeros((persons, len(design.family) - design.first_personal))
    persons *= bool(personal.size)
    return Effects(
        laws=families,
        values=values,
        personal=personal,
        infected=np.zeros(persons, np.int64),
        infected_count=np.zeros(1, np.int64),
        events=np.zeros(len(values)),
        log_density=np.zeros(1),
        arguments=np.zeros((3 * len(families), padded(1))),
        draws=np.zeros(max(len(values) + 1, persons)),
        saved_laws=families.copy(),
        saved_values=values.copy(),
        saved_personal=personal.copy(),
        stretch_logs=np.zeros((2, design.starts[design.walks] + 1)),
    )


def first_values(model: Model, parameters: Mapping[str, float], rng: np.random.Generator) -> Floats:
    """Values near the middle of their laws, for a chain to start from."""
    parts = [np.zeros(0)]
    for one, count in zip(in_order(model), np.diff(_starts(model)), strict=True):
        law = one.law.at(parameters)
        draws = np.full(count + 15, np.nan) if law.fault else law.draw(rng, count + 15)
        if not law.whole:
            draws = draws.mean() + FIRST_SPREAD * (draws - draws.mean())
        parts.append(np.cumsum(draws[:count]) if isinstance(one, Walk) else draws[:count])
    return np.concatenate(parts)


def named_values(model: Model, values: Floats) -> dict[str, Drawn]:
    """The walks, and the effects that are not personal."""
    found, starts = {}, _starts(model)
    for one, first, stop in zip(in_order(model), starts[:-1], starts[1:], strict=True):
        if isinstance(one, Walk) or not one.personal:
            own = np.append(0.0, values[first:stop]) if isinstance(one, Walk) else values[first:stop]
            found[one.name] = Drawn(np.arange(len(own)), own)
    return found
