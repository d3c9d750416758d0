// A list whose rows each have a button, such as End or Cancel.

// A finger does not hover, so a list is also held for this long after it is touched.
const HOLD_MS = 2000;

// Rows are changed in place, so that a button keeps its focus. While the user is at the list, no row moves: one
// that is gone stays where it is, and new ones go last. Otherwise a second click could act on the wrong row.
export class Rows {
  #rows = new Map();
  #touchedAt = -Infinity;

  constructor(list, { create, update, retire }) {
    Object.assign(this, { list, create, update, retire });
    list.onpointerdown = list.onkeydown = () => (this.#touchedAt = performance.now());
  }

  get #held() {
    const pointedAt = matchMedia("(hover: hover)").matches && this.list.matches(":hover");
    return pointedAt || performance.now() - this.#touchedAt < HOLD_MS;
  }

  // `items` is a Map from each row's key to what it shows, in the order of the rows.
  show(items) {
    const held = this.#held;
    for (const [key, row] of this.#rows) {
      if (items.has(key)) continue;
      this.retire(row);
      if (!held && this.#rows.delete(key)) row.remove();
    }
    [...items].forEach(([key, item], place) => {
      if (!this.#rows.has(key)) this.#rows.set(key, this.list.appendChild(this.create(item)));
      const row = this.#rows.get(key);
      if (!held && this.list.children[place] !== row) this.list.insertBefore(row, this.list.children[place]);
      this.update(row, item);
    });
  }

  // A node that starts again numbers its calls and transfers afresh.
  clear() {
    this.#rows.clear();
    this.list.replaceChildren();
  }
}

// It acts once, unless the action fails.
export function rowButton(textContent, action, onFailure) {
  const button = Object.assign(document.createElement("button"), { textContent });
  button.onclick = () => {
    button.disabled = true;
    action().catch((error) => {
      button.disabled = false;
      onFailure(error.message);
    });
  };
  return button;
}
