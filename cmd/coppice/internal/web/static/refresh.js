// Keeps a page fresh. It fetches the page again, and changes only what differs in the parts
// marked data-live, so that focus, selection and scrolling stay where they are.
"use strict";

const period = 1000;
const patience = 5000;
let timer;
let latest; // aborts the fetch that is under way

const keyOf = (node) => node.dataset?.key;

function patch(old, fresh) {
  if (old.nodeType !== Node.ELEMENT_NODE) {
    if (old.nodeValue !== fresh.nodeValue) old.nodeValue = fresh.nodeValue;
    return;
  }
  for (const name of old.getAttributeNames()) {
    if (!fresh.hasAttribute(name)) old.removeAttribute(name);
  }
  for (const { name, value } of fresh.attributes) {
    if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  patchChildren(old, fresh);
}

// A child with a key stays the same element when it changes its place.
function patchChildren(old, fresh) {
  const keyed = new Map([...old.children].filter(keyOf).map((child) => [keyOf(child), child]));
  let next = old.firstChild;
  for (const wanted of [...fresh.childNodes]) {
    const fits = next && !keyOf(next) && next.nodeName === wanted.nodeName;
    const kept = keyOf(wanted) ? keyed.get(keyOf(wanted)) : fits && next;
    keyed.delete(keyOf(wanted));
    if (kept) patch(kept, wanted);
    if (kept && kept === next) next = next.nextSibling;
    else old.insertBefore(kept || wanted, next);
  }
  while (next) {
    const gone = next;
    next = next.nextSibling;
    gone.remove();
  }
}

function show(text) {
  const page = new DOMParser().parseFromString(text, "text/html");
  const focused = document.activeElement;
  for (const part of document.querySelectorAll("[data-live]")) patch(part, page.getElementById(part.id));
  if (focused !== document.activeElement && focused.isConnected) focused.focus({ preventScroll: true });
  document.title = page.title;
}

async function refresh() {
  clearTimeout(timer);
  latest?.abort();
  const own = (latest = new AbortController());
  let failed = false;
  try {
    // A login in the page's own address would make fetch refuse it.
    const address = location.origin + location.pathname + location.search;
    const response = await fetch(address, { signal: AbortSignal.any([own.signal, AbortSignal.timeout(patience)]) });
    if (!response.ok && response.status !== 400) throw new Error(response.statusText);
    show(await response.text());
  } catch {
    failed = true;
  }
  if (own.signal.aborted) return;
  document.getElementById("offline").hidden = !failed;
  timer = setTimeout(tick, period);
}

function tick() {
  if (document.hidden || document.getElementById("pause").checked) timer = setTimeout(tick, period);
  else refresh();
}

// A search shows as it is typed, and the address follows it.
document.getElementById("q")?.addEventListener("input", (event) => {
  const fields = [...new FormData(event.target.form)].filter(([, value]) => value);
  history.replaceState(null, "", location.pathname + (fields.length ? "?" + new URLSearchParams(fields) : ""));
  refresh();
});

document.addEventListener("keydown", (event) => {
  const search = document.getElementById("q");
  if (event.key === "/" && search && !event.target.matches("input:not([type=checkbox])")) {
    event.preventDefault();
    search.focus();
  }
});

timer = setTimeout(tick, period);
