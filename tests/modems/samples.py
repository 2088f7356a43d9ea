"""What ModemManager and nl80211 say. pyroute2 encodes the latter, so its numbers check ours."""

from pyroute2.netlink.nl80211 import nl80211cmd

from trainrouterd.modems.readings import MODEM

BEARERS = {
    "/b/0": {
        "Connected": ("b", True),
        "Interface": ("s", "qmapmux0.0"),
        "Ip4Config": ("a{sv}", {"dns1": ("s", "192.0.2.53"), "dns2": ("s", "0.0.0.0")}),
    }
}
LOCATION = {1: ("s", "440,10,0,01A2B3C,A1")}


def interfaces(state=11, registration=1, technologies=1 << 14, **signals):
    figures = {
        kind: ("a{sv}", {key: ("d", value) for key, value in values.items()})
        for kind, values in signals.items()
    }
    return {
        MODEM: {
            "State": ("i", state),
            "Ports": ("a(su)", [("cdc-wdm0", 6), ("wwan0", 2)]),
            "AccessTechnologies": ("u", technologies),
            "SignalQuality": ("(ub)", (60, True)),
            "Bearers": ("ao", list(BEARERS)),
        },
        f"{MODEM}.Modem3gpp": {
            "RegistrationState": ("u", registration),
            "OperatorName": ("s", "Net\n\x1b[2J"),
        },
        f"{MODEM}.Signal": figures,
    }


def nl80211(**attributes):
    message = nl80211cmd()
    message["attrs"] = [[f"NL80211_ATTR_{name}", value] for name, value in attributes.items()]
    message.encode()
    return bytes(message.data[16 : message["header"]["length"]])


CARD = nl80211(IFINDEX=3, SSID="Depot 車庫")
ACCESS_POINT = nl80211(
    MAC="02:00:00:00:00:0a",
    STA_INFO={"attrs": [["NL80211_STA_INFO_SIGNAL", -58], ["NL80211_STA_INFO_SIGNAL_AVG", -61]]},
)
