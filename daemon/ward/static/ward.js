// Keeps the cards current and in order, and says so loudly when it cannot.
"use strict";

const POLL_MS = 2000;
const LOST_MS = 10000;

// One clock stops while a laptop sleeps and the other can be set back, so an age is the larger of the two.
const stamp = () => [Date.now(), performance.now()];
const ageMs = (then) => Math.max(...stamp().map((now, i) => now - then[i]));

const lostBanner = document.getElementById("lost");
let asked = stamp(); // when the data on the page was asked for
let isLoggedOut = false;
let hasFailed = false;

// An item that has not changed stays in place, so that a click on it is not lost.
function show(page) {
  for (const list of document.querySelectorAll("[data-items]")) {
    const items = [...page.getElementById(list.id).children].map((item) => {
      const shown = document.getElementById(item.id);
      return shown?.isEqualNode(item) ? shown : item;
    });
    for (const old of [...list.children]) if (!items.includes(old)) old.remove();
    items.forEach((item, place) => list.children[place] === item || list.insertBefore(item, list.children[place]));
  }
}

async function poll() {
  const started = stamp();
  try {
    const reply = await fetch("/live", { signal: AbortSignal.timeout(LOST_MS) });
    isLoggedOut = reply.status === 401;
    // It stays here and sounds, as a quiet login form would leave the ward unwatched.
    if (isLoggedOut) document.querySelectorAll("[data-items]").forEach((list) => list.replaceChildren());
    if (reply.ok) {
      show(new DOMParser().parseFromString(await reply.text(), "text/html"));
      asked = started;
    }
    hasFailed = !reply.ok;
  } catch {
    hasFailed = true;
  }
  paint();
  setTimeout(poll, POLL_MS);
}

function paint() {
  // A hidden tab may run its timers only once a minute, so there old data alone is no fault.
  const isLost = isLoggedOut || (ageMs(asked) > LOST_MS && (hasFailed || !document.hidden));
  const calls = Boolean(document.querySelector("main [data-urgent]"));
  document.body.classList.toggle("lost", isLost);
  lostBanner.hidden = !isLost;
  document.getElementById("logged-out").hidden = !isLoggedOut;
  document.getElementById("unreachable").hidden = isLoggedOut;
  document.title = `${isLost ? "NO CONNECTION · " : calls ? "ALARM · " : ""}Ward · bolusd`;
  soundAlarm((isLost && hasFailed) || calls);
}

document.addEventListener("visibilitychange", paint);
setInterval(paint, 1000);
setTimeout(poll, POLL_MS);
paint();
