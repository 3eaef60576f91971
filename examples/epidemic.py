"""Fit a simulator of an epidemic to measurements that stay at three sites.

pip install ".[examples]"
torchrun --standalone --nproc_per_node=3 examples/epidemic.py

A laboratory counts cases, a hospital its patients, and a registry deaths. One model with ten
parameters must explain all three. Each process reads its own site's data, and sends only losses.
"""

import argparse
import math
import os
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from torch_zodsgt import MinimizeResult, minimize

DAYS = 180
SITES = ["new cases", "patients in hospital", "deaths"]
# The lower and upper bound, whether they span orders of magnitude, and the true value.
PARAMETERS = {
    "infections a day": (0.05, 2.0, True, 0.45),
    "days of incubation": (1.0, 14.0, False, 4.5),
    "days of infectiousness": (1.0, 21.0, False, 6.0),
    "day of the lockdown": (30.0, 70.0, False, 55.0),
    "contacts in the lockdown": (0.05, 1.0, False, 0.25),
    "first cases": (1.0, 180.0, True, 20.0),
    "share that is tested": (0.01, 1.0, True, 0.3),
    "share in hospital": (0.003, 0.3, True, 0.04),
    "days in hospital": (2.0, 30.0, False, 11.0),
    "share of patients who die": (0.01, 0.6, True, 0.15),
}
LOW, HIGH, LOG, TRUTH = map(np.array, zip(*PARAMETERS.values(), strict=True))
BOUNDS = list(zip(LOW, HIGH, strict=True))


def simulate(parameters: np.ndarray) -> np.ndarray:
    """What each site would count on each day, in a population of five million."""
    rate, incubation, illness, lockdown, contacts, first, tested, admitted, stay, fatal = (
        parameters.tolist()
    )
    population = 5e6
    susceptible, exposed, infectious, patients = population - first, first, 0.0, 0.0
    counts = []
    for day in range(DAYS):
        meeting = contacts + (1 - contacts) / (1 + math.exp((day - lockdown) / 3))
        infected = susceptible * -math.expm1(-rate * meeting * infectious / population)
        onsets, recoveries, leaving = exposed / incubation, infectious / illness, patients / stay
        susceptible -= infected
        exposed += infected - onsets
        infectious += onsets - recoveries
        patients += admitted * recoveries - leaving
        counts += tested * onsets, patients, fatal * leaving
    return np.reshape(counts, (DAYS, len(SITES))).T


def measurements(site: int) -> np.ndarray:
    """Stands for reading a site's own file: the true course, with errors of 5%."""
    return simulate(TRUTH)[site] * np.random.default_rng(site).lognormal(0, 0.05, DAYS)


def misfit(simulated: np.ndarray, measured: np.ndarray) -> float:
    """The mean squared error on a log scale, so that small counts matter too."""
    return float(np.mean((np.log1p(simulated) - np.log1p(measured)) ** 2))


def draw(site: int, measured: np.ndarray, start: np.ndarray, fit: np.ndarray, file: Path) -> None:
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    axes.plot(measured, ".", color="gray", label="measured")
    axes.plot(simulate(start)[site], "--", label="start")
    axes.plot(simulate(fit)[site], label="fit")
    axes.set(xlabel="day", ylabel=SITES[site], ylim=(0, 1.3 * measured.max()))
    axes.legend()
    file.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(file)


def main(options: argparse.Namespace, rank: int, agents: int) -> MinimizeResult:
    # A process that is started alone holds all three sites.
    data = {site: measurements(site) for site in range(rank, len(SITES), agents)}

    def loss(parameters: np.ndarray) -> float:
        simulated = simulate(parameters)
        return float(np.mean([misfit(simulated[site], data[site]) for site in data]))

    start = np.where(LOG, np.sqrt(LOW * HIGH), (LOW + HIGH) / 2)
    result = minimize(loss, start, BOUNDS, log=LOG, evaluations=options.evaluations)

    for site, measured in data.items():
        draw(site, measured, start, result.x, options.output / f"site_{site}.png")
    if rank == 0:
        print(f"{'':26}{'fitted':>8}{'true':>8}")
        for name, fitted, true in zip(PARAMETERS, result.x, TRUTH, strict=True):
            print(f"{name:26}{fitted:8.3g}{true:8.3g}")
        print("The data fix the curves, but not each value: fewer tests of more cases look alike.")
        print(f"loss over all sites: {result.fun:.5f}\ndrawings: {options.output}")
    return result


def parse(arguments: list[str] | None = None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--evaluations", type=int, default=3000, help="simulations at each site")
    parser.add_argument("--output", type=Path, default=Path("runs/epidemic"))
    return parser.parse_args(arguments)


if __name__ == "__main__":
    agents = int(os.getenv("WORLD_SIZE", "1"))
    if agents not in (1, len(SITES)):
        raise SystemExit(f"There are {len(SITES)} sites: start that many processes, or one.")
    main(parse(), int(os.getenv("RANK", "0")), agents)
