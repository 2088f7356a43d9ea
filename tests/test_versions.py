"""The package, the changelog and the list of releases agree on what each version is."""

import re
import tomllib
from importlib.metadata import version

from netlab.namespaces import run
from netlab.releases import COMMITS, RELEASED
from tests.packets import CHECKOUT

CHANGELOG = (CHECKOUT / "CHANGELOG.md").read_text()


def version_in(pyproject):
    return tomllib.loads(pyproject)["project"]["version"]


def test_each_release_calls_itself_what_the_changelog_does():
    for name, commit in COMMITS.items():
        pyproject = run(["git", "-C", str(CHECKOUT), "show", f"{commit}:pyproject.toml"])
        assert version_in(pyproject) == name
        assert f"## {name}\n\nCommit {commit}." in CHANGELOG


def test_the_checkout_has_the_next_version_and_no_earlier_releases():
    ours = version_in((CHECKOUT / "pyproject.toml").read_text())
    listed = re.findall(r"^## (.*)", CHANGELOG, re.MULTILINE)
    assert listed == [ours.removesuffix(".dev0"), *reversed(RELEASED)]
    assert len(set(listed)) == len(listed)
    assert version("trainrouterd") == ours
