"""A revoked name stays out, whatever the CA has forgotten, and a box that replaces it gets in."""

import shutil
from pathlib import Path

import pytest

from netlab.namespaces import run
from netlab.releases import FIRST, SECOND, built
from tests.cli.test_control import control
from tests.trust.fleet import (
    boot,
    box,
    ca_clock,
    issue,
    lists_of,
    ok,
    refusal,
    renew,
    trust,
)
from trainrouterd.trust.renewed import Renewed

BOTH = "--ca new --old-ca ca"


@pytest.fixture(autouse=True)
def fleet(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ok("cert ca ca")
    ok("cert ca new")
    box("ground", "ca", "new")


def by(release):
    return lambda line: run([built(release).programs / "trainrouterctl", *line.split()])


def admitted(pairs, *cas):
    ground = boot("ground").with_lists(lists_of(*cas))
    return [ground.still_trusts(each.certificate) for each in pairs]


def test_a_name_covers_a_certificate_that_the_ca_has_no_record_of():
    pairs = issue("a1"), issue("a1", run=by(FIRST)), issue("b1")
    ok("cert revoke a1 --ca ca")
    assert admitted(pairs, "ca") == [False, False, True]
    assert "has been revoked" in refusal(pairs[1])
    assert "Serial Number" in run(["openssl", "crl", "-in", "ca/ca.crl", "-text"])


def test_a_name_with_no_record_at_all_may_be_a_slip():
    pair = issue("a1", run=by(FIRST))
    code, output = control("cert revoke a1 --ca ca")
    assert code == 1 and "--unrecorded" in output and not Path("ca/ca.crl").exists()
    ok("cert revoke a1 --ca ca --unrecorded")
    assert admitted([pair], "ca") == [False]


@pytest.mark.parametrize("years", [(0, 0, 0), (10, 0, 0), (0, 10, 0), (0, -6, 0), (0, 0, -1)])
def test_a_name_is_enrolled_again_and_revoked_again_whatever_the_clock_does(years):
    with ca_clock(years[0]):
        stolen = issue("a1")
    with ca_clock(years[1]):
        ok("cert revoke a1 --ca ca")
    with ca_clock(years[2]):
        spare = issue("a1")
    pairs = stolen, spare, renew(spare)
    assert admitted(pairs, "ca") == [False, True, True]
    ok("cert revoke a1 --ca ca")
    assert admitted(pairs, "ca") == [False] * 3


@pytest.mark.parametrize(
    ("places", "published"),
    [
        (["--ca new"], ["new"]),
        (["--ca ca"], ["ca"]),
        ([BOTH], ["ca"]),
        (["--ca ca", "--ca new"], ["ca", "new"]),
        (["--ca new", "--ca ca"], ["ca", "new"]),
    ],
)
def test_in_a_move_either_ca_revokes_the_name_at_both(places, published):
    moved = renew(old := issue("a1"), BOTH)
    for place in places:
        assert ("revoke at both" in ok(f"cert revoke a1 {place}")) == (place != BOTH)
    for pair in (old, moved):
        assert "has been revoked" in refusal(pair, BOTH)
    assert admitted([old, moved, issue("a1", "new")], *published) == [False, False, True]


def test_a_name_that_the_old_ca_revoked_stays_out_when_that_ca_is_removed():
    moved = renew(issue("a1"), BOTH)
    ok("cert revoke a1 --ca ca")
    Renewed(Path("ground/state")).add_revocations(
        boot("ground").with_lists(lists_of("ca")).revocations
    )
    issue("ground", "new")
    trust("ground", "new")
    assert not boot("ground").still_trusts(moved.certificate)
    assert not boot("ground").lists


def test_what_the_second_release_revoked_at_the_new_ca_is_not_renewed_from_the_old():
    renew(old := issue("a1"), BOTH, by(SECOND))
    by(SECOND)("cert revoke a1 --ca new")
    assert "cert revoke a1" in refusal(old, BOTH)
    renew(old, f"{BOTH} --unrecorded")


@pytest.mark.parametrize("release", [FIRST, None])
def test_revoking_a_file_leaves_the_routers_other_certificate_alone(release):
    issue("a1")
    shutil.copy("a1/a1.crt", "before.crt")
    current = issue("a1", run=by(FIRST))
    (by(release) if release else ok)("cert revoke before.crt --ca ca")
    issue("b1")
    ok("cert revoke b1 --ca ca")
    assert admitted([renew(current)], "ca") == [True]


@pytest.mark.parametrize("release", [FIRST, SECOND])
def test_an_earlier_release_keeps_a_revoked_name_in_the_list(release):
    issue("a1")
    unrecorded, _ = issue("a1", run=by(FIRST)), issue("b1")
    ok("cert revoke a1 --ca ca")
    by(release)("cert revoke b1/b1.crt --ca ca")
    assert admitted([unrecorded], "ca") == [False]


def test_a_restored_folder_revokes_a_box_that_it_never_enrolled():
    issue("a1")
    shutil.copytree("ca", "backup")
    ok("cert revoke a1 --ca ca")
    spare = issue("a1")
    ok("cert revoke a1 --ca backup")
    assert admitted([spare], "backup") == [False]


def test_lists_that_have_forked_all_hold_across_a_restart_until_they_are_merged():
    pairs = [issue(name) for name in ("a1", "b1", "c1")]
    shutil.copytree("ca", "backup")
    for line in ("a1 --ca ca", "b1 --ca backup", "c1 --ca backup"):
        ok(f"cert revoke {line}")
    stored = Renewed(Path("ground/state"))
    for ca in ("ca", "backup"):
        stored.add_revocations(boot("ground").with_lists(lists_of(ca)).revocations)
    assert admitted(pairs) == [False] * 3 and len(boot("ground").lists) == 2

    assert "signed none" in control("cert merge ca/ca.crl --ca new")[1]
    ok("cert merge ca/ca.crl --ca backup")
    merged = boot("ground").with_lists(lists_of("backup"))
    assert [*merged.lists.values()] == lists_of("backup")
    assert max(merged.list_numbers().values()) > max(boot("ground").list_numbers().values())
