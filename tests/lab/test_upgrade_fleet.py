"""What the first release lacks, between each later one and the checkout: wires, then stores."""

import pytest

from netlab import releases
from netlab.namespaces import run, wait_for
from netlab.traffic.flows import DOWN, OFFICE, UP, Stream
from tests.lab.fleet import later_releases
from tests.lab.helpers import attempt, drops, links, pings
from tests.lab.loads import assert_tcp_is_spread, wait_for_bond
from tests.lab.test_certificates import cert, column, take_ca_away
from tests.lab.test_lending import CLASSES, RESENT
from tests.lab.test_upgrade_files import assert_kept, upgrade
from trainrouterd.sensornet.duty import Duty, DutyRecord

MEDIA = "lte1", "a.2.lte2"


def wait_for_state(lab, router, state):
    wait_for(lambda: column(lab, "state").get(router) == state, f"{router} to be {state}", 60)


def renew(lab, ca, router):
    """As far as the signed certificate, which is left in the CA's folder."""
    wait_for(lambda: router in column(lab, "state"), f"{router}'s report", 60)
    cert(lab, f"renew {router}")
    wait_for_state(lab, router, "requested")
    cert(lab, f"collect -o {ca}/{router}-asked.pem")
    assert "renewed" in cert(lab, f"sign {ca}/{router}-asked.pem --ca {ca} -o {ca}/{router}.pem")


@later_releases
@pytest.mark.parametrize("old", [("a1",), ("a2", "ground")], ids="-".join)
def test_a_bond_over_a_lent_radio_reports_renewals_and_a_takeover(start, release, old, tmp_path):
    lab = start(
        formations={"a": {"cars": [1, 2]}},
        links={f"lte{car}": {"router": f"a{car}", "rate": "10mbit"} for car in (1, 2)},
        config={"all": {"classes": CLASSES}},
        releases=dict.fromkeys(old, release),
    )
    wait_for_bond(lab, "a1", *MEDIA)
    assert_tcp_is_spread(lab, UP, "a1", *MEDIA)
    assert_tcp_is_spread(lab, DOWN, "ground", *MEDIA)

    versions = ", ".join(sorted(lab.show(car, "about")["version"] for car in ("a1", "a2")))
    assert release in versions
    wait_for(lambda: lab.show("ground", "fleet")[0]["version"] == versions, "both cars' reports")
    ca, before = take_ca_away(lab, tmp_path), column(lab, "ends")
    renew(lab, ca, "a1")
    cert(lab, f"publish {ca}/a1.pem")
    wait_for(lambda: column(lab, "ends")["a1"] > before["a1"], "the new certificate", 60)

    stream = Stream(lab, "office", "a2-pc", "100.64.2.10", count=10**6, rate=100, dscp=RESENT)
    stream.wait_until_sent(50)
    lab.kill("a1")
    wait_for(lambda: pings(lab, "a2-pc", OFFICE), "car 2 to take over")
    lab.start_routers("a1")
    wait_for_bond(lab, "a2", "lte2", "a.1.lte1")
    assert stream.finish(now=True).duplicates == 0
    for router in lab.state.scenario.routers:
        counts = drops(lab, router)
        assert not any(counts[why] for why in ("malformed", "unknown_version", "forged")), router


