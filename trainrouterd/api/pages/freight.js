// A freight host's panel and banners. A car looks good only while all its readings are fresh.
import { make } from "./common.js";
import { number, seconds, state, table, toneOf } from "./parts.js";
import { say } from "./words.js";

const stateOf = (car) => (car.state === "heard" && car.stale.length ? "stale" : car.state);
const nameOf = (car) => `${say("Car")} ${car.order} (${car.car})`;

function reading(car, name) {
  const isStale = car.stale.includes(name);
  const age = `${seconds(car.value_ages_s[name])}${isStale ? `, ${say("stale")}` : ""}`;
  return make("span", isStale ? "bad" : "", `${name} ${car.values[name]} (${age})`);
}

export function consist({ cars }) {
  const drawn = cars.map((car) => make("span", `car ${car.alarms.length ? "bad alarm" : toneOf(stateOf(car))}`, car.order));
  const searchable = cars.map((car) => ({ ...car, words: [`${car.order}`, stateOf(car), ...Object.keys(car.values)] }));
  const rows = table(searchable, (car) => ({
    "Order": car.order,
    "Car": car.car,
    "State": car.alarms.length && stateOf(car) === "heard" ? state("alarm") : state(stateOf(car)),
    "Values": Object.keys(car.values).length ? make("div", "tags", ...Object.keys(car.values).map((name) => reading(car, name))) : null,
    "Alarms": car.alarms.length ? make("span", "bad", car.alarms.join(", ")) : null,
    "Relay heard": number(car.age_s, seconds),
  }), cars.length);
  return [make("div", "train", make("div", "cars", ...drawn)), ...rows];
}

export function* freightAlerts(train) {
  const cars = train?.cars ?? [];
  const alarms = cars.filter((car) => car.alarms.length).map((car) => `${nameOf(car)}: ${car.alarms.join(", ")}`);
  if (alarms.length) yield Object.assign(make("strong", "alarm", `${say("Alarm")}: ${alarms.join("\n")}`), { role: "alert" });
  for (const [word, title] of [["silent", "No answer from cars"], ["stale", "Old readings on cars"]]) {
    const orders = cars.filter((car) => stateOf(car) === word).map((car) => car.order);
    if (orders.length) yield `${say(title)}: ${orders.join(", ")}`;
  }
}
