import pytest

from trainrouterd.config.loader import loaded
from trainrouterd.errors import UserError

CAR = """\
name = "a1"
role = "car"

[formation]
name = "a"  # 編成
car = 1
low = "eth1"
"""
GROUND = """\
name = "ground"
role = "ground"
local.address = "198.51.100.1"
trust = { ca = "ca.crt", certificate = "g.crt", key = "g.key" }
media.uplink.listen = 4780
"""


@pytest.fixture
def load(tmp_path):
    def run(content):
        path = tmp_path / "router.toml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        with loaded(path) as config:
            return config

    return run


@pytest.mark.parametrize(
    "saved",
    [
        CAR.encode("utf-8-sig"),
        CAR.encode("utf-16"),
        CAR.encode("shift_jis"),
        CAR.replace("\n", "\r\n").encode(),
        CAR.replace("\n", "\r").encode(),
    ],
)
def test_files_as_people_save_them(load, saved):
    assert load(saved) == load(CAR)


def test_paths_are_beside_the_file(load, tmp_path):
    assert load(GROUND).trust.ca == tmp_path / "ca.crt"


SECTION = '[[sections]]\nname = 4\nrouter = "w4"\nmedium = "wlan"\nstart = "1k"\nend = "0k900m"\n'
FEED = '[sensors.x]\naddress = "198.18.1.21"\n[feeds.x]\nformat = "jpeg"\ngroup = "239.1.1.1"\n'
LIMIT = '[[limits]]\nport = "low"\nrate = "5 pps"\n'


