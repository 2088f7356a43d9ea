"""What the operator's calls do on a ground router, with real certificates and no network."""

import asyncio
import shutil
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import MagicMock

import pytest

from tests.trust.fleet import boot, box, ca_clock, config_of, issue, lists_of, ok, sign, trust
from trainrouterd.errors import UserError
from trainrouterd.management import calls, overview, vetting, wire
from trainrouterd.management.centre import Centre
from trainrouterd.management.credentials import Credentials
from trainrouterd.management.renewals import checked_request
from trainrouterd.trust import pem, probation, requests
from trainrouterd.trust.certificates import Holder

BOTH = "--ca new --old-ca ca"


def credentials_of(name):
    files = SimpleNamespace(identity=boot(name))
    return Credentials(
        config_of(name), lambda: files.identity, lambda new: setattr(files, "identity", new)
    )


async def until(condition):
    async with asyncio.timeout(30):
        while not condition():
            await asyncio.sleep(0.01)


class Fleet:
    """The ground router, and car a1."""

    def __init__(self):
        self.car, self.ground = credentials_of("a1"), credentials_of("ground")
        network = MagicMock(grounds=["ground"])
        self.centre = Centre(config_of("ground"), network, MagicMock(), MagicMock(), self.ground)
        self._calls = {call.route: call for call in calls.calls(self.centre, self.centre.hurry)}
        self.report()

    def report(self, **changes):
        car = self.car
        fields = {
            "certificate": car.held,
            "issued": car.issued,
            "lists": car.identity.list_numbers(),
            "digests": car.identity.list_digests(),
            "next_key": car.next_key_id,
            "problems": [problem for problem, holds in car.problems.items() if holds],
        }
        report = wire.Report(router="a1", formation="a", version="0", **fields | changes)
        self.centre.keep(wire.decode(wire.Report, wire.encode(report)))
        return self.row["state"]

    @property
    def row(self):
        return next(row for row in overview.certificates(self.centre) if row["router"] == "a1")

    async def call(self, route, data=b"", **options):
        method, _, rest = route.partition(" ")
        call = self._calls[f"{method} /v1/certificates{rest}"]
        return await call.make(options, len(data), lambda _: asyncio.sleep(0, data))

    async def publish(self, *things):
        return await self.call("POST ", pem.text_of(*things))

    async def ask(self):
        await self.call("POST /renew", name="a1")
        request = await self.car.request()
        self.centre.renewals.add(*checked_request(request, self.ground.identity))
        assert self.report() == "requested"
        return request

    async def renew(self, options="--ca ca"):
        await self.publish(certificate := sign(await self.ask(), options))
        await self.car.install(certificate)
        self.report()
        return certificate


