// The ground's view of the fleet: trains and coverage along each line, and the worst trains first.
import { roundStep, spellPost, ticks } from "./chart.js";
import { language, make } from "./common.js";
import { bytes, day, figures, matching, number, percent, state, table, toneOf } from "./parts.js";
import { say } from "./words.js";

const MAX_LINES = 6;
const COLUMNS = 400; // of a coverage strip
const LETTER_PX = 8;
const GRAVE = [
  "no certificate", "certificate revoked", "certificate ended", "out of contact", "settings undone", "formation fault", "cars missing",
  "cars outside block",
];
const CARS_OF = { "cars missing": "missing_cars", "cars outside block": "cars_outside_block", "cable down": "cars_with_cable_down" };
const SHADES = { dead: "No link", patchy: "No link at times", slow: "Under 1 Mbit/s", fair: "Under 10 Mbit/s", fast: "Faster" };
const WORST_FIRST = Object.keys(SHADES);

const problemTone = (problem) => (GRAVE.includes(problem) ? "bad" : "warn");
const trainTone = ({ problems: [worst], is_position_old }) => (worst ? problemTone(worst) : is_position_old ? "idle" : "good");
const spellProblem = (train) => (problem) => {
  const cars = Object.hasOwn(CARS_OF, problem) && train[CARS_OF[problem]];
  return cars?.length ? `${say(problem)} (${say("car no.")} ${cars.join(", ")})` : say(problem);
};
// A train that we cannot hear may have changed in any way.
const isSilent = (train) => !train.reachable || train.problems.includes("no report");
const spellPlace = (train) => `${train.line} ${spellPost(train.post_m)}${train.is_position_old ? ` (${ago(train.age_s)})` : ""}`;
const tags = (parts) => (parts.length ? make("div", "tags", ...parts) : null);
const styled = (element, style) => (Object.assign(element.style, style), element);

function grouped(rows, key) {
  const groups = new Map();
  for (const row of rows) (groups.get(row[key]) ?? groups.set(row[key], []).get(row[key])).push(row);
  return groups;
}

export const summary = (trains) => figures({
  "Formations": trains.length.toLocaleString(language),
  "In contact": trains.filter((train) => train.reachable).length.toLocaleString(language),
  "With problems": trains.filter((train) => train.problems.length).length.toLocaleString(language),
});

export function ago(age) {
  const [unit, size] = [["day", 86400], ["hour", 3600], ["minute", 60]].find(([, each]) => age >= each) ?? ["second", 1];
  return new Intl.RelativeTimeFormat(language, { style: "short", numeric: "auto" }).format(-Math.floor(age / size), unit);
}

const used = (train) => ({ medium, used_bytes, quota_bytes }) =>
  make("span", quota_bytes && used_bytes >= quota_bytes ? "bad" : isSilent(train) ? "idle" : "",
    `${medium} ${bytes(used_bytes)}${quota_bytes ? ` (${Math.round((100 * used_bytes) / quota_bytes)}%)` : ""}`);

export const overview = (trains) => table(trains, (train) => ({
  "Formation": train.formation,
  "Train number": train.number,
  "State": state(train.reachable ? "in contact" : "out of contact"),
  "Problems": tags(train.problems.filter((each) => each !== "out of contact").map((each) => make("span", problemTone(each), spellProblem(train)(each)))),
  "Post": train.line && make("span", train.is_position_old ? "idle" : "", spellPlace(train)),
  "Links": tags(train.links.map((link) => make("span", toneOf(link.state), link.state === "up" ? link.medium : `${link.medium} ${say(link.state)}`))),
  "Data used": tags(train.data.map(used(train))),
  "Version": train.version,
  "Certificate ends": number(train.certificate_ends, day),
  "Issuer": train.issuer,
  "Reported": number(train.age_s, ago),
}));

function shadeOf({ dead_share, rate_bps }) {
  if (dead_share >= 0.5) return "dead";
  return dead_share >= 0.1 ? "patchy" : rate_bps < 1e6 ? "slow" : rate_bps < 1e7 ? "fair" : "fast";
}

// Each column shows the worst that it covers, so that a short dead spot on a long line is still seen.
function strip(stretches, shareOf) {
  const columns = Array(COLUMNS).fill(WORST_FIRST.length);
  for (const stretch of stretches) {
    const rank = WORST_FIRST.indexOf(shadeOf(stretch));
    const end = Math.min(COLUMNS, COLUMNS * shareOf(stretch.end_m));
    for (let n = Math.floor(COLUMNS * shareOf(stretch.start_m)); n < end; n++) columns[n] = Math.min(columns[n], rank);
  }
  const starts = [...columns.keys()].filter((n) => columns[n] !== columns[n - 1]);
  return make("div", "strip", ...starts.map((start, n) =>
    styled(make("span", WORST_FIRST[columns[start]] ?? ""), { flexGrow: (starts[n + 1] ?? COLUMNS) - start })));
}

