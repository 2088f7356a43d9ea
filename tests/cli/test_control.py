import json
import re
import shutil
import tomllib

import jsonschema
import pytest
from click.testing import CliRunner

from tests.packets import CHECKOUT
from trainrouterd.cli import reference
from trainrouterd.cli.control import main
from trainrouterd.config.addressing import last_car
from trainrouterd.formation.chain import MAX_CARS

EXAMPLES = sorted((CHECKOUT / "config").glob("*.toml"))
ROLES = "car", "radio-car", "wayside", "ground", "sensor", "relay", "host"
IN_DOCS = {
    f"{page.name}-{number}": text
    for page in [CHECKOUT / "README.md", *sorted((CHECKOUT / "docs").glob("*.md"))]
    for number, text in enumerate(re.findall(r"```toml\n(.*?)```", page.read_text(), re.DOTALL))
}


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


@pytest.mark.parametrize("box", ["a1", "a2", "ground"])
def test_one_file_serves_the_fleet(folder, box):
    shutil.copytree(CHECKOUT / "config" / "fleet", folder, dirs_exist_ok=True)
    assert control(f"check {box}.toml")[0] == 0


@pytest.mark.parametrize("text", IN_DOCS.values(), ids=IN_DOCS)
def test_each_config_in_the_docs_passes(folder, text):
    """One that opens with `# Added to config/FILE` is laid over that example."""
    shutil.copy(CHECKOUT / "config" / "fleet" / "fleet.toml", folder)
    base = re.match(r"# Added to config/(\S+)", text)
    (folder / "shown.toml").write_text((f'include = "{base[1]}"\n' if base else "") + text)
    code, output = control("check shown.toml")
    assert code == 0, output


@pytest.mark.parametrize("role", ROLES)
def test_init_writes_a_short_file_that_passes(folder, role):
    assert control(f"init {role} -o new.toml")[0] == 0
    for line in re.findall(r"(cert issue .*) FOLDER", (folder / "new.toml").read_text()):
        control(f"{line} .")
    code, output = control("check new.toml")
    assert code == 0, output
    assert len(re.findall(r"^[^#\n]", (folder / "new.toml").read_text(), re.MULTILINE)) <= 13
    assert "File exists" in control(f"init {role} -o new.toml")[1]


def test_the_schema_takes_every_example_and_finds_a_slip():
    schema = json.loads(control("schema")[1])
    for path in [*EXAMPLES, *(CHECKOUT / "config" / "fleet").glob("*.toml")]:
        jsonschema.validate(tomllib.loads(path.read_text()), schema)
    with pytest.raises(jsonschema.ValidationError, match="hihg"):
        jsonschema.validate({"formation": {"hihg": "eth1"}}, schema)


def test_the_published_schema_and_reference_are_the_models():
    assert (CHECKOUT / "config" / "schema.json").read_text() == control("schema")[1]
    assert (CHECKOUT / "docs" / "keys.md").read_text() == reference.markdown()
    assert "|  |\n" not in reference.markdown(), "a key has no docstring"


def test_check_reports_every_error_at_once(folder):
    path = folder / "radio-car.toml"
    text = path.read_text().replace("a1.key", "lost.key").replace("car = 1", "car = 1\nhihg = 1")
    path.write_text(text + '[[limits]]\nport = "wlna"\nrate = "5 pps"\n[classes.x]\ndscp = "EFF"\n')
    output = control(f"check {path}")[1]
    for expected in ("hihg", "lost.key", "wlna", "EFF"):
        assert expected in output


def test_check_warns_of_a_certificate_that_ends_soon(folder):
    control("cert issue a1 --role car --formation a --ca . --days 5 --out soon")
    shutil.copytree(folder / "soon", folder, dirs_exist_ok=True)
    code, output = control("check radio-car.toml")
    assert (code, "warning: trust.certificate: it expires on" in output) == (0, True)


@pytest.mark.parametrize("shell", ["bash", "zsh", "fish"])
def test_completion_and_version(shell):
    assert "_TRAINROUTERCTL_COMPLETE" in control(f"completion {shell}")[1]
    assert re.search(r"version \d+\.\d+", control("--version")[1])


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("a1.crt", "ground.crt", r"toml:16: trust.certificate: it is for ground \(ground\), but"),
        ('name = "a"', 'name = "b"', r"trust.certificate: .*a1 \(car of formation b\)"),
        ("a1.key", "ground.key", r"toml:17: trust.key: this is not the certificate's key"),
        ("a1.key", "a1.crt", r"trust.key: .* not an unencrypted PEM key"),
        ('"ca.crt"', '"other/ca.crt"', r"trust.certificate: the CA in trust.ca did not issue it"),
        ('"ca.crt"', '"none.crt"', r"trust.ca: .*none.crt: cannot read it: No such file"),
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


def test_the_ground_that_init_writes_holds_the_longest_formation(folder):
    pool = tomllib.loads(control("init ground")[1])["pool"]
    assert last_car(pool["prefix"]) >= MAX_CARS


def test_check_says_what_block_a_far_car_needs(folder):
    for car, is_said in ((3, False), (4, True)):
        control(f"init car --car {car} -o {car}.toml")
        path = folder / f"{car}.toml"
        path.write_text(f'state_dir = "{folder}"\n' + path.read_text())
        code, output = control(f"check {path}")
        assert (code, "block is a /21 or larger" in output) == (0, is_said)


@pytest.mark.parametrize(
    ("medium", "is_noted"), [("lte", False), ("a.1.lte", False), ("lta", True)]
)
def test_check_notes_a_medium_that_a_class_names_and_the_car_lacks(folder, medium, is_noted):
    path = folder / "radio-car.toml"
    cctv = f'[classes.cctv]\ndscp = 9\nmedia = "{medium}"\n[classes.rest]'
    path.write_text(path.read_text().replace("[classes.rest]", cctv))
    code, output = control("check radio-car.toml")
    assert (code, 'has no "lta"; did you mean "lte"?' in output) == (0, is_noted)
    assert ("classes.cctv.media" in output) == is_noted
