// The reference PDS's own pages.

const press = (page, name) => page.getByRole("button", { name, exact: true }).click();

async function givePassword(page, password) {
  await page.locator("input[name=password]").fill(password);
  await press(page, "Sign in");
}

/** Signs in there, and presses `answer` on the page that asks for consent. */
export async function answerAtPds(page, password, answer = "Authorize") {
  await givePassword(page, password);
  await press(page, answer);
}

/** The same, where Purser asks for a code. */
export async function answerWithCode(page, password, code) {
  const field = page.locator("input[name=otp]");
  await page.getByText("Remember this account").click();
  await givePassword(page, password);
  await field.waitFor();
  // Had the password alone signed this browser in, it would now be asked for consent.
  await page.reload();
  await givePassword(page, password);
  await field.fill("AAAAA-AAAAA");
  await Promise.all([page.waitForResponse((it) => it.status() === 401), press(page, "Confirm")]);
  await field.fill(code);
  await press(page, "Confirm");
  await press(page, "Authorize");
}
