"""Default fits of `uk-households` and `carriage-real`, against plain samplers that redraw one history at a time.

The measure is the least effective sample size among the parameters, for each CPU second on one thread. epinfer's time
is that of a whole fit, with reading and warm-up. A plain sampler's is that of one long chain, of which a twentieth is
dropped. Neither has compilation in it. Each plain chain is checked against the case's expected means.
"""

import argparse
import statistics
import sys
import tomllib
from collections.abc import Callable, Sequence
from functools import partial

import plain_carriage
import plain_households
from common import SEEDS, case, efficiency, machine, timed

from epinfer.arrays import Floats
from epinfer.inference.diagnostics import diagnose

Sampler = Callable[[int, int], Floats]  # of the number of sweeps and a seed


def plain_efficiency(name: str, label: str, sample: Sampler, names: Sequence[str], sweeps: int, seeds: int) -> float:
    """It prints the median over the seeds, with their range, and returns the median."""
    expected = tomllib.loads(case(name).with_name("expected.toml").read_text())["posterior"]
    sample(1, 0)
    rates = []
    for seed in SEEDS[:seeds]:
        draws, cpu, _ = timed(partial(sample, sweeps, seed))
        columns = dict(zip(names, draws[sweeps // 20 :].T, strict=True))
        sizes = {quantity: diagnose(values[None]).ess for quantity, values in columns.items()}
        for quantity, values in columns.items():
            mean, sd = expected[quantity]
            if abs(values.mean() - mean) > sd * (0.05 + 4 / sizes[quantity] ** 0.5):
                sys.exit(f"{label}: the mean of {quantity} is {values.mean():.4g}, and should be {mean}.")
        rates.append(min(size for quantity, size in sizes.items() if quantity != "n_infections") / cpu)
    print(f"{label:58}{statistics.median(rates):9,.1f}   ({min(rates):,.1f} to {max(rates):,.1f})", flush=True)
    return statistics.median(rates)


def carriage(stretch: int, sweeps: int, seeds: int) -> float:
    label, data = f"carriage-real, plain, in stretches of {stretch} days", plain_carriage.read()
    sample = partial(plain_carriage.sample, data, stretch=stretch)
    return plain_efficiency("carriage-real", label, sample, plain_carriage.NAMES, sweeps, seeds)


def households(sweeps: int, seeds: int) -> float:
    sample = partial(plain_households.sample, plain_households.read())
    return plain_efficiency("uk-households", "uk-households, plain", sample, plain_households.NAMES, sweeps, seeds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sweeps", type=int, default=60_000, help="of each plain chain")
    parser.add_argument("--min-ess", type=int, default=2000, help="of each fit")
    parser.add_argument("--seeds", type=int, default=len(SEEDS), choices=range(1, len(SEEDS) + 1))
    parser.add_argument("--tune", action="store_true", help="only try lengths of stretch for the plain carriage")
    options = parser.parse_args()
    baselines: dict[str, Callable[[int, int], float]] = {
        "uk-households": households,
        "carriage-real": partial(carriage, plain_carriage.STRETCH),
    }
    models = {name: case(name) for name in baselines}
    print(f"Effective draws per CPU second: median and range over {options.seeds} seeds; {machine()}")
    if options.tune:
        for stretch in (3, 5, 7, 9, 12, 20):
            carriage(stretch, options.sweeps, options.seeds)
        return
    for name, baseline in baselines.items():
        plain = baseline(options.sweeps, options.seeds)
        ours = efficiency(models[name], None, f"{name}, epinfer", SEEDS[: options.seeds], min_ess=options.min_ess)
        print(f"{name}: epinfer gives {ours / plain:.1f} times the plain sampler; the target is 10")


if __name__ == "__main__":
    main()