@later_releases
def test_a_fleet_keeps_all_that_it_stored(start, release, tmp_path):
    """Train b borrows a's radio. a1 has a renewed certificate, and b1 has asked for one."""
    lab = start(
        formations={"a": {"cars": [1]}, "b": {"cars": [1]}},
        couplings=[("a:high", "b:low")],
        line={"length": "5km"},
        links={"lte": {"router": "a1"}},
        config={
            "a1": {"media": {"lte": {"lend": True, "quota": "1 GB/month"}}},
            "b1": {"ritp": {"lead": True}},
        },
        releases=dict.fromkeys(("a1", "b1", "ground"), release),
    )
    lab.move("a", 0, 290)
    ca = take_ca_away(lab, tmp_path)
    first_end = lab.show("a1", "about")["certificate_ends"]
    renew(lab, ca, "a1")
    cert(lab, f"publish {ca}/a1.pem")
    wait_for(lambda: column(lab, "ends")["a1"] > first_end, "the new certificate", 60)
    renew(lab, ca, "b1")
    wait_for(lambda: lab.show("ground", "coverage"), "coverage", 90)

    lab.link("lte", cut="both")  # so that nothing can be learnt again
    lab.configure("a1", classes={"tried": {"dscp": 34}})
    attempt(lab, "a1", "trainrouterctl reload --confirm-within 1h")
    about, [quota] = lab.show("a1", "about"), lab.show("a1", "quotas")
    [account] = (row for row in lab.show("a1", "lending") if row["formation"] == "b")
    coverage, certificates = lab.show("ground", "coverage"), lab.show("ground", "certificates")
    for router in ("ground", "a1"):
        upgrade(lab, router)

    assert_kept(coverage, lab.show("ground", "coverage"), "the coverage")
    for row in (row for row in certificates if row["router"] != "ground"):
        for field in ("ends", "state"):
            assert column(lab, field)[row["router"]] == row[field]
    assert lab.show("a1", "about")["certificate_ends"] == about["certificate_ends"]
    assert lab.show("a1", "quotas")[0]["used_bytes"] >= quota["used_bytes"] > 0
    [kept] = (row for row in lab.show("a1", "lending") if row["formation"] == "b")
    assert kept["bytes_sent"] >= account["bytes_sent"] > 0
    assert 0 < lab.show("a1", "about")["confirm_within_s"] < about["confirm_within_s"]
    attempt(lab, "a1", "trainrouterctl reload --confirm-within 1s")
    wait_for(lambda: "tried" not in str(lab.show("a1", "classes")), "the trial to be undone")

    lab.link("lte", restore=True)
    assert "certificates: 1" in cert(lab, f"publish {ca}/b1.pem")
    wait_for_state(lab, "b1", "good")


@later_releases
def test_a_car_keeps_the_addresses_of_the_names_that_it_calls(start, release):
    """It is started again with no way to look the name up."""
    lab = start(
        formations={"a": {"cars": [1]}}, links={"lte": {"router": "a1"}}, releases={"a1": release}
    )
    lab.stop("a1", "a1")
    lab.configure("a1", media={"lte": {"connect": {"ground": "ground.example"}}})
    lab.write("hosts", f"{lab.state.scenario.link_address('lte', 'ground')} ground.example\n")
    with_hosts = "unshare", "--mount", "sh", "-c", 'mount --bind "$0" /etc/hosts && exec "$@"'
    daemon = lab.programs("a1") / "trainrouterd", "--config", lab.folder / "a1.toml"
    lab.start("a1", "a1", *with_hosts, lab.folder / "hosts", *daemon)
    wait_for(lambda: pings(lab, "a1-pc", OFFICE), "the release to call by name")
    upgrade(lab, "a1")
    wait_for(lambda: pings(lab, "a1-pc", OFFICE), "the checkout to call the stored address")
    wait_for(lambda: links(lab, "a1")["lte"]["name_problem"], "the look-up to fail")


@later_releases
def test_a_freight_node_keeps_the_airtime_that_it_has_used(release, tmp_path):
    code = (
        "import pathlib, sys; from trainrouterd.sensornet.duty import *; duty = Duty(36);"
        "record = DutyRecord(pathlib.Path(sys.argv[1]), duty, 'boot', 5);"
        "duty.take(30, 5); record.reserve(5)"
    )
    python = releases.built(release).programs / "python"
    run([str(python), "-I", "-c", code, str(tmp_path)])
    DutyRecord(tmp_path, duty := Duty(36), "boot", 10)
    assert [duty.take(seconds, 10) for seconds in (7, 5)] == [False, True]
