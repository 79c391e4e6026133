// Keeps the page current, says so loudly when it is not, and holds back a button that has just moved.
// Forms are sent without leaving the page, which would lose what is typed and the browser's leave to sound.
"use strict";

const POLL_MS = 2000;
const LOST_MS = 10000;
const SETTLE_MS = 1500;
const UNREACHABLE = { what: "No connection to the web server", cause: "" };
const LOGGED_OUT = { what: "You are logged out", cause: "" };
const UNANSWERED = "No answer came, so this may or may not have been done. Look before you send it again.";
// These only ever withhold insulin, so they may overtake a request that is still waiting for the radio.
const MAY_OVERTAKE = ["/pause", "/cancel"];

const all = (selector, root = document) => [...root.querySelectorAll(selector)];
const one = (selector, root = document) => root.querySelector(selector);
const parse = async (reply) => new DOMParser().parseFromString(await reply.text(), "text/html");
// One clock stops while a phone sleeps and the other can be set back, so an age is the larger of the two.
const stamp = () => [Date.now(), performance.now()];
const ageMs = (then) => Math.max(...stamp().map((now, i) => now - then[i]));

const sending = new Set(); // the forms that wait for an answer
let places = new WeakMap();
let asked = stamp(); // when the data on the page was asked for
let fault = faultIn(document);
let refreshes = 0;
let newestShown = 0;

function faultIn(page) {
  const cause = one("[data-fault]", page)?.dataset.fault;
  return cause && { what: "No connection to the daemon", cause };
}

// Whether the server answered.
async function refresh() {
  const [started, turn] = [stamp(), ++refreshes];
  const [reply, page] = await fetch("/live", { signal: AbortSignal.timeout(LOST_MS + 2000) })
    .then(async (reply) => [reply, await parse(reply)])
    .catch(() => []);
  if (turn < newestShown || fault === LOGGED_OUT) return Boolean(reply);
  newestShown = turn;
  if (reply?.status === 401) {
    // It stays here and sounds, as a quiet login form would leave the person unwatched.
    for (const part of all("[data-live], .columns")) part.replaceChildren();
    fault = LOGGED_OUT;
  } else if (reply?.ok) {
    for (const part of all("[data-live]")) patch(part, page.getElementById(part.id));
    [fault, asked] = [null, started];
  } else {
    if (page?.getElementById("notice")) patch(one("#notice"), page.getElementById("notice"));
    fault = (page && faultIn(page)) ?? UNREACHABLE;
  }
  paint();
  return Boolean(reply);
}

async function poll() {
  try {
    await refresh();
  } finally {
    setTimeout(poll, POLL_MS);
  }
}

// Nothing if the server took the form, and else why not.
async function post(form) {
  try {
    const body = new URLSearchParams(new FormData(form));
    const reply = await fetch(form.getAttribute("action"), { method: "POST", body, redirect: "manual" });
    if (reply.type === "opaqueredirect") return "";
    return one("[role=alert]", await parse(reply))?.textContent ?? UNANSWERED;
  } catch {
    return UNANSWERED;
  }
}

async function send(form) {
  let refusal = await post(form);
  if (!(await refresh())) refusal ||= UNANSWERED;
  setText(one("#unanswered"), refusal);
  one("#unanswered").hidden = !refusal;
  // Until its outcome is seen, a form keeps its ID, so that sending it again counts once.
  if (refusal) return;
  const digits = Array.from(crypto.getRandomValues(new Uint8Array(16)), (byte) => (byte % 16).toString(16));
  one("[name=once]", form)?.setAttribute("value", digits.join(""));
  if (one("[data-bad-input]")) return;
  form.reset();
  form.closest("details")?.removeAttribute("open");
  document.activeElement?.blur();
  scrollTo(0, 0);
}

function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

function paint() {
  const isOld = ageMs(asked) > LOST_MS;
  const lost = fault || (isOld && UNREACHABLE);
  document.body.classList.toggle("lost", Boolean(lost));
  document.body.classList.toggle("sending", sending.size > 0);
  one("#lost").hidden = !lost;
  one("#lost form").hidden = lost !== LOGGED_OUT;
  setText(one("#lost strong"), lost ? lost.what : "");
  setText(one("#lost small"), lost ? lost.cause : "");
  const state = lost ? "NO CONNECTION · " : one(".alarm") ? "ALARM · " : "";
  document.title = state + (one("[data-title]")?.dataset.title ?? "bolusd");
  // Old data alone is no fault: a tab in the background may simply not have been let ask.
  soundAlarm(Boolean(one("[data-urgent]") || (fault && isOld)));

  const nowS = Number(one("[data-now]")?.dataset.now) + ageMs(asked) / 1000;
  for (const timer of all("[data-expires]")) {
    const leftS = Math.max(0, Math.floor(timer.dataset.expires - nowS));
    setText(timer, `${Math.floor(leftS / 60)}:${String(leftS % 60).padStart(2, "0")} left`);
  }
  for (const button of all("[data-guarded]")) {
    const box = button.getBoundingClientRect();
    const place = [box.x + scrollX, box.y + scrollY].map(Math.round).join();
    if (lost || places.get(button)?.place !== place) places.set(button, { place, since: performance.now() });
    button.disabled = sending.size > 0 || performance.now() - places.get(button).since < SETTLE_MS;
  }
}

document.addEventListener("submit", async (event) => {
  const [form, action] = [event.target, event.target.getAttribute("action")];
  if (["/login", "/logout"].includes(action)) return;
  event.preventDefault();
  if (sending.has(form) || (sending.size && !MAY_OVERTAKE.includes(action))) return;
  sending.add(form);
  paint();
  try {
    await send(form);
  } finally {
    sending.delete(form);
    places = new WeakMap(); // so that the second half of a double click finds every button off
    paint();
  }
});

// The back button may bring back a frozen page.
addEventListener("pageshow", (event) => event.persisted && location.reload());
document.addEventListener("visibilitychange", paint);
setInterval(paint, 250);
setTimeout(poll, POLL_MS);
paint();
