// The status page's panels. Each draws one topic, or gives null to stay hidden.
import { charts, spellPost } from "./chart.js";
import { language, make } from "./common.js";
import { deadSpots, lines, overview, summary } from "./fleet.js";
import { consist } from "./freight.js";
import { bits, bytes, day, figures, known, matching, number, percent, seconds, state, table } from "./parts.js";
import { meaningOf, say } from "./words.js";

function train(view) {
  const drawn = view.formations.flatMap((formation, n) => [
    ...(n ? [make("div", "coupling")] : []),
    make("div", "formation",
      make("h3", "", `${say("Formation")} ${formation.name}${formation.orientation === "turned" ? ` (${say("turned")})` : ""}`),
      make("div", "cars", ...formation.cars.map((car) => make("span", !formation.relative && car === view.car ? "car ours" : "car", car))),
      make("p", "note", formation.addresses),
      ...(!formation.relative && view.missing_cars.length ? [make("p", "bad", `${say("Missing")}: ${say("car no.")} ${view.missing_cars.join(", ")}`)] : [])),
  ]);
  const ports = table(view.ports, (port) => ({
    "Port": port.side,
    "State": state(port.state),
    "Cables": make("span", "", ...port.cables.flatMap((cable) => [` ${cable.interface} `, state(cable.state)])),
    "Neighbour": port.neighbour && `${port.neighbour.formation} ${port.neighbour.car}`,
    "Sent": number(port.packets_sent),
    "Received": number(port.packets_received),
  }));
  return [make("div", "train", ...drawn), ...(view.ports.length ? ports : [])];
}

function position(at) {
  if (at.state === "unknown") return [make("p", "warn", say("The position is unknown"))];
  return figures({
    "Line": at.line,
    "Post": spellPost(at.post_m),
    "Direction": at.direction && (language === "ja" ? say(`going ${at.direction}`) : at.direction),
    "Speed": known(at.speed_kmh, (speed) => `${speed.toFixed(0)} km/h`),
    "From": at.state === "estimated" ? say("estimated") : at.source,
  });
}

const links = (rows) => rows.length ? table(rows, (link) => {
  const current = (field) => (["down", "stalled"].includes(link.state) ? null : link[field]);
  const isLeftBehind = link.out_of_section && ["down", "connecting"].includes(link.state);
  return {
    "Medium": link.medium,
    ...(link.car ? { "Car": `${link.formation} ${link.car}` } : {}),
    "Peer": link.peer ?? link.endpoint,
    "State": make("span", "", state(link.barred ? "not used" : isLeftBehind ? "out of section" : link.state),
      ...(link.transport === "tcp" ? [" ", make("span", "note", say("on TCP"))] : [])),
    "Used for": link.problem && !isLeftBehind ? make("span", "note", say(link.problem)) : link.chosen_for.map(say).join(", ") || null,
    "Round trip": number(current("round_trip_ms"), (time) => `${time.toFixed(1)} ms`),
    "Queued": number(current("queued_ms"), (time) => `${time.toFixed(1)} ms`),
    "Rate out": number(current("rate_out_bps"), bits),
    "Rate in": number(current("rate_in_bps"), bits),
    "Loss out": number(current("loss_out"), percent),
    "Loss in": number(current("loss_in"), percent),
  };
}) : null;

const quotas = (rows) => rows.length ? table(rows, (row) => ({
  "Medium": row.medium + (row.for_roaming ? ` (${say("roaming")})` : ""),
  "State": state(row.over_quota ? "past quota" : "within quota"),
  "Used": number(row.used_bytes, (used) => `${bytes(used)} (${percent(used / row.quota_bytes)})`),
  "Quota": number(row.quota_bytes, (size) => `${bytes(size)}/${say(row.period)}`),
  "Resets": known(row.resets_at, (time) => new Date(1000 * time).toLocaleString(language, { dateStyle: "medium", timeStyle: "short" })),
  "Priorities carried": !row.over_quota ? say("all") : row.quota_priority ? `0–${row.quota_priority}` : "0",
})) : null;

const decibels = (value, unit) => number(value, (level) => `${level} ${unit}`);

const modems = (rows) => rows.some((row) => row.kind) ? table(rows.filter((row) => row.kind), (row) => ({
  "Medium": row.medium,
  "State": make("span", "", state(row.state ?? "unknown"), ...(row.roaming ? [" ", state("roaming")] : [])),
  "Operator": row.operator,
  "Technology": row.technology,
  "Cell or access point": row.cell,
  "RSRP": decibels(row.rsrp_dbm, "dBm"),
  "RSRQ": decibels(row.rsrq_db, "dB"),
  "SINR": decibels(row.sinr_db, "dB"),
  "RSSI": decibels(row.rssi_dbm, "dBm"),
  "Recoveries": number(row.remedies),
  "Problems": known(row.problem ?? row.unknown_because, (why) => make("span", "note", say(why))),
})) : null;

