"""The commands. Each is a thin wrapper round the function of the same name in `api`."""

import os
import re
import sys
from pathlib import Path
from typing import Annotated

import typer

import epinfer
from epinfer.api import unused_name
from epinfer.reports.display import printable

BAD_INPUT, NOT_CONVERGED = 2, 3

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)

Model = Annotated[Path, typer.Argument(metavar="MODEL.toml", help="The model file.", show_default=False)]
EXAMPLES = "The kind of data, such as `cases`; or an example: `household-swabs`, `onsets`, `carriage`, `movements`."
OTHER_TABLES = "Repeat it as KEY=FILE for other tables, as in tests.pcr=swabs.csv."
Data = Annotated[
    list[Path] | None, typer.Option(metavar="FILE", help=f"A table to use in place of the model's own. {OTHER_TABLES}")
]
Until = Annotated[str | None, typer.Option(metavar="T", help="Hide all that happened after T, a number or a date.")]
Seed = Annotated[int | None, typer.Option(metavar="S", help="The same seed gives the same result.")]
Workers = Annotated[int | None, typer.Option(metavar="N", help="Threads; by default one for each core.")]
MaxTime = Annotated[float | None, typer.Option(metavar="SECONDS", help="Stop then, and keep the draws.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster, not on threads.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace what is already at --out.")]
Resume = Annotated[bool, typer.Option("--resume", help="Go on with a run that was killed or stopped.")]
Folder = Annotated[Path, typer.Argument(metavar="DIR", help="The folder of a run.", show_default=False)]
Method = Annotated[str, typer.Option(metavar="M", help="`epinfer check` lists those that suit a model.")]
MinEss = Annotated[int, typer.Option(metavar="N", help="The effective sample size to reach.")]
Chains = Annotated[int, typer.Option(metavar="N", help="How many Markov chains.")]
Share = Annotated[float | None, typer.Option(metavar="X", help="The share of infection times in a scan.")]
Particles = Annotated[int | None, typer.Option(metavar="N", help="For the SMC methods; by default 1,000.")]
Moves = Annotated[int | None, typer.Option(metavar="N", help="Sweeps a day, for approximate SMC.")]
Duplicates = Annotated[int | None, typer.Option(metavar="N", help="Copies to adjust, for approximate SMC.")]
Days = Annotated[int, typer.Option(metavar="N", help="How far ahead.")]
Simulations = Annotated[int, typer.Option(metavar="N", help="How many futures.")]
RemovalDelay = Annotated[
    str | None, typer.Option(metavar="DAYS", help="A number or a distribution; by default, like those seen.")
]
Quiet = Annotated[bool, typer.Option("--quiet", help="Show no progress.")]


def _version(asked: bool) -> None:
    if asked:
        print(f"epinfer {epinfer.__version__}")
        raise typer.Exit


