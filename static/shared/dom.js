// The templates hold the markup and most of the words. Scripts find parts of it, and show or hide them.

const NOTICE = "notice";

/**
 * @template {Element} [Found=HTMLElement]
 * @param {ParentNode} root
 * @param {string} selector
 * @returns {Found}
 */
export function find(root, selector) {
  const found = root.querySelector(selector);
  if (!found) {
    throw new Error(`the page has no ${selector}`);
  }
  return /** @type {Found} */ (found);
}

/**
 * @template {Element} [Found=HTMLElement]
 * @param {ParentNode} root
 * @param {string} selector
 * @returns {Found[]}
 */
export function findAll(root, selector) {
  return /** @type {Found[]} */ ([...root.querySelectorAll(selector)]);
}

/**
 * An input that has no name, so that no form can ever send what is in it.
 * @param {ParentNode} root
 * @param {string} name
 * @returns {HTMLInputElement}
 */
export function field(root, name) {
  return find(root, `[data-field="${name}"]`);
}

/**
 * Shows the parts whose `data-when` names one of the states, and hides the rest.
 * @param {ParentNode} root
 * @param {...string} states
 * @returns {void}
 */
export function showState(root, ...states) {
  for (const part of findAll(root, "[data-when]")) {
    part.hidden = !part.dataset.when?.split(" ").some((state) => states.includes(state));
  }
}

/**
 * Leaves the same words alone, so that a screen reader does not say them again.
 * @param {HTMLElement} element
 * @param {string} text With none, it is hidden.
 * @returns {void}
 */
export function say(element, text) {
  if (element.textContent !== text) {
    element.textContent = text;
  }
  element.hidden = !text;
}

/**
 * @param {HTMLElement} list
 * @param {string[]} lines
 * @returns {void}
 */
export function sayAll(list, lines) {
  if (list.textContent !== lines.join("")) {
    list.replaceChildren(...lines.map((line) => Object.assign(document.createElement("li"), { textContent: line })));
  }
  list.hidden = !lines.length;
}

/**
 * @param {unknown} error
 * @returns {string}
 */
export function explain(error) {
  return `${error instanceof Error ? error.message : error}`.replace(/\.?$/, ".");
}

/**
 * Does some work for a form, once at a time, and says in the form why it failed.
 * @param {HTMLFormElement} form
 * @param {() => Promise<void>} work
 * @returns {Promise<void>}
 */
export async function attempt(form, work) {
  if (form.ariaBusy) {
    return;
  }
  const problem = find(form, ".problem");
  say(problem, "");
  form.ariaBusy = "true";
  await work().catch((error) => say(problem, explain(error)));
  form.ariaBusy = null;
}

/**
 * @param {HTMLFormElement} form
 * @param {() => Promise<void>} work
 * @param {(event: SubmitEvent) => boolean} isScripted Otherwise the form goes to the server as it is.
 * @returns {void}
 */
export function onSubmit(form, work, isScripted = () => true) {
  form.addEventListener("submit", (event) => {
    if (isScripted(event)) {
      event.preventDefault();
      attempt(form, work);
    }
  });
}

/**
 * @param {string} notice
 * @returns {void}
 */
export function reloadSaying(notice) {
  sessionStorage.setItem(NOTICE, notice);
  location.reload();
}

/** @returns {void} */
export function sayWhyReloaded() {
  const notice = sessionStorage.getItem(NOTICE);
  sessionStorage.removeItem(NOTICE);
  if (notice) {
    find(document, "main").prepend(Object.assign(document.createElement("p"), { className: "notice", role: "status", textContent: notice }));
    scrollTo(0, 0);
  }
}

/**
 * @param {Blob} content
 * @param {string} name
 * @returns {void}
 */
export function saveAs(content, name) {
  const href = URL.createObjectURL(content);
  Object.assign(document.createElement("a"), { href, download: name }).click();
  // Some browsers ask first, and read it only then.
  setTimeout(() => URL.revokeObjectURL(href), 10 * 60_000);
}

/**
 * Such as "4:07" or "1:02:30".
 * @param {number} milliseconds
 * @returns {string}
 */
export function clock(milliseconds) {
  const seconds = Math.max(0, Math.round(milliseconds / 1000));
  const [hours, minutes] = [Math.floor(seconds / 3600), Math.floor(seconds / 60) % 60];
  const padded = (/** @type {number} */ number) => String(number).padStart(2, "0");
  return `${hours ? `${hours}:${padded(minutes)}` : minutes}:${padded(seconds % 60)}`;
}

/**
 * @param {number} milliseconds
 * @param {EventTarget} target
 * @param {...string} events Any of these ends it early.
 * @returns {Promise<void>}
 */
export function pause(milliseconds, target = globalThis, ...events) {
  const listening = new AbortController();
  return new Promise((resolve) => {
    const end = () => {
      clearTimeout(timer);
      listening.abort();
      resolve();
    };
    const timer = setTimeout(end, milliseconds);
    events.forEach((event) => target.addEventListener(event, end, { signal: listening.signal }));
  });
}
