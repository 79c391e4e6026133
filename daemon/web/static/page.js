// Keeps the page current, says so loudly when it is not, and holds back a button that has just moved.
"use strict";

const POLL_MS = 2000;
const LOST_MS = 10000;
const SETTLE_MS = 1500;
const UNREACHABLE = { peer: "the web server", cause: "" };

const all = (selector, root = document) => [...root.querySelectorAll(selector)];
const one = (selector, root = document) => root.querySelector(selector);
// One clock stops while a phone sleeps and the other can be set back, so an age is the larger of the two.
const stamp = () => [Date.now(), performance.now()];
const ageMs = (then) => Math.max(...stamp().map((now, i) => now - then[i]));

const shown = new Map(all("[data-live]").map((part) => [part.id, part.innerHTML]));
const places = new WeakMap();
let asked = stamp(); // when the data on the page was asked for
let fault = faultIn(document);
let sending = false;

function faultIn(page) {
  const cause = one("[data-fault]", page)?.dataset.fault;
  return cause && { peer: "the daemon", cause };
}

function show(page, ids) {
  const focused = document.activeElement?.id;
  for (const id of ids) {
    const part = page.getElementById(id);
    if (shown.get(id) === part.innerHTML) continue;
    shown.set(id, part.innerHTML);
    document.getElementById(id).replaceChildren(...part.childNodes);
  }
  if (focused) document.getElementById(focused)?.focus({ preventScroll: true });
}

async function poll() {
  const started = stamp();
  try {
    const reply = await fetch("/live", { signal: AbortSignal.timeout(LOST_MS + 2000) });
    if (reply.status === 401) {
      document.body.replaceChildren();
      return location.replace("/login");
    }
    const page = new DOMParser().parseFromString(await reply.text(), "text/html");
    show(page, reply.ok ? shown.keys() : ["notice"]);
    fault = reply.ok ? null : (faultIn(page) ?? UNREACHABLE);
    if (reply.ok) asked = started;
  } catch {
    fault = UNREACHABLE;
  }
  paint();
  setTimeout(poll, POLL_MS);
}

function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

function paint() {
  const lost = fault || (ageMs(asked) > LOST_MS && UNREACHABLE);
  document.body.classList.toggle("lost", Boolean(lost));
  one("#lost").hidden = !lost;
  setText(one("#lost strong"), lost ? `No connection to ${lost.peer}` : "");
  setText(one("#lost small"), lost ? lost.cause : "");
  document.title = lost ? "NO CONNECTION · bolusd" : one(".alarm") ? "ALARM · bolusd" : "bolusd";

  const nowS = Number(one("[data-now]")?.dataset.now) + ageMs(asked) / 1000;
  for (const timer of all("[data-expires]")) {
    const leftS = Math.max(0, Math.floor(timer.dataset.expires - nowS));
    setText(timer, `${Math.floor(leftS / 60)}:${String(leftS % 60).padStart(2, "0")} left`);
  }
  for (const button of all("[data-guarded]")) {
    const box = button.getBoundingClientRect();
    const place = [box.x + scrollX, box.y + scrollY].map(Math.round).join();
    if (lost || places.get(button)?.place !== place) places.set(button, { place, since: performance.now() });
    button.disabled = sending || performance.now() - places.get(button).since < SETTLE_MS;
  }
}

document.addEventListener("submit", (event) => {
  // These only ever withhold insulin, so they may overtake a request that is still waiting for the radio.
  if (sending && !["/pause", "/cancel"].includes(event.target.getAttribute("action"))) event.preventDefault();
  sending = true;
  document.body.classList.add("sending");
  paint();
});

// The back button may bring back a frozen page, with a form that has been sent.
addEventListener("pageshow", (event) => event.persisted && location.reload());
document.addEventListener("visibilitychange", paint);
setInterval(paint, 250);
setTimeout(poll, POLL_MS);
paint();