const lending = (rows) => rows.length ? table(rows, (row) => ({
  "Medium": row.medium,
  "Formation": row.formation,
  "Lent now to car": number(row.car),
  "Sent": number(row.bytes_sent, bytes),
  "Received": number(row.bytes_received, bytes),
})) : null;

const contact = (row) => state(row.reachable ? "in contact" : "out of contact");
const ground = ([own]) => figures({ "State": contact(own), "Train number": own.number, "Block": own.block });

const certificates = (rows) => {
  const busy = rows.filter((row) => row.state !== "good" || !row.has_revocations);
  return busy.length ? table(busy, (row) => ({
    "Router": row.router,
    "Renewal": say(row.state),
    "Certificate ends": number(row.ends, day),
    "Issuer": row.issuer,
    "Revocations": known(row.has_revocations, (has) => (has ? say("current") : state("old"))),
  })) : null;
};

const routes = (rows) => rows.length ? table(rows, (row) => ({
  "To": row.to,
  "Networks": row.networks.join(", "),
  "By": row.by.join(", ") || state("out of contact"),
})) : null;

const zonesOf = (row) => row.zones ?? [row.zone].filter((name) => name && name !== "main");

const limits = (rows) => table(rows, (row) => {
  const rate = (value) => (row.unit === "bits" ? bits(value) : `${+value.toPrecision(3)} /s`);
  return {
    "Port": row.port,
    "Source": row.sensor ?? row.source ?? say("the rest"),
    ...(rows.some((each) => zonesOf(each).length) ? { "Zone": zonesOf(row).join(", ") || null } : {}),
    "Demand": number(row.demand_per_s, rate),
    "Limit": number(row.limit_per_s, (value) => (value ? rate(value) : state("blocked"))),
    "Passed": number(row.passed),
    "Dropped": number(row.dropped),
  };
});

const zones = (rows) => rows.length > 1 ? table(rows, (row) => ({
  "Zone": row.name,
  "Port": row.interface,
  "State": row.problem ? make("span", "bad", row.problem) : row.interface ? state("up") : say("passed on"),
  "Network": row.network,
  "Best priority": number(row.best_priority),
  "Guests": number(row.guests),
  "Received": number(row.bytes_in, bytes),
  "Sent": number(row.bytes_out, bytes),
  "Refused": number(row.refused),
})) : null;

const drops = (rows) => table(rows.filter((row) => row.packets), (row) => ({
  "Reason": row.reason,
  "Packets": number(row.packets),
  "Meaning": meaningOf(row),
}));

const feeds = (rows) => rows.length ? table(rows, (feed) => ({
  "Name": feed.title ?? feed.name,
  "State": state(feed.state),
  "Value": number(feed.value),
  "Age": number(feed.age_s, seconds),
})) : null;

const messages = ({ waiting, late }) => (waiting ? figures({ Waiting: waiting, Late: late }) : null);

export const PANELS = [
  { topic: "formation", title: "Train", draw: train },
  { topic: "position", title: "Position", draw: position, size: "narrow" },
  { topic: "trains", title: "Ground", draw: (rows, role) => (role === "car" ? ground(rows) : null), size: "narrow" },
  { topic: "fleet", title: "Summary", draw: summary, size: "wide" },
  { topic: "fleet", title: "Lines", draw: (rows, _, { coverage }) => lines(rows, coverage ?? []), size: "wide" },
  { topic: "fleet", title: "Fleet", draw: overview, size: "wide" },
  { topic: "coverage", title: "Dead spots", draw: deadSpots },
  { topic: "certificates", title: "Certificates", draw: certificates },
  { topic: "routes", title: "Routes", draw: (rows) => routes(rows.filter((row) => row.kind !== "train")) },
  { topic: "consist", title: "Consist", draw: consist, size: "wide" },
  { topic: "radio", title: "Radio", draw: (radio) => figures(radio.frames) },
  { topic: "links", title: "Links", draw: links, size: "wide" },
  { topic: "modems", title: "Modems", draw: modems, size: "wide" },
  { topic: "zones", title: "Zones", draw: zones, size: "wide" },
  { topic: "quotas", title: "Quotas", draw: quotas, size: "wide" },
  { topic: "lending", title: "Lending", draw: lending, size: "wide" },
  { topic: "media", title: "Over time", draw: (rows) => charts(matching(rows), "time"), size: "wide" },
  { topic: "media", title: "Along the line", draw: (rows) => charts(matching(rows), "post_m"), size: "wide" },
  { topic: "limits", title: "Limits", draw: limits },
  { topic: "drops", title: "Drops", draw: drops },
  { topic: "feeds", title: "Feeds", draw: feeds },
  { topic: "messages", title: "Messages", draw: messages },
];
