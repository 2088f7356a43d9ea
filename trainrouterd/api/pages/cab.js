// The cab page. Nothing is live by default: each fresh answer buys only the time that it has left.

import { ask, language, pause, write } from "./common.js";

const WORDS = {
  en: {
    quiet: "Nothing is reported ahead",
    receiving: "Reports from the line",
    warning: "Warning",
    "no contact": "No contact",
    "position unknown": "Position unknown",
    "direction unknown": "Position unknown: no direction yet",
    held: "NOT WITHDRAWN\nNothing is arriving now",
    offline: "No answer from the router",
    refused: "Add #token=… to this page's address",
    live: "LIVE",
    broken: "BROKEN UP",
    stale: "STALE",
    waiting: "NO DATA",
    faulty: "NO PICTURE",
    passed: "passed",
    enable: "Turn sound on",
    silence: "Silence",
  },
  ja: {
    quiet: "前方からの通報はありません",
    receiving: "沿線からの通報",
    warning: "警報",
    "no contact": "沿線と通信できません",
    "position unknown": "位置不明",
    "direction unknown": "位置不明(進行方向が未確定)",
    held: "警報は未解除\n現在は受信できません",
    offline: "ルータから応答がありません",
    refused: "アドレスに #token=… を付けてください",
    live: "ライブ",
    broken: "映像に乱れ",
    stale: "更新停止",
    waiting: "データなし",
    faulty: "映像を表示できません",
    passed: "通過済み",
    enable: "音を有効にする",
    silence: "警報音を止める",
  },
}[language];
const LIST_MS = 200;
const PICTURE_MS = 60;
const BEEP_MS = 700;

const tiles = new Map();
const silenced = new Set();
const sound = new AudioContext();
const button = document.getElementById("sound");
let warnings = [];

class Tile {
  constructor() {
    this.root = document.getElementById("feed").content.firstElementChild.cloneNode(true);
    this.part = (selector) => this.root.querySelector(selector);
  }

  update(feed, askedAt) {
    this.feed = feed;
    this.root.classList.toggle("warning", feed.warning);
    this.root.classList.toggle("broken", feed.state !== "live");
    write(this.part(".title"), feed.title ?? feed.name);
    write(this.part(".distance"), spellDistance(feed.distance_m));
    write(this.part(".state"), WORDS[feed.state]);
    const seen = feed.value !== null || !this.part("canvas").hidden;
    const lack = feed.held ? WORDS.held : seen ? WORDS.stale : WORDS.waiting;
    write(this.part(".veil"), feed.problem ? `${WORDS.faulty}\n${feed.problem}` : lack);
    if (feed.format !== "number") {
      this.watching ??= this.watch();
    } else if (feed.value !== null) {
      write(this.part(".value"), `${+feed.value.toPrecision(6)} ${feed.unit ?? ""}`);
      this.liftVeil(askedAt, feed.age_s ?? Infinity);
    }
  }

  // The age was true at some moment after we asked, so counting from then errs toward stale.
  liftVeil(askedAt, age_s) {
    const duration = 1000 * (this.feed.stale_after_s - age_s);
    this.lifted?.cancel();
    if (!(askedAt + duration > performance.now())) return;
    this.lifted = this.part(".veil").animate({ opacity: [0, 1] }, { duration, easing: "step-end", fill: "forwards" });
    this.lifted.startTime = Math.min(askedAt, document.timeline.currentTime);
  }

  async watch() {
    const canvas = this.part("canvas");
    while (tiles.get(this.feed.name) === this) {
      const askedAt = performance.now();
      try {
        const response = await ask(`v1/feeds/${encodeURIComponent(this.feed.name)}/picture`);
        const picture = await createImageBitmap(await response.blob());
        Object.assign(canvas, { width: picture.width, height: picture.height, hidden: false });
        canvas.getContext("2d").drawImage(picture, 0, 0);
        picture.close();
        this.liftVeil(askedAt, Number(response.headers.get("X-Age-Seconds")));
      } catch {
        // With no picture, the veil comes down by itself.
      }
      await pause(PICTURE_MS);
    }
  }
}

function spellDistance(metres) {
  if (metres === null) return "";
  if (metres < 0) return WORDS.passed;
  return metres < 1000 ? `${metres} m` : `${(metres / 1000).toFixed(1)} km`;
}

function showFeeds(feeds, askedAt) {
  for (const name of tiles.keys()) {
    if (!feeds.some((feed) => feed.name === name)) tiles.delete(name);
  }
  const roots = feeds.map((feed) => {
    if (!tiles.has(feed.name)) tiles.set(feed.name, new Tile());
    tiles.get(feed.name).update(feed, askedAt);
    return tiles.get(feed.name).root;
  });
  const main = document.getElementById("feeds");
  if (roots.length !== main.children.length || roots.some((root, n) => root !== main.children[n])) {
    main.replaceChildren(...roots);
  }

  warnings = feeds.filter((feed) => feed.warning);
  for (const name of silenced) {
    if (!warnings.some((feed) => feed.name === name)) silenced.delete(name);
  }
}

function showCab({ state, silent, feeds }, askedAt) {
  showFeeds(feeds, askedAt);
  if (state !== "in contact") showMessage("unsure", WORDS[state] + (silent.length ? ` (${silent.join(", ")})` : ""));
  else showMessage("", warnings.length ? "" : feeds.length ? WORDS.receiving : WORDS.quiet);
}

// A standing warning is named first, whatever else has gone wrong.
function showMessage(kind, text) {
  const names = warnings.map((feed) => feed.title ?? feed.name);
  const warning = names.length ? `${WORDS.warning}: ${names.join(", ")}` : "";
  document.body.className = warning && kind !== "offline" ? "warning" : kind;
  write(document.getElementById("message"), [warning, text].filter(Boolean).join(" — "));
  button.hidden = sound.state === "running" && !isSounding();
  write(button, sound.state === "running" ? WORDS.silence : WORDS.enable);
}

const isSounding = () => warnings.some((feed) => !silenced.has(feed.name));

function beep() {
  if (!isSounding() || sound.state !== "running") return;
  const tone = new OscillatorNode(sound, { type: "square", frequency: 880 });
  tone.connect(new GainNode(sound, { gain: 0.3 })).connect(sound.destination);
  tone.start();
  tone.stop(sound.currentTime + BEEP_MS / 2000);
}

button.addEventListener("click", () => {
  if (sound.state === "running") warnings.forEach((feed) => silenced.add(feed.name));
  sound.resume();
});
setInterval(beep, BEEP_MS);

for (;;) {
  const askedAt = performance.now();
  try {
    showCab(await (await ask("v1/cab")).json(), askedAt);
  } catch (error) {
    showMessage("offline", error.status === 401 ? WORDS.refused : WORDS.offline);
  }
  await pause(LIST_MS);
}
