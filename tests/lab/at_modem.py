"""An LTE modem on a pseudo-terminal, which speaks the AT commands of 3GPP TS 27.007.

ModemManager takes a network port only from a make that it knows. So this one also has the few
commands that u-blox adds for that, and restarts at `+CFUN=16` as theirs do.
"""

import os
import re
import select
import tty
from threading import Thread

HOME, SEARCHING, DENIED, ROAMING = 1, 2, 3, 5
OPERATORS = {"00101": "Home Net", "00102": "<b>Abroad</b>"}
LTE, UNKNOWN = 7, 255

FIXED = {
    "+CGMI": "u-blox",
    "+CGMM": "TOBY-L210",
    "+CGMR": "15.63",
    "+GCAP": "+GCAP: +CGSM",
    "+WS46=?": "+WS46: (28)",
    "+CGDCONT=?": '+CGDCONT: (1-8),"IP",,,(0),(0)',
    "+CSCS=?": '+CSCS: ("IRA")',
    "+CSCS?": '+CSCS: "IRA"',
    "+CIMI": "001010123456789",
    "+CCID": "+CCID: 8900101234567890123",
    "+CESQ=?": "+CESQ: (0-63,99),(0-7,99),(0-96,255),(0-49,255),(0-34,255),(0-97,255)",
    "+CGACT=?": "+CGACT: (0-1)",
    "+UUSBCONF?": '+UUSBCONF: 2,"ECM",,"0x1143"',
    "+UBMCONF?": "+UBMCONF: 2",
    "+URAT=?": "+URAT: (0-6),(0,2,3)",
    "+URAT?": "+URAT: 3",
    "+UAUTHREQ=?": "+UAUTHREQ: (1-8),(0-3),,",
}
ACCEPTED = re.compile(
    r"|[EVXZ]\d?|&C1|\+(CMEE|CSCS|CG?REG|CEREG|CGATT|UAUTHREQ)=[^?]+|\+COPS=0|\+CGREG\?"
)


class AtModem:
    """A test sets its attributes. `on_event` hears "connected", "disconnected" and "reset"."""

    def __init__(self, serial, address, gateway, on_event):
        self._serial, self._address, self._gateway = serial, address, gateway
        self._on_event = on_event
        self.sim, self.registration = "READY", HOME
        self.rsrp_dbm, self.rsrq_db, self.cell = -95, -11, 0x1A2B3C
        self._contexts, self._active, self._power, self._names = {}, set(), 1, 2
        self._master, self._slave = os.openpty()
        tty.setraw(self._slave)
        self.path, self._is_open = os.ttyname(self._slave), True
        self._thread = Thread(target=self._serve, daemon=True)
        self._thread.start()

    def close(self):
        self._is_open = False
        self._thread.join()
        os.close(self._master)
        os.close(self._slave)

    def register(self, registration):
        self.registration = registration
        os.write(self._master, f"\r\n+CEREG: {self._place()}\r\n".encode())

    def _place(self):
        where = f',"00A1","{self.cell:08X}",{LTE}' * (self.registration in (HOME, ROAMING))
        return f"{self.registration}{where}"

    def _serve(self):
        unread = b""
        while self._is_open:
            if select.select([self._master], [], [], 0.1)[0]:
                *lines, unread = (unread + os.read(self._master, 4096)).split(b"\r")
                for line in lines:
                    if found := re.search(r"AT(.*)", line.decode(errors="replace")):
                        os.write(self._master, self._reply(found[1].strip()).encode())

    def _reply(self, command):
        answer = self._answer(command)
        if answer is None or answer.startswith("+CME"):
            return f"\r\n{answer or 'ERROR'}\r\n"
        return f"\r\n{answer}\r\n" * bool(answer) + "\r\nOK\r\n"

    def _answer(self, command):
        name, _, rest = command.partition("=")
        values, is_in = rest.replace('"', "").split(","), self.registration in (HOME, ROAMING)
        match name, values:
            case "+CGSN", _:
                return f"35000000000000{self._serial}"
            case "+CPIN?", _:
                return f"+CPIN: {self.sim}" if self.sim else "+CME ERROR: 10"
            case "+CFUN?", _:
                return f"+CFUN: {self._power},0"
            case "+CFUN", ["16"]:
                self._active.clear()
                self._on_event("reset")
            case "+CFUN", [("1" | "4") as power]:
                self._power = int(power)
            case "+CEREG?" | "+CREG?", _:
                return f"{name[:-1]}: 2,{self._place()}"
            case "+COPS", ["3", form]:
                self._names = int(form)
            case "+COPS?", _:
                code = "00102" if self.registration == ROAMING else "00101"
                spelt = code if self._names == 2 else OPERATORS[code]
                return f'+COPS: 0,{self._names},"{spelt}",{LTE}' if is_in else "+COPS: 0"
            case "+CSQ", [""]:
                heard = self.rsrp_dbm is not None
                return f"+CSQ: {max(0, min(31, (self.rsrp_dbm + 140) // 2)) if heard else 99},99"
            case "+CESQ", [""]:
                levels = UNKNOWN, UNKNOWN
                if self.rsrp_dbm is not None:
                    levels = round(2 * self.rsrq_db + 40), self.rsrp_dbm + 141
                return "+CESQ: 99,99,255,255,{},{}".format(*levels)
            case "+CGDCONT?", _:
                rows = self._contexts.items()
                return "\r\n".join(f'+CGDCONT: {n},"IP","{apn}","",0,0' for n, apn in rows)
            case "+CGDCONT", [number, _, apn, *_]:
                self._contexts[number] = apn
            case "+CGACT?", _:
                return "\r\n".join(f"+CGACT: {n},{int(n in self._active)}" for n in self._contexts)
            case "+CGACT", ["1", number] if is_in:
                self._active.add(number)
                self._on_event("connected")
            case "+CGACT", ["0", number]:
                self._active.discard(number)
                self._on_event("disconnected")
            case "+UIPADDR", [number] if number in self._active:
                return f'+UIPADDR: {number},"usb0:0","{self._gateway}","255.255.255.240","",""'
            case "+CGCONTRDP", [number] if number in self._active:
                own = f'"{self._contexts[number]}","{self._address}.255.255.255.240"'
                return f'+CGCONTRDP: {number},5,{own},"{self._gateway}","{self._gateway}",""'
            case _:
                return FIXED.get(command, "" if ACCEPTED.fullmatch(command) else None)
        return ""
