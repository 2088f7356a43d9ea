"""Certificates and revocations over the air, by the operator's commands."""

import shutil
from time import monotonic

from netlab.namespaces import wait_for
from netlab.releases import FIRST, SECOND
from netlab.traffic.flows import OFFICE, Stream, finish_now
from tests.lab.helpers import assert_whole, attempt, drops, pings
from tests.trust.fleet import ca_clock
from trainrouterd.trust import authority
from trainrouterd.trust.certificates import Holder, read_certificates, read_key
from trainrouterd.trust.renewed import Renewed


def take_ca_away(lab, tmp_path):
    """The lab keeps the CA beside the routers' files, where they would find its list."""
    (ca := tmp_path / "ca").mkdir()
    for path in [*lab.folder.glob("*.crt"), lab.folder / "ca.key"]:
        shutil.copy(path, ca)
    return ca


def cert(lab, command, router="ground"):
    return attempt(lab, router, f"trainrouterctl cert {command}")


def column(lab, field, ground="ground"):
    return {row["router"]: row[field] for row in lab.show(ground, "certificates")}


def wait_for_column(lab, field, expected, ground="ground"):
    wait_for(lambda: column(lab, field, ground) == expected, f"{field} to be {expected}", 60)


def test_three_trains_renew_under_load_and_one_after_being_out_of_contact(start, tmp_path):
    """Car a2 stands by. The certificate of b1 is near its end, so it asks by itself."""
    routers = "a1", "a2", "b1", "c1", "ground"
    lab = start(
        formations={"a": {"cars": [1, 2]}, "b": {"cars": [1]}, "c": {"cars": [1]}},
        links={f"lte-{car}": {"router": car} for car in routers[:-1]},
    )
    ca = take_ca_away(lab, tmp_path)
    for path in authority.issue(ca, Holder("b1", "car", "b"), 20, tmp_path):
        shutil.copy(path, lab.folder)
    lab.reload("b1")
    wait_for_column(lab, "state", dict.fromkeys(routers, "good") | {"b1": "requested"})
    before = column(lab, "ends")

    streams = [
        Stream(lab, *way, count=10**6, rate=200)
        for car, general in (("a2", "100.64.2.10"), ("b1", "100.65.1.10"))
        for way in ((f"{car}-pc", "office", OFFICE), ("office", f"{car}-pc", general))
    ]
    assert "asked a1, a2, b1, c1, ground" in cert(lab, "renew --all")
    wait_for_column(lab, "state", dict.fromkeys(routers, "requested"))
    lab.link("lte-c1", cut="both")
    cert(lab, f"collect -o {tmp_path}/asked.pem")
    said = cert(lab, f"sign {tmp_path}/asked.pem --ca {ca} -o {tmp_path}/signed.pem")
    assert said.count("renewed ") == 5
    assert "certificates: 5" in cert(lab, f"publish {tmp_path}/signed.pem")
    wait_for_column(lab, "state", dict.fromkeys(routers, "good") | {"c1": "signed"})
    for car, links in (("a1", 2), ("b1", 2)):  # b1 took one certificate at its reload
        wait_for(lambda c=car, n=links: lab.log(c).read_text().count("has taken the new") >= n, car)
    assert {(each.lost, each.duplicates) for each in finish_now(streams)} == {(0, 0)}

    for router in ("ground", "c1"):
        lab.stop(router, router)
        lab.start_routers(router)
    lab.link("lte-c1", restore=True)
    wait_for_column(lab, "state", dict.fromkeys(routers, "good"))
    assert all(ends > before[router] for router, ends in column(lab, "ends").items())
    assert attempt(lab, "ground", "trainrouterctl inbox --json").strip() == "[]"

    cert(lab, f"revoke {lab.folder}/c1.crt --ca {ca}")
    cert(lab, f"publish {ca}/ca.crl")
    wait_for_column(lab, "has_revocations", dict.fromkeys(routers, True))
    lab.kill("c1")
    lab.start_routers("c1")
    wait_for(lambda: pings(lab, "c1-pc", OFFICE), "c1 to call with its new certificate")


