"""CAs and boxes in the working folder, with no daemon."""

import shutil
from contextlib import contextmanager
from datetime import datetime, timedelta
from pathlib import Path
from unittest.mock import patch

from tests.cli.test_control import control
from trainrouterd.config.loader import load
from trainrouterd.trust import authority, pem, requests
from trainrouterd.trust.certificates import load_identity, read_certificates, read_key
from trainrouterd.trust.renewed import Pair


def ok(line):
    code, output = control(line)
    assert code == 0, output
    return output


@contextmanager
def ca_clock(years):
    """The CA's machine is out by this much."""

    class Wrong(datetime):
        @classmethod
        def now(cls, tz=None):
            return datetime.now(tz) + timedelta(days=365 * years)

    with patch.object(authority, "datetime", Wrong):
        yield


def issue(name, ca="ca", run=ok):
    """Into the box of that name, in place of what it has."""
    role = "ground" if name == "ground" else f"car --formation {name[0]}"
    shutil.rmtree("out", ignore_errors=True)
    run(f"cert issue {name} --role {role} --ca {ca} --out out")
    shutil.copytree("out", name, dirs_exist_ok=True)
    return Pair(read_certificates(Path(f"out/{name}.crt"))[0], read_key(Path(f"out/{name}.key")))


def trust(name, *cas):
    Path(name, "ca.crt").write_text("".join(Path(ca, "ca.crt").read_text() for ca in cas))


def box(name, *cas):
    """Its certificate is from the first CA."""
    issue(name, cas[0])
    trust(name, *cas)
    role = "ground" if name == "ground" else f"radio-car --formation {name[0]} --car 1"
    ok(f"init {role} -o {name}/box.toml")
    path = Path(name, "box.toml")
    path.write_text('state_dir = "state"\n' + path.read_text())


def config_of(name):
    return load(Path(name, "box.toml"))[0]


def boot(name):
    return load_identity(config_of(name))


def lists_of(*cas):
    return [e for ca in cas for e in pem.bundle_in(Path(ca, "ca.crl").read_bytes(), ca).lists]


def sign(request, options="--ca ca", run=ok):
    Path("asked.pem").write_bytes(pem.text_of(request))
    run(f"cert sign asked.pem {options}")
    return read_certificates(Path("signed.pem"))[0]


def renew(pair, options="--ca ca", run=ok):
    return Pair(sign(requests.renewal(pair, key := requests.new_key()), options, run), key)


def refusal(pair, options="--ca ca"):
    Path("asked.pem").write_bytes(pem.text_of(requests.renewal(pair, requests.new_key())))
    code, output = control(f"cert sign asked.pem {options}")
    assert code == 1, output
    return output
