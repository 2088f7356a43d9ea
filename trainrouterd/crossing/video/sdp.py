"""Reads the parameter sets from a camera's SDP (RFC 8866)."""

import base64
import re
from pathlib import Path
from typing import NamedTuple

from trainrouterd.config.textfile import read_text
from trainrouterd.crossing.video.rtp import H264, H265, START_CODE, Codec
from trainrouterd.errors import UserError

CODECS = {"H264": H264, "H265": H265, "HEVC": H265, "JPEG": None, "MP2T": None}
FIXED_TYPES = {"26": "JPEG", "33": "MP2T"}
SETS = "sprop-parameter-sets", "sprop-vps", "sprop-sps", "sprop-pps"
MAX_CHARACTERS, MAX_TYPES, MAX_SETS = 16_000, 32, 32


class Described(NamedTuple):
    codec: Codec | None
    """None for what needs no parameter sets."""
    parameter_sets: tuple[bytes, ...] = ()


def read(path: Path, port: int) -> dict[int, Described]:
    try:
        return parse(read_text(path, most_mib=1), port)
    except ValueError as error:
        raise UserError(f"{path}: {error}") from None


def parse(text: str, port: int) -> dict[int, Described]:
    """By payload type. The port chooses among several videos."""
    if len(text) > MAX_CHARACTERS:
        raise ValueError(f"it has over {MAX_CHARACTERS:,} characters; is this the camera's SDP?")
    sections = re.split(r"(?im)^[^\S\n]*m=", text)[1:]
    videos = [each for each in sections if each.lower().startswith("video")]
    if not videos:
        raise ValueError("it has no line m=video; is this the camera's SDP?")
    if len(videos) > 1:
        videos = [each for each in videos if re.match(rf"\S+\s+{port}\b", each)]
        if len(videos) != 1:
            raise ValueError(f"it has several videos; keep only the one that comes to port {port}")
    words = videos[0].partition("\n")[0].upper().split()
    if len(words) < 4 or not all(re.fullmatch("[0-9]{1,3}", word) for word in words[3:]):
        raise ValueError('its line m=video is not like "m=video 5004 RTP/AVP 96"')
    if len(words[3:]) > MAX_TYPES:
        raise ValueError(f"its line m=video has over {MAX_TYPES} types; keep the one that is sent")
    if "SAVP" in words[2]:
        raise ValueError("the video is encrypted; turn the camera's SRTP off")
    names = {kind: _name(videos[0], kind) for kind in words[3:]}
    if CODECS.keys().isdisjoint(names.values()):
        raise ValueError(
            f"the video is {names[words[3]]!r:.20}; set the camera to H.264, H.265 or MJPEG"
        )
    return {
        int(kind): _described(CODECS[name], _attribute(videos[0], "fmtp", kind))
        for kind, name in names.items()
        if name in CODECS
    }


def _attribute(section: str, name: str, kind: str) -> str:
    return ";".join(re.findall(rf"(?im)^[^\S\n]*a={name}:[^\S\n]*{kind}[^\S\n]+(.*)", section))


def _name(section: str, kind: str) -> str:
    name = _attribute(section, "rtpmap", kind).partition("/")[0].strip().upper()
    if not name and kind not in FIXED_TYPES:
        raise ValueError(f"it has no line a=rtpmap:{kind}, which names the codec")
    return name or FIXED_TYPES[kind]


def _described(codec: Codec | None, fmtp: str) -> Described:
    if not codec:
        return Described(None)
    pairs = (each.partition("=") for each in fmtp.split(";"))
    options = {key.strip().lower(): value.strip() for key, _, value in pairs}
    if options.get("packetization-mode") == "2" or options.get("sprop-max-don-diff", "0") != "0":
        raise ValueError("the video is interleaved; set the camera to send it in order")
    units = [
        _unit(key, each.strip())
        for key in SETS
        for each in options.get(key, "").split(",")
        if each.strip()
    ]
    if len(units) > MAX_SETS:
        raise ValueError(f"its line a=fmtp has over {MAX_SETS} parameter sets")
    sets = sorted((u for u in units if codec.type_of(u) in codec.parameter_sets), key=codec.type_of)
    if units and set(map(codec.type_of, sets)) != set(codec.parameter_sets):
        raise ValueError("its line a=fmtp lacks a parameter set; has the line been cut or wrapped?")
    return Described(codec, tuple(sets))


def _unit(key: str, text: str) -> bytes:
    """Cameras leave the padding off, and some put a start code in front."""
    bare = text.rstrip("=")
    try:
        unit = base64.b64decode(bare + "=" * (-len(bare) % 4), validate=True)
    except ValueError:
        unit = b""
    if not (unit := unit.removeprefix(START_CODE).removeprefix(START_CODE[1:])):
        raise ValueError(f"{key} holds {text!r:.40}, which is not base64")
    return unit
