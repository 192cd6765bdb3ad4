// Rewrites the times that the server wrote in UTC into the reader's own time zone.

const LOCAL_TIME = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "short" });

/**
 * @param {Document} page
 * @returns {void}
 */
export function showLocalTimes(page) {
  for (const time of page.querySelectorAll("time")) {
    if (time.hasAttribute("data-local")) {
      time.textContent = LOCAL_TIME.format(new Date(time.dateTime));
    }
  }
}
