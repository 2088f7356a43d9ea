"""What a class may ask of the scheduler, with the kernel's TCP.

a1-pc --- [a1] ~~ wlan ~~ [ground] --- office
               ~~ lte  ~~
"""

import pytest

from netlab.namespaces import wait_for
from netlab.traffic.flows import DOWN, UP
from tests.lab.helpers import links, pings
from tests.lab.loads import SENDERS, Bulk, assert_tcp_is_spread, train

each_way = pytest.mark.parametrize("way", [UP, DOWN], ids=["up", "down"])
LTE = {"rate": "10mbit", "delay": 10}


def classes(**tables):
    return {"all": {"classes": tables}}


@each_way
def test_a_class_keeps_to_its_media_even_when_they_are_down(start, way):
    lab = start(**train(classes(rest={"mode": "bond", "media": "wlan"}), wlan=LTE, lte=LTE))
    assert_tcp_is_spread(lab, way, SENDERS[way], "wlan")
    lab.link("wlan", cut="both")
    wait_for(lambda: links(lab, "a1")["wlan"]["state"] != "up", "wlan to fall silent")
    assert not pings(lab, way[0], way[2])
    lab.link("wlan", restore=True)
    wait_for(lambda: pings(lab, way[0], way[2]), "traffic to return")


@each_way
def test_a_dear_link_helps_a_cheap_one_that_gives_too_little(start, way):
    config = classes(rest={"prefer": "cost", "spill_below": "2 Mbit/s"})
    config["a1"] = {"media": {"wlan": {"cost": 0}, "lte": {"cost": 10}}}
    lab = start(**train(config, wlan={"rate": "200kbit", "delay": 5}, lte=LTE))
    with Bulk(lab, way) as bulk:
        bulk.bring(2_000_000)  # wlan alone would need 80 s


@each_way
def test_a_share_gets_through_beside_a_better_priority_that_fills_the_link(start, way):
    config = classes(first={"dscp": 34, "priority": 1}, rest={"priority": 5, "share": "30%"})
    lab = start(**train(config, lte=LTE))
    with Bulk(lab, way) as worse, Bulk(lab, way, dscp=34) as better:
        better.bring(1_000_000)
        before = worse.received
        better.bring(2_000_000)
        assert worse.received - before > 300_000
