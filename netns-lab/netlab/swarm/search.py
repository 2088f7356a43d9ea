"""Checks seed after seed on every core, and reports each failure."""

from collections import Counter
from collections.abc import Iterator
from itertools import count
from time import monotonic

import tomli_w

from netlab.scenario import load
from netlab.simulator import parallel
from netlab.swarm import generate, rules, shorten

RUNS = 20
MOST_SHORTENED = 3


def run(seed: int, runs: int | None, hours: float | None, no_shortening: bool) -> bool:
    """Whether all have passed."""
    seeds = list(_seeds_for(seed, hours) if hours else range(seed, seed + (runs or RUNS)))
    began, broken = monotonic(), Counter[str]()
    for each, breach in parallel.each(_check, seeds):
        if breach:
            broken[breach.rule] += 1
            print(f'Seed {each} breaks the rule "{breach.rule}": {breach.text}', flush=True)
            if not no_shortening and broken.total() <= MOST_SHORTENED:
                _print_shortened(each, breach)
    simulated_s = sum(map(generate.length_of, seeds))
    failures = ", ".join(f'{number} broke "{rule}"' for rule, number in broken.items())
    print(
        f"Seeds {seed} to {seeds[-1]}, {simulated_s / 3600:.2f} simulated hours in"
        f" {monotonic() - began:,.0f} s: {failures or 'all passed'}."
    )
    return not broken


def _seeds_for(first: int, hours: float) -> Iterator[int]:
    left_s = 3600 * hours
    for seed in count(first):
        yield seed
        if (left_s := left_s - generate.length_of(seed)) <= 0:
            return


def _check(seed: int) -> rules.Breach | None:
    return rules.check(generate.scenario_of(seed))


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