def test_a_list_published_once_reaches_every_router_and_shuts_a_train_out(start, tmp_path):
    """ground2 is linked to nothing but train b, which is out of contact at first."""
    lab = start(
        formations={"a": {"cars": [1]}, "b": {"cars": [1]}},
        waysides=["w1"],
        grounds=2,
        links={
            "wlan": {"router": "a1", "to": "w1"},
            "fibre": {"router": "w1"},
            "lte": {"router": "b1", "to": ["ground", "ground2"]},
        },
    )
    ca, routers = take_ca_away(lab, tmp_path), ("a1", "b1", "w1", "ground")
    wait_for(lambda: {"a1", "w1"} <= column(lab, "state").keys(), "reports")
    authority.issue(ca, Holder("w9", "wayside"), 1, ca)
    cert(lab, f"revoke w9 --ca {ca}")
    older = shutil.copy(ca / "ca.crl", tmp_path)
    lab.link("lte", cut="both")

    cert(lab, f"revoke a1 --ca {ca}")
    assert "revocation lists: 1" in cert(lab, f"publish {ca}/ca.crl")
    published = monotonic()
    wait_for(
        lambda: "a1" not in [row["peer"] for row in lab.show("w1", "links")], "w1 to shut it out"
    )
    print(f"the wayside router shut the train out after {monotonic() - published:.1f} s")
    assert not pings(lab, "a1-pc", "198.18.1.10")
    assert "older than the one in force" in cert(lab, f"publish {older}")
    authority.create(other := tmp_path / "other", "other", 1)
    authority.revoke(other, authority.issue(other, Holder("w1", "wayside"), 1, other)[0])
    assert "no CA in trust.ca has signed" in cert(lab, f"publish {other}/ca.crl")

    lab.link("lte", restore=True)
    wait_for(lambda: all(column(lab, "has_revocations").get(r) for r in routers[1:]), "b1", 60)
    for router in ("ground", "w1"):
        lab.kill(router)
    wait_for(lambda: "2 certificates are revoked" in lab.log("ground2").read_text(), "ground2", 60)
    refusals = lab.log("w1").read_text().count("has been revoked")
    lab.start_routers("w1")
    wait_for(
        lambda: lab.log("w1").read_text().count("has been revoked") > refusals, "a refusal", 60
    )


def test_the_ground_collects_a_new_boxs_request_from_a_file(start, tmp_path):
    lab = start(formations={"a": {"cars": [1]}}, links={"lte": {"router": "a1"}})
    ca, config = take_ca_away(lab, tmp_path), f"--config {lab.folder}/a1.toml"
    lab.stop("a1", "a1")
    for path in (lab.folder / "a1.crt", lab.folder / "a1.key", ca / "a1.crt"):
        path.unlink()
    cert(lab, f"request {config} -o {tmp_path}/a1.csr", "a1")
    assert "must not travel" in cert(lab, f"collect {lab.folder}/a1.key")
    assert "requests of a1" in cert(lab, f"collect {tmp_path}/a1.csr -o {tmp_path}/asked.pem")
    assert "requested" in attempt(lab, "ground", "trainrouterctl show certificates")
    cert(lab, f"sign {tmp_path}/asked.pem --ca {ca} --new -o {tmp_path}/signed.pem")
    cert(lab, f"install {tmp_path}/signed.pem {config}", "a1")
    lab.start_routers("a1")
    wait_for_column(lab, "state", {"a1": "good", "ground": "good"})


def test_a_refused_certificate_costs_no_link_and_a_forgetful_ca_lets_nobody_back(start, tmp_path):
    """Only the ground knows of the new CA, so b1 refuses its new certificate.

    a1 holds one from a clock that was ten years ahead, as release 0.2.0 would have stored it.
    """
    lab = start(
        formations={"a": {"cars": [1]}, "b": {"cars": [1]}},
        links={f"lte-{car}": {"router": car} for car in ("a1", "b1")},
    )
    ca, new = take_ca_away(lab, tmp_path), tmp_path / "new"
    backup = shutil.copytree(ca, tmp_path / "backup")
    with ca_clock(10):
        paths = authority.issue(ca, Holder("a1", "car", "a"), 100, tmp_path)
    lab.stop("a1", "a1")
    Renewed(lab.folder / "a1.state").keep_pair(read_certificates(paths[0])[0], read_key(paths[1]))
    lab.start_routers("a1")
    authority.create(new, "new", 100)
    lab.write("both.crt", (ca / "ca.crt").read_text() + (new / "ca.crt").read_text())
    lab.reload("ground", trust={"ca": "both.crt"})
    wait_for(lambda: "ground" in column(lab, "state"), "the ground's own report")
    cert(lab, "renew ground")
    wait_for_column(lab, "state", {"a1": "requested", "b1": "good", "ground": "requested"})
    wait_for(lambda: pings(lab, "a1-pc", OFFICE), "a1 to use its old certificate")
    assert "an earlier one is in use" in attempt(lab, "a1", "trainrouterctl doctor")
    assert any("certificate refused" in row["problems"] for row in lab.show("ground", "fleet"))

    cert(lab, f"collect -o {tmp_path}/asked.pem")
    cert(lab, f"sign {tmp_path}/asked.pem --ca {new} --old-ca {ca} -o {tmp_path}/signed.pem")
    assert "certificates: 2" in cert(lab, f"publish {tmp_path}/signed.pem")
    wait_for_column(lab, "state", {"a1": "signed", "b1": "old CA", "ground": "good"})
    assert column(lab, "issuer")["ground"] in attempt(
        lab, "ground", "trainrouterctl show certificates"
    )

    cert(lab, f"revoke a1 --ca {ca}")
    cert(lab, f"publish {ca}/ca.crl")
    cert(lab, f"revoke w9 --unrecorded --ca {backup}")
    assert "lacks the revocation of a1" in cert(lab, f"publish {backup}/ca.crl")
    cert(lab, f"collect --lists -o {tmp_path}/in-force.crl")
    cert(lab, f"merge {tmp_path}/in-force.crl --ca {backup}")
    assert "revocation lists: 1" in cert(lab, f"publish {backup}/ca.crl")

    lab.stop("ground", "ground")
    refusals = lab.log("ground").read_text().count("has been revoked")
    lab.start_routers("ground")
    wait_for(lambda: pings(lab, "b1-pc", OFFICE), "the ground to show its old certificate", 90)
    wait_for(lambda: lab.log("ground").read_text().count("has been revoked") > refusals, "a1", 90)
    assert column(lab, "state")["a1"] == "revoked"


