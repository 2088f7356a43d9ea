"""Large files take time in proportion to their size, and a running daemon parses none itself."""

import json
import os
import signal
import tomllib
from concurrent.futures import ThreadPoolExecutor
from ipaddress import IPv4Network
from pathlib import Path

import pytest

from tests.position.lines import segment, sign, write
from trainrouterd.config import snapshots, worker
from trainrouterd.config.loader import load
from trainrouterd.errors import UserError
from trainrouterd.position.line import load_line

CAR = 'name = "a1"\nrole = "car"\nformation = { name = "a", car = 1 }\n'


def as_a_reload(read, *arguments):
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(read, *arguments).result()


def routes(count):
    return "".join(f'"11.{n // 256}.{n % 256}.0/24",\n' for n in range(count))


def test_finding_an_errors_line_parses_the_file_only_once_more(tmp_path, monkeypatch):
    parsed, loads = [], tomllib.loads
    monkeypatch.setattr(tomllib, "loads", lambda text: parsed.append(len(text)) or loads(text))
    text = f"{CAR}ritp.serves = [\n{routes(150)}]\nritp.routes = [\n{routes(1000)}]\nbad = 1\n"
    (path := tmp_path / "x.toml").write_text(text)
    with pytest.raises(UserError, match=":1158: bad: unknown key"):
        load(path)
    assert sum(parsed) <= 2 * len(text) + 1


@pytest.mark.parametrize(
    "value",
    [
        '"""\n[a\\"""\n# """"',
        "'''\n]\\\n'''''",
        '["]", \'[\', "\\\\", "\\"{", # [ "\n  { b = "}" }]',
        "\"\" # '''",
    ],
)
def test_brackets_and_quotes_in_text_do_not_move_an_errors_line(tmp_path, value):
    (path := tmp_path / "x.toml").write_text(text := f"{CAR}'o[d' = {value}\n\n[cab]\nbad = 1")
    with pytest.raises(UserError, match=f":{len(text.splitlines())}: cab.bad: unknown key"):
        load(path)


def test_routes_are_not_compared_each_with_each(tmp_path, monkeypatch):
    compared, equal = [], IPv4Network.__eq__
    monkeypatch.setattr(IPv4Network, "__eq__", lambda *two: compared.append(1) or equal(*two))
    (path := tmp_path / "x.toml").write_text(f"{CAR}ritp.routes = [{routes(1000)}{routes(1)}]")
    with pytest.raises(UserError, match=r"11.0.0.0/24 is given twice; remove one$"):
        load(path)
    assert len(compared) < 20_000


def test_a_reload_leaves_a_large_config_to_another_process(tmp_path, monkeypatch):
    (path := tmp_path / "x.toml").write_text(text := f"{CAR}ritp.routes = [{routes(3000)}]\n")
    expected, _ = load(path)
    monkeypatch.delattr(tomllib, "loads")
    assert as_a_reload(load, path)[0] == expected
    path.write_text(f"{text}bad = 1")
    with pytest.raises(UserError, match=r"x.toml:3005: bad: unknown key"):
        as_a_reload(load, path)


def test_and_any_line_file(tmp_path, monkeypatch):
    def read():
        with snapshots.taking() as taken:
            return load_line(path), taken

    path = write(tmp_path, segment(0, 5000), sign(0, キロ程=12), sign(5000, キロ程=17))
    monkeypatch.delattr(json, "loads")
    line, taken = as_a_reload(read)
    assert (round(line.posts.post_at(1000)), list(taken)) == (13_000, [path])
    assert as_a_reload(load_line, path) is line
    path.write_text("{")
    with pytest.raises(UserError, match=r"main.geojson:1: not JSON"):
        as_a_reload(load_line, path)


@pytest.mark.parametrize(
    ("job", "said"),
    [
        ((signal.raise_signal, signal.SIGKILL), "too little memory"),
        ((signal.raise_signal, signal.SIGALRM), "took over 15 minutes"),
        ((os._exit, 1), "failed"),
    ],
)
def test_a_process_that_dies_is_an_error_that_names_the_file(job, said):
    with pytest.raises(UserError, match=f"^x.kml: .*{said}"):
        as_a_reload(worker.apart, Path("x.kml"), *job)
