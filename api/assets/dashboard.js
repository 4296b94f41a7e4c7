// Conveniences on pages that work without them: live refresh, copying, chart values and shortcuts.

const PAUSED = "payhook-live-paused";

/**
 * Handles an event on every element that matches, now or after a refresh.
 * @template {keyof DocumentEventMap} Type
 * @param {Type} type
 * @param {string} selector
 * @param {(element: HTMLElement, event: DocumentEventMap[Type]) => void} handle
 */
function on(type, selector, handle) {
  document.addEventListener(type, (event) => {
    const element = event.target instanceof Element && event.target.closest(selector);
    if (element) handle(/** @type {HTMLElement} */ (element), event);
  });
}

// Live refresh: each [data-live="SECONDS"] is replaced by its like from a new copy of the page.

/** What the server last sent for each region, which the user may since have changed. */
const served = new Map([...document.querySelectorAll("[data-live]")].map((region) => [region.id, region.outerHTML]));
/** A frame may be refused storage. */
const storage = (() => {
  try {
    return sessionStorage;
  } catch {
    return null;
  }
})();
let isPaused = typeof storage?.getItem(PAUSED) === "string";
/** The last refresh failed, so what the page shows is old. */
let isOffline = false;

function showLiveState() {
  for (const button of document.querySelectorAll("[data-live-switch]")) {
    button.setAttribute("aria-pressed", String(!isPaused));
    button.toggleAttribute("data-offline", isOffline);
    button.textContent = isOffline ? "Offline" : "Auto-refresh";
  }
}

/**
 * Nothing may move under somebody who is reading or selecting.
 * @param {Element} region
 */
function isInUse(region) {
  const selection = getSelection();
  const isSelecting = selection && !selection.isCollapsed && region.contains(selection.anchorNode);
  return isSelecting || region.querySelector(":active, .plot .chosen, [data-copied]") !== null;
}

/**
 * Keeps the keyboard's focus and the blocks' scroll positions.
 * @param {Element} region
 * @param {Element} fresh
 */
function replace(region, fresh) {
  const focusable = "a, button, [tabindex]";
  const focused = document.activeElement;
  const [hadFocus, place] = [region.contains(focused), [...region.querySelectorAll(focusable)].findIndex((it) => it === focused)];
  const scrolls = [...region.querySelectorAll("pre")].map((block) => block.scrollTop);
  region.replaceWith(fresh);
  fresh.querySelectorAll("pre").forEach((block, index) => (block.scrollTop = scrolls[index] ?? 0));
  if (hadFocus) {
    const candidates = /** @type {HTMLElement[]} */ ([...fresh.querySelectorAll(focusable)]);
    (candidates.find((it) => it.outerHTML === focused?.outerHTML) ?? candidates[place])?.focus({ preventScroll: true });
  }
  showLiveState();
}

async function refresh() {
  // A frame's cookies and dead ends are not a tab's.
  const headers = new Headers(self === top ? {} : { "X-Framed": "1" });
  const response = await fetch(location.href, { headers, signal: AbortSignal.timeout(15_000) });
  if (response.redirected || response.status === 401) return location.reload();
  if (response.status >= 500) throw new Error("the server is not well");
  if (!response.ok) return;
  const page = new DOMParser().parseFromString(await response.text(), "text/html");
  for (const region of document.querySelectorAll("[data-live]")) {
    const fresh = page.getElementById(region.id);
    if (fresh && fresh.outerHTML !== served.get(region.id) && !isInUse(region)) {
      served.set(region.id, fresh.outerHTML);
      replace(region, fresh);
    }
  }
}

async function keepLive() {
  for (let round = 0, took = 0; ; round++) {
    const regions = [...document.querySelectorAll("[data-live]")];
    if (regions.length === 0) return;
    // A page that has been open for long, or that is slow to make, asks less often.
    const seconds = Math.max(Math.min(round / 10, 10), Math.min(...regions.map((it) => Number(it.getAttribute("data-live")))));
    await new Promise((resolve) => setTimeout(resolve, seconds * 1000 + 3 * took));
    const started = performance.now();
    // A failure is tried again in the next round.
    if (!document.hidden && !isPaused) isOffline = await refresh().then(() => false, () => true);
    showLiveState();
    took = Math.min(performance.now() - started, 10_000);
  }
}

