// DOM helpers. The templates contain the markup and most of the text; scripts find elements and
// show or hide them.

const NOTICE_STORAGE_KEY = "notice";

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
 * Finds an input by `data-field`. These inputs have no `name`, so a form never submits their
 * values.
 * @param {ParentNode} root
 * @param {string} name
 * @returns {HTMLInputElement}
 */
export function field(root, name) {
  return find(root, `[data-field="${name}"]`);
}

/**
 * Shows the elements whose `data-when` lists one of the states, and hides the other `data-when`
 * elements.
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
 * Sets an element's text only if it differs, so that a screen reader does not announce it again.
 * @param {HTMLElement} element
 * @param {string} text An empty string hides the element.
 * @returns {void}
 */
export function setText(element, text) {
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
export function setListItems(list, lines) {
  if (list.textContent !== lines.join("")) {
    list.replaceChildren(...lines.map((line) => Object.assign(document.createElement("li"), { textContent: line })));
  }
  list.hidden = !lines.length;
}

/**
 * @param {unknown} error
 * @returns {string}
 */
export function errorMessage(error) {
  return `${error instanceof Error ? error.message : error}`.replace(/\.?$/, ".");
}

/**
 * Runs a form's action unless one is already running, and shows any error in the form.
 * @param {HTMLFormElement} form
 * @param {(fields: FormData) => Promise<unknown>} work
 * @returns {Promise<void>}
 */
export async function runFormAction(form, work) {
  if (form.ariaBusy) {
    return;
  }
  const problem = find(form, ".problem");
  setText(problem, "");
  form.ariaBusy = "true";
  await work(new FormData(form)).catch((error) => setText(problem, errorMessage(error)));
  form.ariaBusy = null;
}

/**
 * @param {HTMLFormElement} form
 * @param {(fields: FormData) => Promise<unknown>} work
 * @param {(event: SubmitEvent) => boolean} isScripted If this returns false, the browser submits
 *   the form normally.
 * @returns {void}
 */
export function onSubmit(form, work, isScripted = () => true) {
  form.addEventListener("submit", (event) => {
    if (isScripted(event)) {
      event.preventDefault();
      runFormAction(form, work);
    }
  });
}

/**
 * @template Result
 * @param {HTMLFormElement} form
 * @param {(fields: FormData) => Promise<Result>} work
 * @returns {Promise<Result>} Resolves once a submission succeeds. The user can retry until then.
 */
export function submission(form, work) {
  return new Promise((resolve) => onSubmit(form, (fields) => work(fields).then(resolve)));
}

/**
 * @param {string} className
 * @param {string} role
 * @param {string} textContent
 * @returns {void}
 */
function prependMessage(className, role, textContent) {
  find(document, "main").prepend(Object.assign(document.createElement("p"), { className, role, textContent }));
  scrollTo(0, 0);
}

/**
 * @param {unknown} error
 * @returns {void}
 */
export function showPageError(error) {
  prependMessage("problem sentence", "alert", errorMessage(error));
}

/**
 * @param {string} notice
 * @returns {void}
 */
export function reloadWithNotice(notice) {
  sessionStorage.setItem(NOTICE_STORAGE_KEY, notice);
  location.reload();
}

/** @returns {void} */
export function showSavedNotice() {
  const notice = sessionStorage.getItem(NOTICE_STORAGE_KEY);
  sessionStorage.removeItem(NOTICE_STORAGE_KEY);
  if (notice) {
    prependMessage("notice", "status", notice);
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
  // Keep the URL valid for a while: some browsers read the blob only after prompting the user.
  setTimeout(() => URL.revokeObjectURL(href), 10 * 60_000);
}

/**
 * Formats a duration, such as "4:07" or "1:02:30".
 * @param {number} milliseconds
 * @returns {string}
 */
export function formatDuration(milliseconds) {
  const seconds = Math.max(0, Math.round(milliseconds / 1000));
  const [hours, minutes] = [Math.floor(seconds / 3600), Math.floor(seconds / 60) % 60];
  const padded = (/** @type {number} */ number) => String(number).padStart(2, "0");
  return `${hours ? `${hours}:${padded(minutes)}` : minutes}:${padded(seconds % 60)}`;
}

/**
 * @param {number} milliseconds
 * @param {EventTarget} target
 * @param {...string} events Events on `target` that end the sleep early.
 * @returns {Promise<void>}
 */
export function sleep(milliseconds, target = globalThis, ...events) {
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
