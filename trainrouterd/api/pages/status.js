// The status page. It asks for one topic at a time, so that the router's packets never wait long.
import { ask, language, make, pause, remember, write } from "./common.js";
import { ago } from "./fleet.js";
import { freightAlerts } from "./freight.js";
import { PANELS } from "./panels.js";
import { day, seconds } from "./parts.js";
import { say } from "./words.js";

const PERIOD_MS = 1000;
const REST_FACTOR = 10; // a router with a large fleet is slow to answer, and is asked less often
const LATE_MS = 3000; // after which an answer that is due no longer counts as live
const PAGE_ROWS = 100;
const MAX_ROWS = 2000;
const SLOW_TOPICS = ["coverage", "certificates"]; // long, and seldom different
const SLOW_PERIOD_MS = 15000;
const EXPIRING_S = 30 * 86400;

const part = (selector) => document.querySelector(selector);
const get = async (topic) => (await ask(`v1/${topic}`)).json();
const sections = PANELS.map(({ title, size = "" }) =>
  Object.assign(make("section", size), { id: title.toLowerCase().replaceAll(" ", "-"), hidden: true }));
let topics = {};
let history = [];
let slowDue = 0;
let contact = { failure: null, askedAt: null, lastsMs: 0 };
let wake = () => {};

// One clock stands still while a laptop sleeps, and the other can be set back.
const clocks = () => [performance.now(), Date.now()];
const msSince = (then) => Math.max(...clocks().map((now, n) => now - then[n]));

// The holding table's newest rows, oldest first.
async function newestRows() {
  const fresh = [];
  let [before, count] = [Number.MAX_SAFE_INTEGER, 10];
  while (fresh.length < MAX_ROWS) {
    const page = await get(`media?before=${before}&rows=${count}`);
    fresh.push(...page);
    before = page.at(-1)?.id ?? 0;
    if (page.length < count || before <= history.at(-1)?.id) break;
    count = PAGE_ROWS;
  }
  history = [...history.filter((row) => row.id < before), ...fresh.reverse()].slice(-MAX_ROWS);
  return history;
}

function* lostContact({ about: { role }, links, routes, trains }) {
  if (role === "car") {
    if ((links.length || trains[0].block) && !trains[0].reachable) yield "No link is up, so the ground is out of reach";
  } else if (routes && !links.some((link) => ["up", "returning"].includes(link.state))) yield "No link is up";
  else if (role === "wayside" && !routes.some((row) => row.kind === "ground" && row.by.length)) yield "No ground router is in reach";
}

function* alerts({ about, links, formation, consist, radio, zones }) {
  yield* freightAlerts(consist);
  yield* [...lostContact(topics)].map(say);
  if (about.config_problem) yield `${say(`The last reload was ${about.undone.length ? "undone" : "refused"}`)}:\n${about.config_problem}`;
  if (about.confirm_within_s !== null) yield `${say("Unless they are confirmed, the new settings are undone in")} ${seconds(about.confirm_within_s)}`;
  if (about.needs_restart.length) yield `${say("Needs a restart")}: ${about.needs_restart.join("; ")}`;
  if (about.certificate_problem) yield about.certificate_problem;
  if (about.certificate_ends && about.certificate_ends - Date.now() / 1000 < EXPIRING_S) {
    yield `${say("The certificate ends on")} ${day(about.certificate_ends)}`;
  }
  yield* about.store_problems;
  yield* new Set(links?.map((link) => link.name_problem).filter(Boolean));
  yield* formation?.faults.map((fault) => fault.message) ?? [];
  yield* formation?.warnings ?? [];
  yield* zones?.filter((zone) => zone.problem).map((zone) => `${say("Zone")} ${zone.name}: ${zone.problem}`) ?? [];
  yield* [consist?.problem, radio?.problem].filter(Boolean);
}

function draw() {
  const { name, role, version, uptime_s } = topics.about;
  const uptime = `${Math.floor(uptime_s / 3600)}:${new Date(1000 * uptime_s).toISOString().slice(14, 19)}`;
  document.title = `${name} · trainrouterd`;
  write(part("#name"), name);
  write(part("#about"), `${say(role)} · ${version} · ${say("up for")} ${uptime}`);
  part("#alerts").replaceChildren(...[...alerts(topics)].map((text) => make("li", "", text)));
  PANELS.forEach(({ topic, title, draw }, n) => {
    const content = topic in topics ? draw(topics[topic], role, topics) : null;
    const heading = make("h2", "", say(title));
    const drawn = make("div", "", heading, ...(content ?? []));
    sections[n].hidden = !content;
    if (!drawn.isEqualNode(sections[n].firstChild)) sections[n].replaceChildren(drawn); // keeps a selection
  });
}

async function refresh() {
  const fresh = { about: await get("about") };
  const takesSlow = performance.now() >= slowDue;
  for (const topic of new Set(PANELS.map((panel) => panel.topic))) {
    if (!fresh.about.topics.includes(topic)) continue;
    if (SLOW_TOPICS.includes(topic) && !takesSlow && topics[topic]?.length > PAGE_ROWS) fresh[topic] = topics[topic];
    else fresh[topic] = await (topic === "media" ? newestRows() : get(topic));
  }
  if (takesSlow) slowDue = performance.now() + SLOW_PERIOD_MS;
  topics = fresh;
  draw();
}

// The page is live only for as long as fresh answers keep coming, whatever holds them up.
function showContact() {
  const { failure, askedAt, lastsMs } = contact;
  const isLive = !failure && askedAt && msSince(askedAt) < lastsMs;
  const age = askedAt && !isLive ? ` · ${say("Last updated")} ${ago(msSince(askedAt) / 1000)}` : "";
  document.body.classList.toggle("offline", !isLive);
  write(part("#contact"), say(isLive ? "Live" : failure ?? "Waiting for the router") + age);
}

part("main").append(...sections);
part("#filter").placeholder = part("#filter").ariaLabel = say("Filter");
part("#filter").addEventListener("input", () => topics.about && draw());
write(part("#language"), language === "ja" ? "English" : "日本語");
part("#language").addEventListener("click", () => remember("lang", language === "ja" ? "en" : "ja"));
write(part("#login label"), say("Token"));
write(part("#login button"), say("Open"));
part("#login").addEventListener("submit", (event) => {
  event.preventDefault();
  remember("token", part("#token").value.trim());
});

document.addEventListener("visibilitychange", () => (showContact(), wake()));
setInterval(showContact, PERIOD_MS / 2);

for (;;) {
  const [askedAt, isFirst] = [clocks(), !topics.about];
  let restMs = PERIOD_MS;
  try {
    if (!document.hidden) {
      await refresh();
      const tookMs = Math.min(10 * PERIOD_MS, msSince(askedAt));
      restMs = Math.max(PERIOD_MS, isFirst ? 0 : Math.min(10 * PERIOD_MS, REST_FACTOR * tookMs));
      contact = { failure: null, askedAt, lastsMs: restMs + 2 * tookMs + LATE_MS };
    }
  } catch (error) {
    part("#login").hidden = error.status !== 401;
    contact.failure = error.status === 401 ? "A token is needed" : "No answer from the router";
  }
  showContact();
  await Promise.race([pause(restMs), new Promise((resolve) => (wake = resolve))]);
}
