// A template tag that escapes every value, so that text from a recording is never read as markup.

class Html {
  /** @param {string} markup */
  constructor(markup) {
    this.markup = markup;
  }
}

/** @typedef {Html} Markup */
/** @typedef {Html | string | number | false | undefined} Value False and undefined are left out. */

/**
 * @param {Value | Value[]} value
 * @returns {string}
 */
function render(value) {
  if (Array.isArray(value)) {
    return value.map(render).join("");
  }
  if (value instanceof Html) {
    return value.markup;
  }
  return value === false || value === undefined ? "" : String(value).replace(/[&<>"']/g, (character) => `&#${character.charCodeAt(0)};`);
}

/**
 * @param {TemplateStringsArray} strings
 * @param {...(Value | Value[])} values
 * @returns {Html}
 */
export function html(strings, ...values) {
  return new Html(strings.map((text, at) => text + render(values[at])).join(""));
}
