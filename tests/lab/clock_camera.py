"""A camera that films a clock, and a watch on what the cab page shows of it.

The top of each picture is a bar code of the time at which it was drawn. The lab's hosts share the
machine's wall clock, so a script in the page can tell any picture's true age.
"""

from tests.crossing.clips import FFMPEG, X264

BITS, TICK_MS = 20, 20
_BARS = f"255*mod(floor(T*1000/{TICK_MS}/pow(2,X)),2)"
_CLOCK = (
    f"color=size={BITS}x2:rate=10,format=gray,realtime,settb=1/1000,setpts=RTCTIME/1000,"
    f"geq=lum='{_BARS}':interpolation=nearest,scale=320:120:flags=neighbor,pad=320:240,"
    "drawtext=text='%{pts\\:gmtime\\:0\\:%T}':fontcolor=white:fontsize=48:x=50:y=160,"
    "setpts='if(N,max(PTS-STARTPTS,PREV_OUTPTS+1),0)'"
)
_H264 = f"{X264} -tune zerolatency -g 10 -bsf:v dump_extra"
OUTPUTS = {
    "mpegts": f"{_H264} -f mpegts udp://{{}}",
    "rtp": f"{_H264} -f rtp rtp://{{}}",
    "jpeg": "-pix_fmt yuvj420p -f mjpeg udp://{}",
}

# For each feed: how many looks have found it uncovered, and the oldest picture that they saw.
WATCH = f"""void setInterval(() => {{
  window.seen ??= {{}};
  for (const tile of document.querySelectorAll("article")) {{
    const [now, canvas] = [Date.now(), tile.querySelector("canvas")];
    if (canvas.hidden || getComputedStyle(tile.querySelector(".veil")).opacity == "1") continue;
    const row = canvas.getContext("2d").getImageData(0, 60, 320, 1).data;
    let ticks = 0;
    for (let bit = 0; bit < {BITS}; bit++) ticks += (row[64 * bit + 32] > 127) << bit;
    const age_s = ((Math.floor(now / {TICK_MS}) - ticks) % 2 ** {BITS}) * {TICK_MS} / 1000;
    const seen = (window.seen[tile.querySelector(".title").textContent] ??= [0, 0]);
    [seen[0], seen[1]] = [seen[0] + 1, Math.max(seen[1], age_s)];
  }}
}}, 40)"""


def command(kind, address):
    timing = "-t 300 -threads 1 -fps_mode passthrough -enc_time_base 1:1000 -flush_packets 1"
    output = OUTPUTS[kind].format(address)
    return [*FFMPEG, "-filter_complex", _CLOCK, *timing.split(), *output.split()]
