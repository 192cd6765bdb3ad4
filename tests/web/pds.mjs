// The reference PDS's own pages.

/** Signs in there, and presses `answer` on the page that asks for consent. */
export async function answerAtPds(page, password, answer = "Authorize") {
  await page.locator("input[name=password]").fill(password);
  await page.getByRole("button", { name: "Sign in", exact: true }).click();
  await page.getByRole("button", { name: answer, exact: true }).click();
}