on("click", "[data-live-switch]", () => {
  isPaused = !isPaused;
  if (isPaused) storage?.setItem(PAUSED, "");
  else storage?.removeItem(PAUSED);
  showLiveState();
});

// Copying.

/**
 * The text with its invisible characters as they are, not as they are shown.
 * @param {Node} node
 * @returns {string}
 */
function exactText(node) {
  if (!(node instanceof HTMLElement)) return node.textContent ?? "";
  const character = node.dataset.character;
  return character ? String.fromCodePoint(Number(character)) : [...node.childNodes].map(exactText).join("");
}

/** @param {string} text */
async function copy(text) {
  if (await navigator.clipboard?.writeText(text).then(() => true, () => false)) return;
  // Over plain HTTP, and in most frames, there is only the old way.
  const write = (/** @type {ClipboardEvent} */ event) => {
    event.clipboardData?.setData("text/plain", text);
    event.preventDefault();
  };
  document.addEventListener("copy", write, { once: true });
  if (!document.execCommand("copy")) throw new Error("the browser refused to copy");
}

on("click", "[data-copy]:not([data-copied])", async (button) => {
  const [source, label] = [document.getElementById(button.dataset.copy ?? ""), button.textContent];
  if (!source) return;
  button.dataset.copied = "";
  button.textContent = await copy(exactText(source)).then(() => "Copied", () => "Could not copy");
  setTimeout(() => {
    button.textContent = label;
    delete button.dataset.copied;
  }, 1500);
});

// A chart's values, by pointer or arrow keys.

/**
 * @param {HTMLElement} plot
 * @param {Element | null | undefined} bucket
 */
function showValue(plot, bucket) {
  const tip = plot.querySelector("output");
  if (!tip) return;
  plot.querySelector(".chosen")?.classList.remove("chosen");
  tip.textContent = bucket?.getAttribute("data-tip") ?? "";
  if (!bucket) return;
  bucket.classList.add("chosen");
  const [whole, part] = [plot.getBoundingClientRect(), bucket.getBoundingClientRect()];
  const fitsAfter = part.right + tip.offsetWidth + 8 < whole.right;
  tip.style.left = `${fitsAfter ? part.right - whole.left + 8 : part.left - whole.left - tip.offsetWidth - 8}px`;
}

on("pointerover", ".plot", (plot, event) => showValue(plot, /** @type {Element} */ (event.target).closest("rect")));
on("pointerout", ".plot", (plot, event) => event.pointerType === "mouse" && showValue(plot, null));
on("focusout", ".plot", (plot) => showValue(plot, null));
on("keydown", ".plot", (plot, event) => {
  const step = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
  if (!step) return;
  event.preventDefault();
  const buckets = [...plot.querySelectorAll("rect")];
  const chosen = buckets.findIndex((bucket) => bucket.classList.contains("chosen"));
  showValue(plot, buckets.at(chosen < 0 ? -1 : (chosen + step) % buckets.length));
});

// Event types.

/**
 * Unticks the boxes that take in a pattern, or that it takes in.
 * @param {string} pattern
 */
function untickAround(pattern) {
  const covers = (/** @type {string} */ wide, /** @type {string} */ narrow) => wide.endsWith("*") && narrow.startsWith(wide.slice(0, -1));
  for (const box of /** @type {NodeListOf<HTMLInputElement>} */ (document.querySelectorAll(".types :checked"))) {
    const other = box.name.slice("type:".length);
    if (other !== pattern && (covers(other, pattern) || covers(pattern, other))) box.checked = false;
  }
}

on("change", ".types :checked", (box) => untickAround(box.getAttribute("name")?.slice("type:".length) ?? ""));
on("input", ".types textarea", () => untickAround(""));

on("input", "[list=test-types]", (field) => {
  const { value, list, form } = /** @type {HTMLInputElement} */ (field);
  const example = [...(list?.options ?? [])].find((option) => option.value === value)?.dataset.example;
  const data = form?.querySelector("textarea");
  // With no data, the server sends the type's own. What somebody has typed is kept for a type that has none here.
  if (data && (example || !("typed" in data.dataset))) {
    data.value = example ?? "";
    delete data.dataset.typed;
  }
  document.getElementById("unsigned")?.remove();
  document.getElementById("test-type")?.replaceChildren(value);
});

on("input", "textarea[name=data]", (data) => (data.dataset.typed = ""));

// Live preview: a form's [data-preview="ID"] is replaced by its like from the answer to the form, sent with no button.

