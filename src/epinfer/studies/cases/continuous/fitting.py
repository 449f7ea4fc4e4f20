"""A fit in continuous time, by Markov chains or by maximum likelihood."""

import numpy as np

from epinfer.arrays import Floats
from epinfer.inference.estimate import Estimate, from_maximum, from_run
from epinfer.inference.maximum import maximise
from epinfer.inference.progress import Monitor
from epinfer.inference.runner import Settings, run_chains
from epinfer.studies.cases.continuous.chain import Chain, Recipe
from epinfer.studies.cases.continuous.design import compile_model
from epinfer.studies.cases.continuous.methods import METHODS
from epinfer.studies.cases.individuals import individuals
from epinfer.studies.cases.model import CaseModel


def prepared(model: CaseModel, method: str, share: float, monitor: Monitor) -> Recipe:
    recipe = Recipe(model, *compile_model(model), METHODS[method], share)
    message = "Compiling the sampler for this machine. This happens once, and may take a minute."
    monitor.show("loading the sampler", None)
    Chain(recipe, np.random.default_rng(0)).compile(lambda: monitor.say(message))
    return recipe


def started(recipe: Recipe, rng: np.random.Generator) -> Chain:
    chain = Chain(recipe, rng)
    chain.start()
    return chain


def sample(model: CaseModel, method: str, share: float, settings: Settings, monitor: Monitor) -> Estimate:
    recipe, sampled = prepared(model, method, share, monitor), [*model.parameters.free, "n_occult"]

    def report(draws: Floats) -> dict[str, Floats]:
        return model.parameters.quantities(dict(zip(sampled, np.moveaxis(draws, 2, 0), strict=True)))

    run = run_chains(lambda rng: started(recipe, rng), report, settings, monitor)
    estimate = from_run(run, settings.min_ess)
    tallies, sweeps = zip(*(chain.tally for chain in run.chains), strict=True)
    estimate.individuals = individuals(model, np.sum(tallies, axis=0), sum(sweeps))
    estimate.notes += _method_notes(recipe, method)
    return estimate


def _method_notes(recipe: Recipe, method: str) -> list[str]:
    """Say where a named method has nothing to work on."""
    structure, names = recipe.structure, list(recipe.model.parameters.free)
    if method == "collapsed":
        integrated = " and ".join(names[at] for at in (structure.conjugate_scale, structure.conjugate_rate) if at >= 0)
        nothing = "No rate has a Gamma prior that can be integrated out, so this ran as `centred`."
        return [f"Integrated out of the moves of the times: {integrated}." if integrated else nothing]
    if method.endswith("non-centred") and not structure.in_unseen_period.any():
        return ["No unseen period has a parameter to non-centre, so this ran as `centred`."]
    return []


def maximum_likelihood(model: CaseModel, settings: Settings, monitor: Monitor) -> Estimate:
    recipe = prepared(model, "centred", 0.0, monitor)
    monitor.show("maximising the likelihood", None)
    chains = [started(recipe, rng) for rng in np.random.default_rng(settings.seed).spawn(settings.chains)]
    chain, history = chains[0], chains[0].history

    def quantities(free: Floats) -> dict[str, float]:
        chain.put(free, history)
        sampled = {name: np.array(value) for name, value in (chain.values | {"n_occult": model.known_occults}).items()}
        return {name: float(value) for name, value in model.parameters.quantities(sampled).items()}

    starts = [other.state.point.free.copy() for other in chains]
    estimate = from_maximum(maximise(lambda free: chain.put(free, history), quantities, starts))
    chain.put(starts[0], history)
    chain.advance(1, np.zeros(1, np.bool_))  # no time is free to move, so one sweep tallies them as they are
    estimate.individuals = individuals(model, *chain.tally)
    return estimate
