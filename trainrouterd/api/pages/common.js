// What every page needs. Settings come after the # in its address, which no server or log sees.
const settings = new URLSearchParams(location.hash.slice(1).replaceAll("+", "%2B"));
const PATIENCE_MS = 2000;

export const language = (settings.get("lang") ?? navigator.language).startsWith("ja") ? "ja" : "en";
document.documentElement.lang = language;

export function remember(key, value) {
  settings.set(key, value);
  location.hash = settings.toString().replaceAll("+", "%20");
  location.reload();
}

export async function ask(path) {
  const token = settings.get("token");
  const response = await fetch(path, {
    headers: token ? { Authorization: `Bearer ${token}` } : {},
    signal: AbortSignal.timeout(PATIENCE_MS),
  });
  if (!response.ok) throw Object.assign(new Error(path), { status: response.status });
  return response;
}

// Names come from the network, so they only ever become text.
export function write(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

export function make(tag, className, ...children) {
  const element = Object.assign(document.createElement(tag), { className });
  element.append(...children);
  return element;
}

export const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