let edits = 0;

on("input", "form[data-preview]", async (element) => {
  const [form, edit] = [/** @type {HTMLFormElement} */ (element), ++edits];
  await new Promise((resolve) => setTimeout(resolve, 300));
  if (edit !== edits) return;
  const body = new URLSearchParams([...new FormData(form)].map(([name, value]) => [name, String(value)]));
  const headers = new Headers(self === top ? {} : { "X-Framed": "1" });
  const html = await fetch(location.href, { method: "POST", body, headers }).then((response) => response.text(), () => "");
  const fresh = new DOMParser().parseFromString(html, "text/html").getElementById(form.dataset.preview ?? "");
  if (fresh && edit === edits) document.getElementById(fresh.id)?.replaceChildren(...fresh.childNodes);
});

// Small things.

// A count holds for the form as it was.
on("input", "#job-form", () => document.getElementById("counted")?.remove());

// A new tab has none of a frame's cookies, so a link that may open in one takes the session along.
const rootElsewhere = document.querySelector("meta[name=root-elsewhere]")?.getAttribute("content");
for (const type of /** @type {const} */ (["click", "auxclick", "contextmenu"])) {
  on(type, "a[href^='/dashboard/as/']", (link, event) => {
    const isHere = type === "click" && !(event.ctrlKey || event.metaKey || event.shiftKey);
    if (rootElsewhere && !isHere) link.setAttribute("href", link.getAttribute("href")?.replace(/^\/dashboard\/as\/\w+/, rootElsewhere) ?? "");
  });
}

// A frame from another site may not use `autofocus`.
const wrongName = document.querySelector("[data-wrong]")?.getAttribute("data-wrong");
const wrong = /** @type {HTMLElement | null} */ (
  document.querySelector("[aria-invalid=true]") ?? [...document.getElementsByName(wrongName ?? "")].find((field) => !field.matches("[type=hidden]")) ?? null
);
if (wrong) {
  wrong.closest("details")?.setAttribute("open", "");
  /** @type {HTMLElement | null} */ (wrong.closest("[popover]"))?.showPopover();
  wrong.focus();
}

// On a phone, filters that are not in use would fill the first screen.
if (matchMedia("(width < 720px)").matches) document.querySelector("[data-folds]")?.removeAttribute("open");

on("click", ".rows tr", (row, event) => {
  const isOnControl = /** @type {Element} */ (event.target).closest("a, button, [popover]");
  if (!isOnControl && getSelection()?.isCollapsed) /** @type {HTMLElement | null} */ (row.querySelector(".lead a"))?.click();
});

on("pointerover", "time:not([title])", (time) => {
  time.title = new Date(time.getAttribute("datetime") ?? "").toLocaleString([], { dateStyle: "medium", timeStyle: "long" });
});

on("pointerover", ".clip:not([title])", (text) => {
  if (text.scrollWidth > text.clientWidth) text.title = text.textContent ?? "";
});

on("keydown", "body", (_, event) => {
  if (event.key !== "/" || /** @type {Element} */ (event.target).closest("input, textarea, select")) return;
  event.preventDefault();
  /** @type {HTMLElement | null} */ (document.querySelector("[type=search]"))?.focus();
});

// Keeps empty filters out of the URL.
on("submit", "form.filters:not([method])", (form, event) => {
  event.preventDefault();
  const fields = [...new FormData(/** @type {HTMLFormElement} */ (form))].map(([name, value]) => [name, String(value)]);
  location.search = new URLSearchParams(fields.filter(([, value]) => value)).toString();
});

// A double click must not create two webhooks, or rotate a secret twice.
on("submit", "form[method=post]", (form, event) => {
  if (form.querySelector("[aria-disabled=true]")) return event.preventDefault();
  const button = event.submitter;
  if (!button) return;
  const label = button.textContent;
  const restore = () => {
    button.removeAttribute("aria-disabled");
    button.textContent = label;
  };
  button.setAttribute("aria-disabled", "true");
  button.textContent = button.dataset.busy ?? label;
  addEventListener("pagehide", restore, { once: true });
  // In case the user stops the page from loading.
  setTimeout(restore, 15_000);
});

// A reload must not repeat a notice or a form, nor the history hold a page that shows a secret.
const address = new URL(location.href);
for (const name of ["done", "secret"]) address.searchParams.delete(name);
history.replaceState(null, "", address);

showLiveState();
keepLive();
