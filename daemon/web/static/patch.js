// Brings an element up to date in place, so that what is typed, open, focused or being pressed in it survives.
"use strict";

// These are the person's or page.js's to set.
const OWN_ATTRIBUTES = ["open", "disabled"];

// Not `.id`, which in a form is its field of that name.
const keyOf = (node) => `${node.nodeName} ${node.getAttribute?.("id") ?? ""}`;

function patch(shown, fresh) {
  if (shown.nodeType !== Node.ELEMENT_NODE) {
    if (shown.data !== fresh.data) shown.data = fresh.data;
    return;
  }
  for (const name of new Set([...shown.getAttributeNames(), ...fresh.getAttributeNames()])) {
    const value = fresh.getAttribute(name);
    if (OWN_ATTRIBUTES.includes(name) || value === shown.getAttribute(name)) continue;
    if (value === null) shown.removeAttribute(name);
    else shown.setAttribute(name, value);
  }
  const spare = [...shown.childNodes];
  const children = [...fresh.childNodes].map((child) => {
    const place = spare.findIndex((old) => keyOf(old) === keyOf(child));
    if (place < 0) return child;
    const [old] = spare.splice(place, 1);
    patch(old, child);
    return old;
  });
  for (const old of spare) old.remove();
  // Moving an element takes its focus away, so the elements are put in order first, and the text around them.
  const elements = children.filter((child) => child.nodeType === Node.ELEMENT_NODE);
  elements.forEach((child, place) => shown.children[place] === child || shown.insertBefore(child, shown.children[place] ?? null));
  children.reduceRight((next, child) => {
    const isPlaced = elements.includes(child) || (child.parentNode === shown && child.nextSibling === next);
    if (!isPlaced) shown.insertBefore(child, next);
    return child;
  }, null);
}