// `trains` are the worst first. Those get the room for labels, and are drawn on top.
function track(trains, shareOf) {
  const widthPx = Math.max(200, innerWidth - 220);
  const taken = { up: [], down: [] };
  const drawn = trains.flatMap((train) => {
    const [tone, share] = [trainTone(train), shareOf(train.post_m)];
    const name = (train.number ?? train.formation) + (train.is_position_old ? ` (${ago(train.age_s)})` : "");
    const [left, side] = [`${(100 * share).toFixed(2)}%`, train.direction ?? "down"];
    const mark = styled(make("span", `mark ${tone} ${train.direction ?? ""}`), { left, opacity: train.is_position_old ? 0.4 : "" });
    mark.title = [train.formation, train.number, spellPlace(train), ...train.problems.map(spellProblem(train))].filter(Boolean).join(" · ");
    const [x, half] = [share * widthPx, (LETTER_PX * (name.length + 1)) / 2];
    const isCrowded = !train.problems.length && trains.length > 60;
    if (isCrowded || taken[side].some(([other, itsHalf]) => Math.abs(other - x) < half + itsHalf)) return [mark];
    taken[side].push([x, half]);
    return [mark, styled(make("span", `label ${tone} ${side}`, name), { left })];
  });
  return make("div", "track", ...drawn.reverse());
}

function diagram(line, all, shown, stretches) {
  const posts = [...all.map((train) => train.post_m), ...stretches.flatMap((each) => [each.start_m, each.end_m])];
  const [least, most] = posts.reduce(([a, b], post) => [Math.min(a, post), Math.max(b, post)], [Infinity, -Infinity]);
  const step = roundStep(Math.max(1000, most - least) / Math.min(10, innerWidth / 130));
  const [low, high] = [Math.floor(least / step) * step, Math.max(Math.ceil(most / step), Math.floor(least / step) + 1) * step];
  const shareOf = (post) => (post - low) / (high - low);
  const labels = ticks(low, high, step).map((post) => styled(make("span", "", spellPost(post)), { left: `${100 * shareOf(post)}%` }));
  const strips = [...grouped(stretches, "medium")].flatMap(([medium, own]) => [make("h3", "", medium), strip(own, shareOf)]);
  return make("div", "line", make("h3", "", line), track(shown, shareOf), ...strips, make("div", "posts", ...labels));
}

export function lines(trains, coverage) {
  const placed = trains.filter((train) => train.line);
  const [all, shown, stretches] = [placed, matching(placed), coverage].map((rows) => grouped(rows, "line"));
  const names = [...new Set([...shown.keys(), ...matching(coverage).map((row) => row.line)])];
  if (!names.length) return null;
  const drawn = names.slice(0, MAX_LINES).sort().map((line) => diagram(line, all.get(line) ?? [], shown.get(line) ?? [], stretches.get(line) ?? []));
  const keys = Object.entries(SHADES).map(([shade, words]) => make("span", `key note ${shade}`, say(words)));
  const rest = names.length > MAX_LINES ? [make("span", "note", `${names.length - MAX_LINES} ${say("more lines; use the filter")}`)] : [];
  return [...drawn, make("p", "legend", ...(coverage.length ? keys : []), ...rest)];
}

// A hole in a medium that mostly works comes before the gaps of one that reaches only a few places.
export function deadSpots(coverage) {
  const spots = [...grouped(coverage, "medium").values()].map((own) => {
    const found = [];
    for (const row of own.filter((each) => shadeOf(each) === "dead")) {
      const last = found.at(-1);
      if (last?.line !== row.line || last.end_m !== row.start_m) found.push({ ...row });
      else Object.assign(last, { end_m: row.end_m, dead_share: Math.max(last.dead_share, row.dead_share) });
    }
    const length = (rows) => rows.reduce((sum, row) => sum + row.end_m - row.start_m, 0);
    return [length(found) / length(own), found.sort((a, b) => length([b]) - length([a]))];
  }).sort(([a], [b]) => a - b).flatMap(([, found]) => found);
  return spots.length ? table(spots, (spot) => ({
    "Line": spot.line,
    "Medium": spot.medium,
    "Start": number(spot.start_m, spellPost),
    "Length": number(spot.end_m - spot.start_m, (metres) => `${metres.toLocaleString(language)} m`),
    "Passes with no link": number(spot.dead_share, (share) => percent(share).replace(".0", "")),
    "Passes": number(spot.passes),
  })) : null;
}
