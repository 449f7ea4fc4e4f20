"""How accurate the SMC methods are, and whether `smc` reports an honest effective sample size.

python benchmarks/particles.py methods      against the reference posteriors of the thesis's two simulated outbreaks
python benchmarks/particles.py seeds CASE   the spread of means over 12 seeds
"""

import sys
import tomllib
from functools import partial

import numpy as np
from common import CASES, timed

import epinfer

PARTICLES = 500


def methods() -> None:
    """The particles as day 30 left them, before any final moves. Errors are in posterior standard deviations."""
    options = [{"method": "smc"}, *({"method": name, "moves": 2} for name in ("smc-uniform", "smc-hazard"))]
    for case in ("square-sir", "square-sinr"):
        reference = tomllib.loads((CASES / case / "expected.toml").read_text())["posterior"]
        for chosen in [*options, {"method": "smc-uniform", "moves": 2, "duplicates": 10}]:
            fit = partial(epinfer.fit, CASES / case / "model.toml", particles=PARTICLES, min_ess=1, seed=1, **chosen)  # type: ignore[arg-type]
            result, cpu, _ = timed(fit)
            assert result.history is not None
            last = result.history.groupby("name")["mean"].last()
            errors = ", ".join(f"{name} {(last[name] - mean) / sd:+.2f}" for name, (mean, sd) in reference.items())
            print(f"{case:12}{chosen!s:60}{cpu:5.0f} CPU s  {errors}", flush=True)


def seeds(case: str) -> None:
    """1 is honest. With 12 seeds, an honest ratio lies between 0.59 and 1.41 nineteen times in twenty."""
    fits = [
        epinfer.fit(CASES / case / "model.toml", method="smc", particles=PARTICLES, seed=seed).summary
        for seed in range(12)
    ]
    spread = np.std([fit["mean"] for fit in fits], axis=0, ddof=1)
    reported = np.sqrt(np.mean([fit["sd"] ** 2 / fit["ess"] for fit in fits], axis=0))
    ratios = ", ".join(f"{name} {ratio:.2f}" for name, ratio in zip(fits[0].index, spread / reported, strict=True))
    print(f"{case}: spread of means over sd / sqrt(ess): {ratios}", flush=True)


if __name__ == "__main__":
    if not CASES.exists():
        sys.exit(f"This benchmark needs the acceptance cases at {CASES}.")
    if sys.argv[1:2] == ["seeds"]:
        for name in sys.argv[2:]:
            seeds(name)
    else:
        methods()