@pytest.mark.parametrize(
    ("content", "where", "fix"),
    [
        (CAR + 'hihg = "eth2"', "8: formation.hihg", 'did you mean "high"?'),
        (CAR + "[limit]\nx = 1", "8: limit", 'did you mean "limits"?'),
        (CAR + 'control_socket = "x"', "8: formation.control_socket", "top of the file"),
        (CAR.replace("car = 1\n", ""), "4: formation.car", "required"),
        (CAR.replace("car = 1", 'car = "1"'), "6: formation.car", "without quotes"),
        (CAR.replace("car = 1", "car = 256"), "6: formation.car", "the most is 255"),
        (CAR.replace('"car"', '"Car"'), "2: role", 'did you mean "car"?'),
        (CAR + 'high = "eth1"', "8: formation.high", "already formation.low"),
        (CAR + "high = eth2", "8: 'high = eth2'", "needs quotes"),
        (CAR + "high = \u201ceth2\u201d", "8: ", "curly quotes"),
        (CAR + 'high =\u3000"eth2"', "8: ", "full-width space"),
        (CAR + "car = 2", "8: ", "given twice"),
        (CAR.replace('"a"', '"あ"').encode("shift_jis"), "5: formation.name", "save it as UTF-8"),
        (CAR + '[limits]\nport = "low"', "8: limits", "[[limits]]"),
        (CAR + LIMIT + LIMIT.replace("5 pps", "5"), "13: limits.rate", '"300 packets/s"'),
        (CAR + LIMIT + LIMIT, "11: limits.source", "already"),
        (CAR + LIMIT + 'burst = "1 kB"', "11: limits.burst", '"20 packets"'),
        (CAR + LIMIT + 'source = "10.64.1.5/24"', "11: limits.source", '"10.64.1.0/24"'),
        (CAR + LIMIT.replace("low", "lwo"), "9: limits.port", 'did you mean "low"?'),
        (CAR + "[classes.x]\nport = [\n1,\n2]\nmod = 1", "12: classes.x.mod", '"mode"'),
        (CAR + '[classes.x]\nmode = "duplicated"', "9: classes.x.mode", '"duplicate"'),
        (CAR + "[classes.x]\ndscp = [46, 64]", "9: classes.x.dscp", "0 to 63"),
        (CAR + '[classes."a b"]', "8: classes.a b", "not a name"),
        (CAR + "[classes.x]\n[classes.y]\ndscp = 1", "9: classes.y", "put it last"),
        (CAR + '[media.lte]\nconnect = "192.0.2.300"', "9: media.lte.connect", "IP address"),
        (CAR + '[media.lte]\nconnect = "192.0.2.1"', "8: media.lte.interface", "add it"),
        (CAR + '[ritp]\nroutes = "10.20.0.0/16"', "9: ritp.routes", "is on board"),
        (CAR + '[local]\nkind = "tap"', "8: local.bridge", "name it"),
        (CAR + '[multicast]\nigmp = "v1"', "9: multicast.igmp", "v2"),
        (CAR + '[multicast]\ntrain = "10.1.1.1"', "9: multicast.train", "not a multicast group"),
        (CAR + '[multicast]\ntrain = "224.0.0.251"', "9: multicast.train", "never leaves its LAN"),
        (CAR + '[classes.x]\nlifetime = "1h"', "9: classes.x.lifetime", "1ms to 5min"),
        (CAR + "[classes.x]\nmedia = []", "9: classes.x.media", "the list is empty"),
        (CAR + '[classes.x]\nspill_below = "2 Mbit/s"', "9: classes.x.spill_below", '"cost"'),
        (CAR + "[classes.x]\nspill_below = 2", "9: classes.x.spill_below", "bit/s"),
        (CAR + "[classes.x]\nshare = 0.1", "9: classes.x.share", 'as in "10%"'),
        (CAR + '[classes.x]\nshare = "101%"', "9: classes.x.share", "0.1% to 100%"),
        (CAR + '[classes.x]\nshare = "1%"\npriority = 0', "9: classes.x.share", "priority 0"),
        (
            CAR + '[classes.x]\nshare = "60%"\ndscp = 1\n[classes.y]\nshare = "50%"',
            "12: classes.y.share",
            "come to 110%",
        ),
        (CAR + '[media.x]\nup = "ip link set x up"', "9: media.x.up", "a list of words"),
        (CAR + SECTION, "8: sections", "add [position]"),
        (CAR + SECTION, "11: sections.medium", "no such medium"),
        (CAR + SECTION, "13: sections.end", "higher post"),
        (GROUND.replace('"ground"', '"wayside"'), "1: ritp.serves", "list the networks"),
        (CAR + '[hosts]\npc = "10.65.1.10"', "9: hosts.pc", "in 10.64.0.0/16"),
        (CAR + '[hosts]\npc = "10.64.1.10"\nPC = "10.64.1.11"', "10: hosts.PC", "given twice"),
        (CAR + '[pool]\nnetworks = "100.80.0.0/12"', "8: pool", "for a ground router"),
        (GROUND + 'pool.networks = "100.80.0.0/24"', "6: pool.networks", "too small for a /22"),
        (GROUND + 'dns.zone = "my trains"', "6: dns.zone", "not a domain"),
        (GROUND + "media.uplink.metered = true", "6: media.uplink.metered", "other end"),
        (
            GROUND + '[blocks]\na = "100.64.0.0/20"\nb = "100.64.4.0/22"',
            "8: blocks.b",
            "overlaps a",
        ),
        ('name = "r1"\nrole = "relay"\nsensornet.radio.sleep_pin = "dts"', "3: sensornet", '"rts"'),
        (GROUND + FEED + "above = 3", "11: feeds.x.above", 'for format = "number"'),
        (GROUND + FEED + 'clas = "video"', "11: feeds.x.clas", 'did you mean "class"?'),
        (GROUND + FEED + 'class = "video"', "11: feeds.x.class", "there are none"),
        (GROUND + FEED.replace("feeds.x", "feeds.y"), "8: feeds.y", "add [sensors.y]"),
        (GROUND + FEED.replace("jpeg", "rtp"), "8: feeds.x.udp", "give the port"),
        (GROUND + FEED + "windows = [{ start = 9, end = 1 }]", "11: feeds.x.windows.end", "lower"),
        (GROUND + 'ports.local.capacity = "measured"', "6: ports.local.capacity", "give a rate"),
        (GROUND + '[blocks]\na = "100.64.0.0/24"', "7: blocks.a", "/16 to /23"),
    ],
)
def test_an_error_gives_file_line_key_and_fix(load, tmp_path, content, where, fix):
    with pytest.raises(UserError) as error:
        load(content)
    lines = str(error.value).splitlines()
    assert any(line.startswith(f"{tmp_path}/router.toml:{where}") and fix in line for line in lines)


def test_errors_come_together_in_file_order(load):
    with pytest.raises(UserError) as error:
        load(CAR.replace('"car"', '"cart"') + "x = 1\ny = 2")
    assert [line.split(":")[1] for line in str(error.value).splitlines()] == ["2", "8", "9"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        pytest.param(b"#" * (2**20 + 1), "larger than 1 MiB", id="large"),
        pytest.param("a = " + "[" * 5000, "nested too deeply", id="deep"),
        pytest.param(CAR.encode("utf-16-le"), "save it as UTF-8", id="unmarked"),
    ],
)
def test_what_is_no_config_file(load, content, cause):
    with pytest.raises(UserError, match=cause):
        load(content)