@app.callback()
def _commands(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Bayesian inference for outbreaks that are only partly seen."""


@app.command()
def fit(
    model: Model,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder in which to store the run.")],
    data: Data = None,
    until: Until = None,
    method: Method = "auto",
    seed: Seed = None,
    min_ess: MinEss = 400,
    chains: Chains = 4,
    workers: Workers = None,
    max_time: MaxTime = None,
    share: Share = None,
    particles: Particles = None,
    moves: Moves = None,
    duplicates: Duplicates = None,
    tolerance: Annotated[float | None, typer.Option(metavar="X", help="How near summaries must come, for abc.")] = None,
    scheduler: Scheduler = None,
    evidence: Annotated[bool, typer.Option("--evidence", help="Also estimate the log marginal likelihood.")] = False,
    evidence_method: Annotated[str | None, typer.Option(metavar="M", help="auto, or power-posterior.")] = None,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
    resume: Resume = False,
) -> None:
    """Fit a model, print a summary, and store the run."""
    _show(
        epinfer.fit(
            model,
            _tables(data),
            out=out,
            until=until,
            method=method,
            seed=seed,
            min_ess=min_ess,
            chains=chains,
            workers=workers,
            max_time=max_time,
            share=share,
            particles=particles,
            moves=moves,
            duplicates=duplicates,
            tolerance=tolerance,
            scheduler=scheduler,
            evidence=evidence,
            evidence_method=evidence_method,
            overwrite=overwrite,
            quiet=quiet,
            resume=resume,
        )
    )


@app.command()
def update(
    folder: Folder,
    data: Annotated[
        list[Path] | None,
        typer.Option(metavar="FILE", help=f"By default, the run's own files are read again. {OTHER_TABLES}"),
    ] = None,
    until: Annotated[
        str | None, typer.Option(metavar="T", help="How far to go; by default, to the last event.")
    ] = None,
    workers: Workers = None,
    max_time: MaxTime = None,
    scheduler: Scheduler = None,
    quiet: Quiet = False,
    resume: Resume = False,
) -> None:
    """Continue a run with new or revised data."""
    _show(
        epinfer.update(
            folder,
            _tables(data),
            until=until,
            workers=workers,
            max_time=max_time,
            scheduler=scheduler,
            quiet=quiet,
            resume=resume,
        )
    )


@app.command()
def forecast(
    folder: Folder,
    days: Days,
    scenarios: Annotated[
        list[Path] | None, typer.Option("--scenario", metavar="FILE.toml", help="Measures to compare with taking none.")
    ] = None,
    more: Annotated[
        list[Path] | None, typer.Argument(metavar="[FILE.toml ...]", help="More after one --scenario.")
    ] = None,
    simulations: Simulations = 1000,
    removal_delay: RemovalDelay = None,
    seed: Seed = None,
    workers: Workers = None,
    quiet: Quiet = False,
) -> None:
    """Forecast a run, compare measures of control, and rebuild its report."""
    files = [*(scenarios or []), *(more or [])]
    print(
        epinfer.forecast(
            folder,
            days,
            files,
            simulations=simulations,
            removal_delay=removal_delay,
            seed=seed,
            workers=workers,
            quiet=quiet,
        )
    )
    print(printable(f"The forecast and its report are in {folder}"))


@app.command()
def backtest(
    model: Model,
    start: Annotated[str, typer.Option("--from", metavar="T", help="The first forecast's time, a number or a date.")],
    every: Annotated[int, typer.Option(metavar="DAYS", help="The time between forecasts.")],
    days: Days,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="By default, a new folder `backtest`.")] = None,
    data: Data = None,
    until: Until = None,
    simulations: Simulations = 1000,
    removal_delay: RemovalDelay = None,
    method: Method = "auto",
    seed: Seed = None,
    min_ess: MinEss = 400,
    chains: Chains = 4,
    workers: Workers = None,
    max_time: Annotated[float | None, typer.Option(metavar="SECONDS", help="For each fit.")] = None,
    share: Share = None,
    particles: Particles = None,
    moves: Moves = None,
    duplicates: Duplicates = None,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
    resume: Annotated[
        bool, typer.Option("--resume", help="Do the dates that --out lacks a converged fit for.")
    ] = False,
) -> None:
    """Replay an outbreak, forecast from each date with what was known then, and score the forecasts."""
    if out is None and not resume:
        out = unused_name("backtest")
    made = epinfer.backtest(
        model,
        _tables(data),
        start=start,
        every=every,
        days=days,
        out=out,
        until=until,
        simulations=simulations,
        removal_delay=removal_delay,
        method=method,
        seed=seed,
        min_ess=min_ess,
        chains=chains,
        workers=workers,
        max_time=max_time,
        share=share,
        particles=particles,
        moves=moves,
        duplicates=duplicates,
        scheduler=scheduler,
        overwrite=overwrite,
        quiet=quiet,
        resume=resume,
    )
    print(made)
    print(printable(f"Stored in {out}, with a page in {Path(out or '', 'backtest.html')}"))
    if not made.converged:
        raise typer.Exit(NOT_CONVERGED)


@app.command()
def report(folder: Folder, quiet: Quiet = False) -> None:
    """Build a run's report.html again."""
    print(printable(f"Wrote {epinfer.report(folder, quiet=quiet)}"))


@app.command()
def compare(
    folders: Annotated[
        list[Path], typer.Argument(metavar="DIR DIR ...", help="Runs on the same data.", show_default=False)
    ],
    method: Annotated[str, typer.Option(metavar="M", help="evidence, or for wards reversible-jump.")] = "evidence",
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="By default, a new folder `comparison`.")] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Say which model the data support, in a table and a plot."""
    out = out or unused_name("comparison")
    print(
        epinfer.compare(
            *folders, method=method, out=out, workers=workers, scheduler=scheduler, overwrite=overwrite, quiet=quiet
        )
    )
    print(printable(f"\nThe tables and a plot are in {out}"))


@app.command()
def match(
    reference: Annotated[Path, typer.Argument(metavar="REFERENCE.toml", help="A ward model.", show_default=False)],
    target: Annotated[Path, typer.Argument(metavar="TARGET.toml", help="A rival to it.", show_default=False)],
) -> None:
    """Print priors for one ward model's pressure that match another's."""
    print(printable("\n".join(f'{name} = "{prior}"' for name, prior in epinfer.match(reference, target).items())))


@app.command()
def simulate(
    model: Model,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The CSV file to write.")],
    settings: Annotated[
        list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="For each parameter.")
    ] = None,
    more: Annotated[list[str] | None, typer.Argument(metavar="[NAME=VALUE ...]", help="More after one --set.")] = None,
    data: Data = None,
    until: Until = None,
    seed: Seed = None,
    overwrite: Overwrite = False,
) -> None:
    """Simulate an outbreak from a model file."""
    values = _values([*(settings or []), *(more or [])])
    epinfer.simulate(model, _tables(data), values=values, out=out, until=until, seed=seed, overwrite=overwrite)
    print(printable(f"Written to {out}"))


@app.command()
def check(model: Model, data: Data = None, until: Until = None) -> None:
    """Say how a model and its data were understood, and fit nothing."""
    print(epinfer.check(model, _tables(data), until=until))


@app.command()
def init(
    study: Annotated[
        str,
        typer.Argument(
            metavar="STUDY",
            help=EXAMPLES,
            show_default=False,
        ),
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder to write in.")] = Path(),
) -> None:
    """Write a commented model file and sample data."""
    model = epinfer.init(study, out)
    print(printable(f"Wrote {model} and its data. Next:\n  epinfer check {model}\n  epinfer fit {model} --out run"))


@app.command()
def demo(
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="By default, a new folder epinfer-demo.")] = None,
) -> None:
    """Fit the Abakaliki smallpox outbreak, then follow a simulated one for a week, and forecast it."""
    if not all(result.converged for result in epinfer.demo(out).values()):
        raise typer.Exit(NOT_CONVERGED)


def _show(result: epinfer.Result) -> None:
    print(result)
    if not result.converged:
        raise typer.Exit(NOT_CONVERGED)


def _tables(paths: list[Path] | None) -> dict[str, Path] | None:
    """A path is that of the main table, unless it is no file and has the form KEY=FILE."""
    tables: dict[str, Path] = {}
    for path in paths or ():
        keyed = (
            None if os.path.lexists(path) else re.fullmatch(r"([a-z]+|(?:seen|tests|counts)\.[\w -]+)=(.+)", str(path))
        )
        tables |= {keyed[1]: Path(keyed[2])} if keyed else {"file": path}
    return tables or None


def _values(settings: list[str]) -> dict[str, float]:
    values = {}
    for setting in settings:
        name, _, text = (part.strip() for part in setting.partition("="))
        if name in values:
            raise epinfer.InputError(f"--set {name}: it is given twice. Keep one.")
        try:
            values[name] = float(text)
        except ValueError:
            raise epinfer.InputError(f"--set {setting}: write a name and a number, as in --set beta=0.5.") from None
    return values


def main() -> None:
    if reconfigure := getattr(sys.stdout, "reconfigure", None):
        reconfigure(errors="backslashreplace")  # an id that the terminal cannot show must not lose the summary
    try:
        app(prog_name="epinfer")
    except epinfer.InputError as error:
        print(printable(f"Error: {error}"), file=sys.stderr)
        sys.exit(BAD_INPUT)
