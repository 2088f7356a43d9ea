"""Checks seed after seed on every core, and reports each failure."""

import gc
import multiprocessing
import os
import sys
from collections import Counter
from collections.abc import Iterator
from itertools import count
from time import monotonic

import tomli_w

from netlab.scenario import load
from netlab.swarm import generate, rules, shorten

RUNS = 20
MOST_SHORTENED = 3


def run(seed: int, runs: int | None, hours: float | None, no_shortening: bool) -> bool:
    """Whether all have passed."""
    seeds = _seeds_for(seed, hours) if hours else range(seed, seed + (runs or RUNS))
    began, simulated_s, done, broken = monotonic(), 0.0, 0, Counter[str]()
    cores = len(os.sched_getaffinity(0))
    with multiprocessing.get_context("fork").Pool(cores, gc.freeze) as pool:
        for each, seconds, breach in pool.imap(_check, seeds):
            simulated_s, done = simulated_s + seconds, done + 1
            if sys.stderr.isatty():
                print(f"seed {each}, {simulated_s / 3600:.1f} hours", end="\r", file=sys.stderr)
            if breach:
                broken[breach.rule] += 1
                print(f'Seed {each} breaks the rule "{breach.rule}": {breach.text}', flush=True)
                if not no_shortening and broken.total() <= MOST_SHORTENED:
                    _print_shortened(each, breach)
        pool.close()
        pool.join()
    failures = ", ".join(f'{number} broke "{rule}"' for rule, number in broken.items())
    print(
        f"{done:,} seeds from {seed}, {simulated_s / 3600:.2f} simulated hours in"
        f" {monotonic() - began:,.0f} s: {failures or 'all passed'}."
    )
    return not broken


def _seeds_for(first: int, hours: float) -> Iterator[int]:
    left_s = 3600 * hours
    for seed in count(first):
        yield seed
        if (left_s := left_s - generate.length_of(seed)) <= 0:
            return


def _check(seed: int) -> tuple[int, float, rules.Breach | None]:
    return seed, generate.length_of(seed), rules.check(generate.scenario_of(seed))


def _print_shortened(seed: int, breach: rules.Breach) -> None:
    scenario, breach = shorten.shortened(generate.scenario_of(seed), breach)
    remark = "".join(
        f"# {line}\n" for line in f"Seed {seed}, shortened: {breach.text}".splitlines()
    )
    print(f"\n{remark}{tomli_w.dumps(shorten.settings_of(scenario))}", flush=True)


def check_file(name: str) -> bool:
    breach = rules.check(load(name))
    print(f'It breaks the rule "{breach.rule}": {breach.text}' if breach else "It passes.")
    return not breach
