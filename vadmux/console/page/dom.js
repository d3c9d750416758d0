// What every part of the page uses to find an element and to word a figure.

export const ERROR_SHOWN_MS = 8000;
const errorTimers = new Map();

export const $ = (id) => document.getElementById(id);

// Text is set only when it changes, or a screen reader would repeat it.
export function show(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

// An error is of one action, so it goes away by itself.
export function showError(element, text) {
  show(element, text);
  clearTimeout(errorTimers.get(element));
  errorTimers.set(element, setTimeout(() => show(element, ""), ERROR_SHOWN_MS));
}

export const sum = (values) => values.reduce((total, value) => total + value, 0);
export const kbps = (rate) => `${rate < 100 ? rate.toFixed(1) : Math.round(rate).toLocaleString()} kbps`;
export const percent = (share, digits = 1) => `${(100 * share).toFixed(digits)}%`;
export const oneIn = (rate) => (rate ? `1 in ${Math.round(1 / rate).toLocaleString()}` : "none");
