// What the status page's panels are made of.
import { language, make } from "./common.js";
import { say } from "./words.js";

const MAX_ROWS = 40;
const GOOD = ["up", "connected", "inside", "coupling", "in contact", "heard", "live", "on", "within quota"];
const BAD = ["down", "missing", "blocked", "silent", "stale", "past quota", "alarm", "failed", "locked"];

export const toneOf = (word) => (GOOD.includes(word) ? "good" : BAD.includes(word) ? "bad" : ["out of section", "not used"].includes(word) ? "idle" : "warn");
export const state = (word) => make("span", `state ${toneOf(word)}`, say(word));
export const known = (value, spell) => (value === null ? "–" : spell(value));
export const number = (value, spell = (n) => n.toLocaleString(language)) => ({ number: known(value, spell) });
export const percent = (share) => `${(100 * share).toFixed(1)}%`;
export const seconds = (time) => `${time.toFixed(0)} s`;

export function bits(rate) {
  const power = Math.min(3, Math.floor(Math.log10(Math.max(1, rate)) / 3));
  return `${+(rate / 1000 ** power).toPrecision(3)} ${["", "k", "M", "G"][power]}bit/s`;
}

export function bytes(count) {
  const power = Math.min(4, Math.floor(Math.log10(Math.max(1, count)) / 3));
  return `${+(count / 1000 ** power).toPrecision(4)} ${["", "k", "M", "G", "T"][power]}B`;
}

export function matching(rows) {
  const wanted = document.getElementById("filter").value.trim().toLowerCase();
  return rows.filter((row) => Object.values(row).flat().some((v) => typeof v === "string" && v.toLowerCase().includes(wanted)));
}

export function table(all, cellsOf, most = MAX_ROWS) {
  const rows = matching(all);
  if (!rows.length) return [make("p", "note", say("None"))];
  const shown = rows.slice(0, most).map(cellsOf);
  const kindOf = (cell) => (cell?.number === undefined ? "" : "number");
  const head = Object.entries(shown[0]).map(([title, cell]) => make("th", kindOf(cell), say(title)));
  const body = shown.map((cells) => Object.values(cells).map((cell) => make("td", kindOf(cell), cell?.number ?? cell ?? "–")));
  const rest = rows.length > most ? [make("p", "note", `${rows.length - most} ${say("more; use the filter")}`)] : [];
  return [make("table", "", ...[head, ...body].map((cells) => make("tr", "", ...cells))), ...rest];
}

export function figures(values) {
  const each = Object.entries(values).map(([title, value]) => make("div", "", make("h3", "", say(title)), make("p", "", value ?? "–")));
  return [make("div", "figures", ...each)];
}

export const day = (time) => new Date(1000 * time).toISOString().slice(0, 10);
