// Enough of a browser to request pages.
import assert from "node:assert/strict";
import { totp } from "../web/totp.mjs";

/** Returns a function that gives the HTML that a path under `root` leads to. With fields, it submits them. */
export function visitor(origin, root = "") {
  const cookies = new Map();
  return async function request(path, fields) {
    const csrf_token = fields && /name="csrf_token" value="(\w+)"/.exec(await request("/second-factor"))[1];
    let next = path.startsWith("/r/") && root === "/account" ? path : root + path;
    for (let body = fields && new URLSearchParams({ ...fields, csrf_token }); ; body = undefined) {
      const headers = { cookie: [...cookies].map((pair) => pair.join("=")).join("; ") };
      const response = await fetch(origin + next, { method: body ? "POST" : "GET", headers, body, redirect: "manual" });
      response.headers.getSetCookie().forEach((line) => cookies.set(...line.split(";")[0].split("=")));
      const text = await response.text();
      if (response.status !== 303) return assert.equal(response.status, 200, path) ?? text;
      next = response.headers.get("location");
    }
  };
}

/** The same, for an account that then has an authenticator app. */
export async function signIn(origin, root, username, password) {
  const request = visitor(origin, root);
  await request("/sign-in", { username, password });
  const [, secret] = /secret=(\w+)/.exec(await request("/security/totp/start", {}));
  await request("/security/totp", { code: totp(secret) });
  return request;
}
