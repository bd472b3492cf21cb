// "/" goes to the search field, the arrow keys move through the graph, and Copy copies a command.

import { applyFilter } from "./live.js";

const DIRECTIONS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
const COST_OF_STRAYING = 4;
const ALIGNED_WITHIN = 4;

function nearest(from, [right, down]) {
  const origin = from.querySelector("rect");
  let best, least = Infinity;
  for (const rect of document.querySelectorAll(".box rect")) {
    const x = rect.x.baseVal.value - origin.x.baseVal.value;
    const y = rect.y.baseVal.value - origin.y.baseVal.value;
    const ahead = x * right + y * down;
    const cost = ahead + COST_OF_STRAYING * Math.abs(x * down + y * right);
    if (ahead > ALIGNED_WITHIN && cost < least) [best, least] = [rect.parentNode, cost];
  }
  return best;
}

function destination({ key, target }) {
  if (key === "/" && !target.matches("input")) return document.querySelector("input[type=search]");
  return key in DIRECTIONS && target.matches(".box") && nearest(target, DIRECTIONS[key]);
}

// What is on the page before the filter has been applied is about to go.
async function goToFirstMatch(field) {
  const typed = field.value;
  await applyFilter(field.form);
  if (field.value !== typed || document.activeElement !== field) return;
  const matches = [...document.querySelectorAll(".box:not(.ancestor), .narrow a, main tbody a")];
  matches.find((link) => link.getClientRects().length)?.focus();
}

document.addEventListener("keydown", (event) => {
  if (event.ctrlKey || event.metaKey || event.altKey) return;
  const leavesFilter = event.key === "ArrowDown" && event.target.matches("[data-filter] input");
  const element = destination(event);
  if (element || leavesFilter) event.preventDefault();
  if (element) element.focus();
  if (leavesFilter) goToFirstMatch(event.target);
});

document.addEventListener("click", async ({ target }) => {
  if (!target.matches("[data-copy]")) return;
  const code = target.previousElementSibling;
  try {
    await navigator.clipboard.writeText(code.textContent);
    target.textContent = "Copied";
    target.addEventListener("blur", () => (target.textContent = "Copy"), { once: true });
  } catch {
    // Browsers keep the clipboard from a page that came over plain HTTP.
    getSelection().selectAllChildren(code);
  }
});
