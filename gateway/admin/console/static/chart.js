// Shows a day's values when its bar is under the pointer or has the focus.

const GAP = 8;
const AXIS = 36;

function showTip({ target }) {
  const bar = target.closest?.("[data-tip]");
  if (!bar) return;
  const chart = bar.closest(".chart");
  const tip = chart.querySelector(".tip");
  tip.textContent = bar.dataset.tip;
  tip.hidden = false;
  const frame = chart.getBoundingClientRect();
  const { left, right } = bar.getBoundingClientRect();
  const fitsAfter = right + GAP + tip.offsetWidth <= frame.right;
  const start = fitsAfter ? right + GAP : left - GAP - tip.offsetWidth;
  tip.style.left = `${Math.max(-AXIS, start - frame.left)}px`;
}

function hideTip({ target }) {
  const tip = target.closest?.(".chart")?.querySelector(".tip");
  if (tip) tip.hidden = true;
}

// The chart is one stop for Tab, and the arrow keys move within it.
function moveFocus(event) {
  const bar = event.target.closest?.("[data-tip]");
  if (!bar) return;
  if (event.key === "Escape") hideTip(event);
  const bars = [...bar.parentNode.querySelectorAll("[data-tip]")];
  const at = bars.indexOf(bar);
  const places = { ArrowLeft: at - 1, ArrowRight: at + 1, Home: 0, End: bars.length - 1 };
  const next = bars[places[event.key]];
  if (!next) return;
  event.preventDefault();
  bar.tabIndex = -1;
  next.tabIndex = 0;
  next.focus();
}

export function watchCharts() {
  document.addEventListener("mouseover", showTip);
  document.addEventListener("focusin", showTip);
  document.addEventListener("mouseout", hideTip);
  document.addEventListener("focusout", hideTip);
  document.addEventListener("keydown", moveFocus);
}
