"""Print the tables of docs/benchmarks-rewards.md, on Linux. Finished runs are kept.

python -m benchmarks.rewards letters --sentences train.tsv
python -m benchmarks.rewards sums
"""

import argparse
import hashlib
import json
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy

from benchmarks.cache import Cache, ours, peer
from benchmarks.wires.launch import launch

from . import methods

TASKS = {
    "letters": {
        "model": "distilbert/distilgpt2",
        "ranks": 1,
        "steps": {"population": 120, "two_point": 120, "serial": 6, "eggroll": 6, "grpo": 24},
    },
    "sums": {
        "model": "HuggingFaceTB/SmolLM2-135M-Instruct",
        "ranks": 2,
        "steps": {"population": 24, "grpo": 15},
    },
}
"""Each peer gets enough steps to run at least until the population's first evaluation."""
PEERS = {"eggroll": "eggroll-es", "grpo": "trl", "serial": "torch", "untrained": "torch"}
FILES = "benchmarks/rewards/methods.py", "benchmarks/rewards/tasks.py", "examples/short_sums.py"


def result(options: argparse.Namespace, method: str, steps: int, seed: int) -> dict[str, Any]:
    settings = {name: getattr(options, name) for name in ("task", "model", "ranks", "validates")}
    settings |= {"method": method, "steps": steps, "seed": seed}
    data = options.sentences.read_bytes() if options.task == "letters" else b""
    key = hashlib.sha256(json.dumps(settings).encode() + data).hexdigest()[:12]
    settings["sentences"] = options.sentences and str(options.sentences.resolve())
    return Cache(options.cache).get(
        peer(PEERS[method], *FILES) if method in PEERS else ours(*FILES),
        f"{options.task}-{method}-{seed}-{key}",
        lambda: launch(methods.run, options.ranks, settings),
    )


def report(runs: dict[str, list[dict[str, Any]]], start: dict[str, Any]) -> None:
    """Means over the seeds. Rewards between two evaluations are interpolated."""
    print(f"Untrained: {start['reward']:.3f}, of the parts {numpy.round(start['parts'], 3)}\n")
    equal_time = fmean(run["curve"][-1]["cpu"] for run in next(iter(runs.values())))
    columns = ["Method", "Steps", "Reward by seed", "Its parts", "By thirds", "CPU s", "Wall s"]
    columns += [f"At {equal_time:.0f} s", "Completions", "Members/s", "Peak MiB", "Bytes a step"]
    print("|", " | ".join(columns), "|\n" + "|---" * len(columns) + "|")
    for method, seeds in runs.items():
        curve = {
            name: numpy.mean([[point[name] for point in run["curve"]] for run in seeds], 0)
            for name in seeds[0]["curve"][0]
        }
        steps, cpu, rewards = curve["step"][-1], curve["cpu"][-1], curve["reward"]
        # The first third holds what is sent only once.
        sent = (curve["bytes"][-1] - curve["bytes"][0]) / max(steps - curve["step"][0], 1)
        cells = [
            method,
            f"{steps:.0f}",
            ", ".join(f"{run['curve'][-1]['reward']:.3f}" for run in seeds),
            " + ".join(f"{part:.2f}" for part in curve["parts"][-1]),
            ", ".join(f"{reward:.2f}" for reward in rewards),
            f"{cpu:.0f}",
            f"{curve['wall'][-1]:.0f}",
            f"{numpy.interp(equal_time, [0, *curve['cpu']], [start['reward'], *rewards]):.2f}",
            f"{curve['completions'][-1]:,.0f}",
            f"{seeds[0]['members'] * steps / cpu:.2f}" if seeds[0]["members"] else "",
            f"{fmean(run['memory'] for run in seeds):,.0f}",
            f"{sent:,.0f}",
        ]
        print("|", " | ".join(cells), "|")


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=TASKS)
    parser.add_argument("--sentences", type=Path, help="for letters: SST-2's training file")
    parser.add_argument("--methods", nargs="+", choices=TASKS["letters"]["steps"])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--steps", type=int, help="of every method, in place of its own number")
    parser.add_argument("--model")
    parser.add_argument("--ranks", type=int)
    parser.add_argument("--validates", action="store_true", help="score on validation prompts")
    parser.add_argument("--cache", type=Path, default=Path("build/rewards"))
    options = parser.parse_args(arguments)
    task = TASKS[options.task]
    if options.task == "letters" and options.sentences is None:
        parser.error("letters needs --sentences, a file of sentence<TAB>label lines")
    if unknown := set(options.methods or ()) - set(task["steps"]):
        parser.error(f"{options.task} has no {sorted(unknown)}: choose from {list(task['steps'])}")
    options.model, options.ranks = options.model or task["model"], options.ranks or task["ranks"]
    if options.ranks > 1 and {"serial", "eggroll"} & set(options.methods or task["steps"]):
        parser.error("serial and eggroll run in one process: leave them out of --methods")

    start, runs = result(options, "untrained", 0, 0), {}
    for seed in range(options.seeds):  # every method gets one seed before any gets a second
        for method in options.methods or task["steps"]:
            steps = options.steps or task["steps"][method]
            runs.setdefault(method, []).append(result(options, method, steps, seed))
    report(runs, start["curve"][0])


if __name__ == "__main__":
    main()