def test_a_car_with_no_certificate_routes_and_says_so_until_a_reload_gives_it_one(start):
    lab = start(
        formations={"a": {"cars": [1, 2]}},
        links={f"lte-{car}": {"router": car} for car in ("a1", "a2")},
    )
    own = (lab.folder / "a1.crt").read_text()
    lab.write("a1.crt", own[:100])
    lab.stop("a1", "a1")
    lab.start_routers("a1")
    for address in ("10.64.2.10", OFFICE):
        wait_for(lambda to=address: pings(lab, "a1-pc", to), f"a1's terminal to reach {address}")
    assert "ERROR this car has no usable certificate" in lab.log("a1").read_text()
    for command in ("show about", "doctor", "reload"):
        assert "a1.crt is not a PEM certificate" in attempt(lab, "a1", f"trainrouterctl {command}")
    wait_for(lambda: column(lab, "state").get("a1") == "no certificate", "the ground to hear", 60)

    lab.write("a1.crt", own)
    stream = Stream(lab, "a1-pc", "a2-pc", "10.64.2.10", count=10**6, rate=200)
    lab.reload("a1")
    assert lab.show("a1", "about")["certificate_problem"] is None
    assert_whole([stream])
    lab.stop("a2", "a2")
    wait_for(lambda: pings(lab, "a1-pc", OFFICE), "a1 to make a link", 60)


def test_the_second_release_renews_and_revokes_beside_this_one(start, tmp_path):
    """a1 runs that release throughout, and the ground goes back to it."""
    lab = start(
        formations={"a": {"cars": [1]}, "b": {"cars": [1]}, "c": {"cars": [1]}},
        links={f"lte-{car}": {"router": car} for car in ("a1", "b1", "c1")},
        releases={"a1": SECOND},
    )
    ca, good = take_ca_away(lab, tmp_path), dict.fromkeys(("a1", "b1", "ground"), "good")
    cert(lab, f"revoke c1 --ca {ca}")
    cert(lab, f"publish {ca}/ca.crl")
    wait_for_column(lab, "state", good | {"c1": "revoked"})
    assert column(lab, "issuer")["a1"] == column(lab, "issuer")["ground"]
    cert(lab, "renew --all")
    wait_for_column(lab, "state", dict.fromkeys(good, "requested") | {"c1": "revoked"})
    cert(lab, f"collect -o {tmp_path}/asked.pem")
    cert(lab, f"sign {tmp_path}/asked.pem --ca {ca} -o {tmp_path}/signed.pem")
    before = column(lab, "ends")
    lab.upgrade("ground", SECOND)
    assert "certificates: 3" in cert(lab, f"publish {tmp_path}/signed.pem")
    wait_for(lambda: all(column(lab, "ends")[r] > before[r] for r in good), "the renewals", 60)
    assert all(column(lab, "has_revocations")[router] for router in good)
    assert not pings(lab, "c1-pc", OFFICE)


def test_a_ground_and_a_train_of_different_ages_leave_each_other_in_peace(start):
    """The first release knows no reports."""
    release = FIRST
    lab = start(
        formations={"a": {"cars": [1]}},
        links={"lte": {"router": "a1"}},
        releases={"ground": release},
    )
    wait_for(lambda: drops(lab, "ground")["no_service"], "a report that it has no use for")
    assert attempt(lab, "ground", "trainrouterctl inbox --json").strip() == "[]"
    lab.upgrade("a1", release)
    lab.upgrade("ground")
    lab.settle()
    [train] = wait_for(lambda: [e for e in lab.show("ground", "fleet") if e["links"]], "the train")
    assert (train["version"], train["links"]) == (None, [{"medium": "lte", "state": "up"}])
