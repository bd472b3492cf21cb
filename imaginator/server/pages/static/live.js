// Keeps a page up to date: fetches it again and changes only what differs, so that the focus,
// the scroll position and whatever has been typed or unfolded stay as they are.

const main = document.querySelector("main");
const connection = document.getElementById("connection");
const HIDDEN_SECONDS = 30;
const TYPING_MILLISECONDS = 150;
// A step unfolds while it runs and folds when it ends, unless the reader has had a hand in it.
const touched = new WeakSet();
const SELECTED = "Not up to date while text is selected";
let timer, request, lastText;
// From a key in a filter until the page shows what it finds.
let isFiltering = false;

function copyAttributes(old, fresh) {
  if (touched.has(old)) fresh.open = old.open;
  for (const { name } of [...old.attributes]) {
    if (!fresh.hasAttribute(name)) old.removeAttribute(name);
  }
  for (const { name, value } of fresh.attributes) {
    if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
}

function update(old, fresh) {
  // An error of a form is in no later answer.
  if (old.isEqualNode(fresh) || old.hasAttribute?.("data-kept")) return;
  if (old.nodeType !== Node.ELEMENT_NODE) {
    old.nodeValue = fresh.nodeValue;
    return;
  }
  copyAttributes(old, fresh);
  const wanted = [...fresh.childNodes];
  const ids = new Set(wanted.map((node) => node.id));
  const known = new Map();
  for (const node of [...old.children]) {
    if (node.id && ids.has(node.id)) known.set(node.id, node);
    else if (node.id) node.remove();
  }
  let next = old.firstChild;
  for (const node of wanted) {
    const match = node.id ? known.get(node.id) : !next?.id && next?.nodeName === node.nodeName && next;
    // Moving an element would take the focus from it, so what stands before it goes instead.
    while (match && next !== match && !next.id) next = removed(next);
    if (match && match === next) next = next.nextSibling;
    else old.insertBefore(match || node, next);
    if (match) update(match, node);
  }
  while (next) next = removed(next);
}

function removed(node) {
  const next = node.nextSibling;
  node.remove();
  return next;
}

const outputs = () => [...main.querySelectorAll("details[open] .output, .alert .output")];
const isAtEnd = (box) => box.scrollHeight - box.scrollTop - box.clientHeight < 8;

function followOutput(leftAlone = []) {
  for (const box of outputs()) if (!leftAlone.includes(box)) box.scrollTop = box.scrollHeight;
}

function show(text) {
  const page = new DOMParser().parseFromString(text, "text/html");
  const beingRead = outputs().filter((box) => !isAtEnd(box));
  const focused = document.activeElement;
  document.title = page.title;
  update(main, page.querySelector("main"));
  if (document.activeElement !== focused) focused.focus({ preventScroll: true });
  followOutput(beingRead);
  lastText = text;
}

function isCopying() {
  const selection = getSelection();
  return !selection.isCollapsed && selection.getRangeAt(0).intersectsNode(main);
}

async function refresh(isAsked) {
  clearTimeout(timer);
  request?.abort();
  const { signal } = (request = new AbortController());
  try {
    const answer = await fetch(location.href, { signal });
    if (answer.status === 401) return location.reload();
    if (!answer.ok) throw new Error(`the server answers ${answer.status}`);
    const text = await answer.text();
    const isHeld = text !== lastText && !isAsked && isCopying();
    if (text !== lastText && !isHeld) show(text);
    connection.textContent = isHeld ? SELECTED : "";
  } catch (error) {
    if (signal.aborted) return;
    connection.textContent = `Not up to date: ${error instanceof TypeError ? "no connection" : error.message}`;
  }
  schedule();
}

function schedule() {
  const seconds = Number(main.dataset.refresh);
  if (seconds) timer = setTimeout(refresh, 1000 * (document.hidden ? HIDDEN_SECONDS : seconds));
}

document.addEventListener("visibilitychange", () => {
  if (!document.hidden && main.dataset.refresh && !isFiltering) refresh();
});

document.addEventListener("selectionchange", () => {
  if (connection.textContent === SELECTED && !isCopying() && !isFiltering) refresh();
});

for (const kind of ["click", "focusin", "wheel"]) {
  main.addEventListener(kind, ({ target }) => {
    const details = target.closest("details");
    if (details) touched.add(details);
  }, { passive: true });
}

export async function applyFilter(form) {
  if (!isFiltering) return;
  history.replaceState(null, "", `?${new URLSearchParams(new FormData(form))}`);
  const done = refresh(true);
  const { signal } = request;
  await done;
  if (signal.aborted) return;
  isFiltering = false;
  const match = main.querySelector(".box:not(.ancestor)")?.getBoundingClientRect();
  const card = document.getElementById("streams");
  if (match?.width) card.scrollLeft += match.right + match.width / 4 - card.getBoundingClientRect().right;
}

main.addEventListener("input", ({ target: { form } }) => {
  if (!form?.hasAttribute("data-filter")) return;
  isFiltering = true;
  clearTimeout(timer);
  request?.abort();
  timer = setTimeout(applyFilter, TYPING_MILLISECONDS, form);
});

// After a refused form, the address is still the form's.
if (main.dataset.address) history.replaceState(null, "", main.dataset.address);
followOutput();
schedule();