@pytest.fixture
def play(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with ca_clock(-1):
        ok("cert ca ca")
        ok("cert ca new --name new")
    for name in ("ground", "a1"):
        box(name, "ca", "new")

    async def run(story):
        fleet = Fleet()
        try:
            await story(fleet)
        finally:
            fleet.centre.close()

    return lambda story: asyncio.run(run(story))


@pytest.mark.parametrize("years", [-6, -3, 0.1, 10])
def test_a_certificate_from_a_wrong_clock_is_refused_and_can_be_signed_again(play, years):
    @play
    async def _(fleet):
        request = await fleet.ask()
        with ca_clock(years):
            wrong = sign(request)
        with pytest.raises(UserError, match="clock of the CA's machine"):
            await fleet.publish(wrong)
        assert fleet.report() == "requested"
        assert (await fleet.publish(sign(request)))["certificates"] == 1


def test_a_ground_whose_clock_is_unset_judges_by_its_own_certificate(play):
    ground, good = boot("ground"), issue("b1").certificate
    unset = good.not_valid_before_utc.replace(year=1970, day=1)
    vetting.check_dates(good, ground, unset)
    for years in (-6, 10):
        with ca_clock(years), pytest.raises(UserError, match="clock"):
            vetting.check_dates(issue("b1").certificate, ground, unset)


def test_a_stale_file_cancels_no_renewal(play):
    @play
    async def _(fleet):
        earlier, current = await fleet.renew(), await fleet.renew()
        assert not any((await fleet.publish(current)).values())
        request = await fleet.ask()
        for stale in (earlier, current):
            with pytest.raises(UserError, match="is stale"):
                await fleet.publish(stale)
            assert fleet.report() == "requested"
        with pytest.raises(UserError, match=r"Refused: 1\. Taken: 1\."):
            await fleet.publish(sign(request), earlier)
        assert fleet.report() == "signed"


def test_a_certificate_that_the_router_has_no_key_for_is_refused(play):
    @play
    async def _(fleet):
        with pytest.raises(UserError, match="install it by hand"):
            await fleet.publish(issue("a1").certificate)


def test_a_stray_or_stale_request_displaces_none(play):
    @play
    async def _(fleet):
        stale = requests.renewal(fleet.car.identity, requests.new_key())
        stray = requests.first(Holder("a1", "car", "a"), requests.new_key())
        with pytest.raises(UserError, match="is in service"):
            await fleet.publish(stray)
        request = await fleet.ask()
        with pytest.raises(UserError, match="is stale"):
            await fleet.publish(stale)
        assert (await fleet.call("GET /requests")).file.read() == pem.text_of(request)

        fleet.centre.heard.clear()  # as before its first report
        await fleet.publish(stray)
        assert fleet.report() == "good"
        await fleet.renew()


def test_a_revoked_router_is_shown_and_neither_asked_nor_collected(play):
    @play
    async def _(fleet):
        await fleet.ask()
        ok("cert revoke a1 --ca ca")
        await fleet.publish(*lists_of("ca"))
        assert fleet.row["state"] == "revoked"
        assert not (await fleet.call("GET /requests")).size
        with pytest.raises(UserError, match="its state is 'revoked'"):
            await fleet.call("POST /renew", name="a1")

        await fleet.publish(first := requests.first(Holder("a1", "car", "a"), requests.new_key()))
        assert fleet.row["state"] == "requested"
        await fleet.publish(sign(first, "--ca ca --new"))
        assert fleet.row["state"] == "signed"


def test_a_stabled_train_is_asked_again_and_is_not_good_on_the_old_ca(play):
    @play
    async def _(fleet):
        await fleet.publish(routine := sign(await fleet.ask()))
        await fleet.call("POST /renew")
        await fleet.car.install(routine)
        assert fleet.report() == "due"
        assert fleet.row["issuer"].startswith("trainrouterd-ca ")

        await fleet.renew()
        moved = fleet.centre.report_of("a/a1").issued._replace(ca=[*fleet.ground.identity.cas][1])
        other = fleet.centre.report_of("a/a1").model_copy(update={"router": "a2", "issued": moved})
        fleet.centre.keep(other)
        assert fleet.report() == "old CA"
        assert fleet.report(issued=None, certificate=fleet.car.held._replace(key="1")) == (
            "unknown CA"
        )
        fleet.report()
        await fleet.publish(certificate := sign(await fleet.ask(), BOTH))
        await fleet.car.install(certificate)
        assert fleet.report(issued=None) == "good"  # as release 0.2.0 reports it
        assert fleet.row["issuer"].startswith("new ")


def test_a_router_that_lacks_the_new_ca_does_not_have_its_list(play):
    trust("a1", "ca")

    @play
    async def _(fleet):
        ok("cert revoke b1 --ca new --unrecorded")
        await fleet.publish(*lists_of("new"))
        assert (fleet.row["has_revocations"], fleet.row["trusts"]) == (False, [fleet.row["issuer"]])


def test_a_list_that_drops_an_entry_is_refused_until_it_is_merged(play):
    @play
    async def _(fleet):
        pairs = [issue(name) for name in ("b1", "c1", "d1")]
        shutil.copytree("ca", "backup")
        ok("cert revoke b1 --ca ca")
        await fleet.publish(*lists_of("ca"))
        for name in ("c1", "d1"):
            ok(f"cert revoke {name} --ca backup")
            with pytest.raises(UserError, match=r"lacks the revocation of b1\..*cert merge"):
                await fleet.publish(*lists_of("backup"))
        Path("in-force.crl").write_bytes((await fleet.call("GET /lists")).file.read())
        ok("cert merge in-force.crl --ca backup")
        await fleet.publish(*lists_of("backup"))
        assert not any(boot("ground").still_trusts(each.certificate) for each in pairs)


def test_two_lists_with_one_number_are_exchanged(play):
    @play
    async def _(fleet):
        shutil.copytree("ca", "backup")
        for line in ("b1 --ca ca", "c1 --ca backup"):
            ok(f"cert revoke {line} --unrecorded")
        await fleet.publish(*lists_of("ca"))
        await fleet.car.take_lists(lists_of("backup"))
        for giver, taker in ((fleet.ground, fleet.car), (fleet.car, fleet.ground)):
            fleet.report()
            assert not fleet.row["has_revocations"]
            await taker.take_lists([*giver.identity.lists.values()])
        fleet.centre.hurry()
        assert fleet.row["has_revocations"]


def test_a_list_that_cannot_be_stored_is_in_force_but_no_success(play):
    Path("ground/state").mkdir()
    Path("ground/state/trust-1").touch()

    @play
    async def _(fleet):
        ok("cert revoke a1 --ca ca")
        with pytest.raises(UserError, match="only until a restart"):
            await fleet.publish(*lists_of("ca"))
        assert fleet.row["state"] == "revoked"


def test_the_old_pair_outlasts_a_restart_until_the_new_one_has_made_a_link(play):
    def pairs():
        return [pair.certificate for pair in boot("a1").pairs]

    with ca_clock(0.5):
        first = issue("a1").certificate  # its date would outrank any renewal

    @play
    async def _(fleet):
        second = await fleet.renew()
        assert pairs() == [second, first]
        third = await fleet.renew()
        assert pairs() == [third, second, first]
        storing = asyncio.create_task(fleet.car.keep_storing())
        fleet.car.hear_verdict(third, accepted=True)
        await until(lambda: pairs() == [third])
        storing.cancel()


def test_a_router_whose_new_certificate_is_refused_renews_the_old_one_again(play, monkeypatch):
    monkeypatch.setattr(probation, "FIRST_WAIT_S", 0.0)

    @play
    async def _(fleet):
        old = fleet.car.identity.certificate
        fleet.car.hear_verdict(await fleet.renew(), accepted=False)
        await until(lambda: fleet.car.identity.certificate == old)
        fleet.car.hear_verdict(old, accepted=True)
        assert fleet.report() == "due"
        assert requests.read(await fleet.car.request()).renews == old
        assert await fleet.renew() == boot("a1").certificate
        assert (fleet.report(), boot("a1").pairs[1].certificate) == ("good", old)
