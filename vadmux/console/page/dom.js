// What every part of the page uses to find an element and to word a figure.

export const $ = (id) => document.getElementById(id);

// Text is set only when it changes, or a screen reader would repeat it.
export function show(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

export const kbps = (rate) => `${rate.toLocaleString([], { minimumFractionDigits: rate < 100 ? 1 : 0, maximumFractionDigits: rate < 100 ? 1 : 0 })} kbps`;
export const percent = (share, digits = 1) => `${(100 * share).toFixed(digits)}%`;
