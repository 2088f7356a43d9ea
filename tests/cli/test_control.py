import re
import shutil

import pytest
from click.testing import CliRunner

from tests.packets import CHECKOUT
from trainrouterd.cli.control import main

EXAMPLES = sorted((CHECKOUT / "config").glob("*.toml"))


def control(line):
    result = CliRunner().invoke(main, line.split(), catch_exceptions=False)
    return result.exit_code, result.output


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The example files, with the certificates that their comments ask for."""
    monkeypatch.chdir(tmp_path)
    assert control("cert ca .")[0] == 0
    for name in ("line.geojson", "consist.csv"):
        shutil.copy(CHECKOUT / "config" / name, tmp_path)
    (tmp_path / "fleet.key").write_text("0123456789abcdef")
    for example in EXAMPLES:
        shutil.copy(example, tmp_path)
        for line in re.findall(r"trainrouterctl (cert issue .*) FOLDER", example.read_text()):
            assert control(f"{line} .")[0] == 0
    return tmp_path


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.name)
def test_each_example_passes(folder, example):
    code, output = control(f"check {example.name}")
    assert (code, output.split(",")[0]) == (0, f"{example.name}: good")


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("a1.crt", "ground.crt", r"toml:16: trust.certificate: it is for ground \(ground\), but"),
        ('name = "a"', 'name = "b"', r"trust.certificate: .*a1 \(car of formation b\)"),
        ("a1.key", "ground.key", r"toml:17: trust.key: this is not the certificate's key"),
        ("a1.key", "a1.crt", r"trust.key: .* not an unencrypted PEM key"),
        ('"ca.crt"', '"other/ca.crt"', r"trust.certificate: the CA in trust.ca did not issue it"),
        ('"ca.crt"', '"none.crt"', r"trust.ca: cannot read .*none.crt: No such file"),
    ],
)
def test_check_reads_the_certificates(folder, old, new, expected):
    control("cert ca other")
    path = folder / "radio-car.toml"
    path.write_text(path.read_text().replace(old, new))
    code, output = control(f"check {path}")
    assert code == 1
    assert re.search(expected, output)


def test_keys_are_private_and_never_overwritten(folder):
    before = (folder / "ca.key").read_bytes()
    for line in ("cert ca .", "cert issue ca --role ground --ca ."):
        code, output = control(line)
        assert (code, "never overwritten" in output) == (1, True)
    assert (folder / "ca.key").read_bytes() == before
    assert {(folder / name).stat().st_mode & 0o777 for name in ("ca.key", "a1.key")} == {0o600}


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("cert issue ../x --role ground --ca .", "not a name"),
        ("cert issue x --role car --ca .", "give --formation"),
        ("cert issue x --role ground --ca nowhere", "holds no CA"),
        ("--socket none.sock show links", "no daemon answers on none.sock"),
        ("check none.toml", "none.toml: cannot read it"),
    ],
)
def test_mistakes_are_named(folder, line, expected):
    code, output = control(line)
    assert code != 0
    assert expected in output
