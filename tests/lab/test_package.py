"""The Debian package. `lab run appliance` installs it, under a live systemd."""

import pytest

from netlab.lab import Lab
from netlab.namespaces import run, wait_for
from netlab.traffic.flows import GENERAL
from tests.lab.helpers import lab_command, lab_name, pings
from tests.packets import CHECKOUT

BRINGS = """
lib/systemd/system/trainrouterd.service usr/lib/sysusers.d/trainrouterd.conf
usr/lib/sysctl.d/60-trainrouterd.conf usr/share/man/man1/trainrouterctl-cert-sign.1.gz
usr/share/bash-completion/completions/trainrouterctl usr/share/trainrouterd/trainrouterd.lua
usr/share/doc/trainrouterd/examples/radio-car.toml usr/share/doc/trainrouterd/CHANGELOG.md
"""


@pytest.mark.heavy
def test_it_builds_satisfies_lintian_and_routes(tmp_path):
    build = "env", "DEB_BUILD_OPTIONS=noopt", CHECKOUT / "packaging" / "build", tmp_path
    package = run(list(map(str, build)), limit_s=900).strip()
    run(["lintian", "--allow-root", "--fail-on", "error,warning", package], limit_s=900)
    needs = run(["dpkg-deb", "--field", package, "Depends"]).replace(",", " ").split()
    assert "python3" in needs
    assert [each for each in needs if each.startswith("gcc") or each.endswith("-dev")] == []

    run(["dpkg-deb", "--extract", package, str(root := tmp_path / "root")])
    assert [path for path in BRINGS.split() if not (root / path).is_file()] == []
    assert "ExecStart=/usr/bin/trainrouterd " in (root / BRINGS.split()[0]).read_text()
    for command in ("position check config/line.geojson", "battery config/plans/twelite.toml"):
        *words, file = command.split()  # with Debian's own matplotlib
        plot = tmp_path / f"{words[0]}.png"
        run([f"{root}/usr/bin/trainrouterctl", *words, str(CHECKOUT / file), "--plot", str(plot)])
        assert plot.read_bytes().startswith(b"\x89PNG")
    lab = Lab(lab_name())
    try:
        done = lab_command(lab.name, "up", "two-radios", TRAINROUTERD_BIN=f"{root}/usr/bin")
        assert done.returncode == 0, done.stderr
        wait_for(lambda: pings(lab, "office", GENERAL), "traffic")
        assert f"_{lab.show('a1', 'about')['version'].replace('.dev', '~dev')}_" in package
    finally:
        lab.destroy()
