"""The exact posterior of the homogeneous Markov SIR model, by filtering over the number ever infected.

It shares no code with the package.
"""

import numpy as np
from scipy.stats import poisson


def filtered(removals, population, until, beta, gamma):
    """By grid point and number ever infected: the density of the removals, with a flat prior on the first infection.

    The rate from one infective to one susceptible is beta / population. `until` None means that the outbreak is over.
    """
    total = np.arange(population + 1)

    def rates(removed):
        infectious = np.maximum(total - removed, 0)
        return np.outer(beta, infectious * (population - total) / population), np.outer(gamma, infectious)

    def wait(mass, removed, duration):  # by uniformisation, so every term is positive
        infection, removal = rates(removed)
        fastest = (infection + removal).max()
        stay, rise, result = 1 - (infection + removal) / fastest, infection / fastest, 0.0
        for weight in poisson.pmf(np.arange(poisson.isf(1e-14, fastest * duration) + 1), fastest * duration):
            result = result + weight * mass
            mass = mass * stay + np.roll(mass * rise, 1, axis=1)
        return result

    infection, removal = rates(0)
    mass, arriving = np.zeros_like(infection), 1.0
    for count in total[1:]:  # the expected time spent at each count before the first removal
        mass[:, count] = arriving / (infection + removal)[:, count]
        arriving = mass[:, count] * infection[:, count]
    for removed, gap in enumerate(np.diff([*removals, removals[-1] if until is None else until])):
        mass = mass * rates(removed)[1]
        mass = wait(mass, removed + 1, gap) if gap else mass
    return mass * (total == len(removals)) if until is None else mass


def posterior(removals, population, until, beta_prior, gamma_prior, limits, points=40):
    """The mean and sd of beta, gamma and n_occult, by quadrature in the logarithms between `limits`."""
    beta, gamma = (grid.ravel() for grid in np.meshgrid(*(np.geomspace(*pair, points) for pair in limits)))
    mass = filtered(removals, population, until, beta, gamma)
    mass *= (beta_prior.pdf(beta) * beta * gamma_prior.pdf(gamma) * gamma)[:, None]
    mass /= mass.sum()
    values = {"beta": beta[:, None], "gamma": gamma[:, None], "n_occult": np.arange(population + 1) - len(removals)}
    means = {name: (mass * value).sum() for name, value in values.items()}
    return {name: (means[name], np.sqrt((mass * (value - means[name]) ** 2).sum())) for name, value in values.items()}
