"""This checkout against an earlier commit: the ratio of effective draws per CPU second, in one run.

    python benchmarks/versus.py 540c1c8 pepper square-sinr path/to/model.toml --fit "--min-ess 4000"
    python benchmarks/versus.py 540c1c8 county-farms --fit "--until 31" --update "--until 32"

The commit is installed from its own lock file, in a folder beside the checkout that later runs reuse. The measure is
the least effective sample size in summary.csv, among the quantities that both report, over the CPU time of the whole
command. The two take turns for each seed, so that a change in the machine's speed falls on both. Each begins with an
empty cache, so a first, short fit of each work also shows the time to compile what earlier works did not need.
"""

import argparse
import csv
import math
import os
import shlex
import statistics
import subprocess
import sys
import tempfile
import venv
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from common import case, machine, peak_megabytes

ROOT = Path(__file__).resolve().parents[1]
NOT_CONVERGED = 3  # the exit status


class Cost(NamedTuple):
    cpu_seconds: float
    megabytes: float  # at the peak
    converged: bool


class Release(NamedTuple):
    python: Path
    source: Path
    scratch: Path  # for its cache and its runs

    def command(self, *arguments: object) -> Cost:
        environment = os.environ | {"PYTHONPATH": str(self.source), "EPINFER_CACHE": str(self.scratch / "cache")}
        line = [str(self.python), "-m", "epinfer", *map(str, arguments), "--quiet"]
        with subprocess.Popen(line, env=environment, stdout=subprocess.DEVNULL) as process:
            _, status, usage = os.wait4(process.pid, 0)
            process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode not in (0, NOT_CONVERGED):
            sys.exit(f"This failed with {self.source}: {shlex.join(line)}")
        return Cost(usage.ru_utime + usage.ru_stime, peak_megabytes(usage), process.returncode == 0)

    def fit(self, model: Path, *flags: object) -> Cost:
        return self.command("fit", model, "--out", self.scratch / "run", "--overwrite", *flags)

    def effective_sizes(self) -> dict[str, float]:
        """Of its latest run."""
        with (self.scratch / "run" / "summary.csv").open(encoding="utf-8-sig", newline="") as file:
            sizes = {row["name"]: float(row["ess"] or "nan") for row in csv.DictReader(file)}
        return {name: size for name, size in sizes.items() if math.isfinite(size)}


def git(*arguments: str) -> bytes:
    return subprocess.run(["git", "-C", str(ROOT), *arguments], check=True, stdout=subprocess.PIPE).stdout


def installed(commit: str, parent: Path) -> Path:
    """The folder that holds a commit's files, with its dependencies in `.venv`."""
    commit = git("rev-parse", "--short=12", "--verify", f"{commit}^{{commit}}").decode().strip()
    folder = parent / commit
    if not (stamp := folder / "installed").exists():
        print(f"Installing {commit} in {folder}", flush=True)
        folder.mkdir(parents=True, exist_ok=True)
        subprocess.run(["tar", "-x", "-C", str(folder)], input=git("archive", commit), check=True)
        venv.create(folder / ".venv", with_pip=True, symlinks=True)
        pip = [".venv/bin/python", "-m", "pip", "install", "--quiet", "--requirement", "requirements.lock"]
        subprocess.run(pip, cwd=folder, check=True)
        stamp.touch()
    return folder


def compare(releases: Sequence[Release], model: Path, seeds: int, fit: list[str], update: list[str] | None) -> None:
    """`releases` has the earlier one and then this checkout."""
    old, new = (release.fit(model, *fit, "--seed", 0, "--max-time", 0.01).cpu_seconds for release in releases)
    print(f"  first fit, stopped at once: {old:.1f} and {new:.1f} CPU s, so {new / old:.2f} as long", flush=True)
    ratios = []
    for seed in range(1, seeds + 1):
        costs = {}
        for release in releases if seed % 2 else reversed(releases):
            costs[release] = release.fit(model, *fit, "--seed", seed)
            if update is not None:
                costs[release] = release.command("update", release.scratch / "run", *update)
        sizes = [release.effective_sizes() for release in releases]
        shared = sizes[0].keys() & sizes[1].keys()
        least = [min(own[name] for name in shared) for own in sizes]
        old, new = (ess / costs[release].cpu_seconds for ess, release in zip(least, releases, strict=True))
        ratios.append(new / old)
        details = " and ".join(describe(ess, costs[release]) for ess, release in zip(least, releases, strict=True))
        print(f"  seed {seed}: {details}: {ratios[-1]:.2f}", flush=True)
    print(f"  ratio {statistics.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})", flush=True)


def describe(ess: float, cost: Cost) -> str:
    text = f"ESS {ess:,.0f} in {cost.cpu_seconds:,.1f} CPU s, {cost.megabytes:,.0f} MB"
    return text if cost.converged else f"{text}, NOT converged"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("commit")
    parser.add_argument("works", nargs="+", help="names of acceptance cases, or model files")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--fit", type=shlex.split, default=[], metavar="FLAGS", help="more flags for `fit`")
    parser.add_argument("--update", type=shlex.split, metavar="FLAGS", help="measure an update of the fit instead")
    parser.add_argument("--into", type=Path, default=ROOT.parent / "epinfer-releases", help="where to install")
    options = parser.parse_args()
    models = {work: Path(work) if work.endswith(".toml") else case(work) for work in options.works}
    folder = installed(options.commit, options.into.resolve())
    print(f"{options.commit} and then this checkout. A ratio above 1 favours the checkout. {machine()}")
    with tempfile.TemporaryDirectory() as scratch:
        releases = (
            Release(folder / ".venv/bin/python", folder / "src", Path(scratch, "earlier")),
            Release(Path(sys.executable), ROOT / "src", Path(scratch, "checkout")),
        )
        for work, model in models.items():
            print(work, flush=True)
            compare(releases, model, options.seeds, options.fit, options.update)


if __name__ == "__main__":
    main()
