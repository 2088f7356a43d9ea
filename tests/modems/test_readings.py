from ipaddress import ip_address

import pytest
from pyroute2.netlink.nl80211 import NL80211_NAMES

from tests.modems.samples import ACCESS_POINT, BEARERS, CARD, LOCATION, interfaces
from trainrouterd.modems import readings, wlan
from trainrouterd.ritp.media.signal import Signal

LTE = {"rsrp": -101.25, "rsrq": -12.0, "snr": 7.4, "rssi": -70.0}


def read(**keys):
    return readings.read("/m/0", interfaces(**keys), BEARERS, LOCATION)


def test_a_connected_modem():
    modem = read(Lte=LTE, Nr5g={"rsrp": -80.0}, technologies=3 << 14, registration=5)
    assert modem.signal == Signal("Net??[2J", "5G", "1A2B3C", True, -101.2, -12, 7.4, -70)
    assert modem.interfaces == {"wwan0", "qmapmux0.0"}
    assert (modem.trouble, modem.name_servers) == (None, (ip_address("192.0.2.53"),))


@pytest.mark.parametrize("value", [float("nan"), float("-inf"), -1.8e308, -32768.0, "high"])
def test_a_figure_that_stands_for_unknown_is_not_taken_for_one(value):
    assert read(Lte={"rsrp": value, "rsrq": -9.0}).signal[4:6] == (None, -9)


def test_an_old_signal_is_not_shown_without_coverage():
    modem = read(Lte=LTE, registration=2)
    assert (modem.trouble, modem.signal, modem.has_good_signal) == ("no coverage", Signal(), False)


def test_a_wlan():
    expected = Signal("Depot 車庫", "WLAN", "02:00:00:00:00:0a", rssi_dbm=-61)
    assert (wlan.read(CARD, [ACCESS_POINT]), wlan.read(CARD, [])) == (expected, None)
    commands = [NL80211_NAMES[f"NL80211_CMD_GET_{each}"] for each in ("INTERFACE", "STATION")]
    assert commands == [wlan.GET_INTERFACE, wlan.GET_STATION]


@pytest.mark.parametrize(("rsrp_dbm", "is_good"), [(-110.0, True), (-120.0, False)])
def test_a_weak_signal_excuses_a_silence(rsrp_dbm, is_good):
    assert read(Lte={"rsrp": rsrp_dbm}).has_good_signal == is_good
