"""Runs a target under atheris, which goes on changing those inputs that have reached new code."""

import gc
import os
import pkgutil
import random
import re
import sys
import time
import traceback
from functools import partial
from importlib import import_module
from types import FunctionType

import atheris

import trainrouterd
from tests.fuzz import kept

MAX_LENGTH = 16_000
HEADERS = 100  # bytes
SLOW_S = 0.05  # such an input is not kept, since a short run could spend all its time near it
WORDS = [
    *b"0 -1 1e308 1e999 nan NaN inf 0.0 null true [] {} [[]] 1979-05-27 1e-320".split(),
    *(b"9" * 30, b"9" * 5000, b'""', b'"\\u0000"', b'"\\ud800"'),
    *(each.encode() for each in ("²", "٣", "１２", "　", "“", "../", "\n", ",", ".", "=", '"')),
]
TOKEN = re.compile(rb'"[^"\n]*"|[-\w.]+')


def instrument_python():
    """Only functions, which takes half the time that whole modules would."""
    [package] = trainrouterd.__path__
    for module in pkgutil.walk_packages([package], "trainrouterd."):
        if not module.name.startswith("trainrouterd.cli."):
            import_module(module.name)
    functions = [each for each in gc.get_objects() if type(each) is FunctionType]
    gc.freeze()  # collecting among all those imports would take most of the time
    for function in functions:
        if function.__code__.co_filename.startswith(package + os.sep):
            atheris.instrument_func(function)


def _mutated(is_text, data, max_length, seed):
    """libFuzzer knows neither that a text is made of values, nor where a packet's headers are."""
    chance = random.Random(seed)
    if is_text and chance.random() < 0.5 and (tokens := list(TOKEN.finditer(data))):
        token = chance.choice(tokens)
        return (data[: token.start()] + chance.choice(WORDS) + data[token.end() :])[:max_length]
    if not is_text and len(data) > HEADERS and chance.random() < 0.7:
        return atheris.Mutate(data[:HEADERS], HEADERS) + data[HEADERS:]
    return atheris.Mutate(data, min(max_length, len(data) + 32))


def fuzz(name, target, count, seed, folder, core=None):
    """Report on the known inputs and `count` more, and end the process.

    It fails if any input did, or if all were refused. `core` is the sanitized fast path.
    """
    failures, slow, fed, taken = {}, set(), 0, 0

    def feed(data):
        nonlocal fed, taken
        fed += 1
        if core and fed == 1:  # a libFuzzer that is loaded any sooner does not find the mutator
            core.show_coverage()
        if core:
            core.tick()
        began = time.process_time()
        try:
            target.feed(data)
            taken += 1
        except target.allowed:
            pass
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            failures.setdefault(
                (place.filename, place.lineno), f"{traceback.format_exc()}{data[:2000]!r}"
            )
        if time.process_time() - began > SLOW_S:
            slow.add(data)
        if fed >= count:  # `Fuzz` never returns
            print(f"{name}: {fed} inputs, {fed - taken} refused", *failures.values(), sep="\n")
            sys.stdout.flush()
            if os.environ.get("FUZZ_KEEP"):
                found = {path.read_bytes() for path in corpus.iterdir()}
                kept.write(name, found - slow - set(target.seeds))
            os._exit(bool(failures) or not taken)

    known = [*target.seeds, *kept.read(name)]
    count = 1 + len(known) + max(count, 1)  # libFuzzer begins with an empty input
    (corpus := folder / "corpus").mkdir()
    for number, data in enumerate(known):
        (corpus / str(number)).write_bytes(data)
    options = {
        "seed": seed,
        "max_len": MAX_LENGTH,
        "keep_seed": 1,
        "mutate_depth": 2,  # more changes mostly fall on an input that is refused already
        "use_counters": 0,  # how often a block runs depends mostly on the inputs before
        "entropic": int(not core),  # with so many blocks, it takes longer than the inputs do
        "reload": 0,  # which it would do by the clock
        "timeout": 120,
        "rss_limit_mb": 0,
        "detect_leaks": 0,
        "print_funcs": 0,
        "artifact_prefix": f"{folder}/fault-",
    }
    arguments = [name, str(corpus), *(f"-{key}={value}" for key, value in options.items())]
    atheris.Setup(arguments, feed, custom_mutator=partial(_mutated, target.is_text))
    atheris.Fuzz()
