// Agrees to an authorization request at the reference PDS, and prints the address that it leads back to.
import { json } from "node:stream/consumers";
import { finish, newPage } from "./browser.mjs";
import { answerAtPds, answerWithCode } from "./pds.mjs";

const { url, password, code } = await json(process.stdin);
const page = await newPage([], { locale: "en-US" }, new URL(url).origin);
// The test brings the code to Purser itself, so the browser must not follow the redirect.
const led = new Promise((resolve) =>
  page.route("**/oauth/authorize/redirect*", async (route) => {
    const headers = { ...(await route.request().allHeaders()), "sec-fetch-site": "same-origin", "sec-fetch-mode": "navigate", "sec-fetch-dest": "document" };
    resolve((await route.fetch({ headers, maxRedirects: 0 })).headers().location);
    await route.fulfill({ body: "" });
  }),
);
await page.goto(url);
await (code ? answerWithCode(page, password, code) : answerAtPds(page, password));
console.log(await led);
await finish();
