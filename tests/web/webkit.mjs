// WebKitGTK on a virtual display, driven through WebDriver.
import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { createServer } from "node:net";
import { eventually } from "./stage.mjs";

async function freePort() {
  const server = createServer().listen(0, "127.0.0.1");
  await once(server, "listening");
  const { port } = server.address();
  await once(server.close(), "close");
  return port;
}

function start(program, words, options) {
  const child = spawn(program, words, options);
  process.on("exit", () => child.kill());
  child.unref();
  return child;
}

/** Gives a page with `goto`, `click`, `evaluate` and `close`. WebKit sends every request to `proxyPort`, except those for localhost. */
export async function launchWebKit(proxyPort, home) {
  const { stdout } = start("Xvfb", ["-displayfd", "1", "-nolisten", "tcp"], { stdio: ["ignore", "pipe", "ignore"] });
  const [display] = await once(stdout, "data");
  stdout.unref();
  const port = await freePort();
  start("WebKitWebDriver", [`--port=${port}`], { env: { ...process.env, HOME: home, DISPLAY: `:${Number(display)}` }, stdio: "ignore" });
  const send = async (path, body, method = "POST") => {
    const response = await fetch(`http://127.0.0.1:${port}${path}`, { method, body: JSON.stringify(body) });
    const { value } = await response.json();
    assert.ok(response.ok, `${path}: ${JSON.stringify(value)}`);
    return value;
  };
  await eventually("WebKitWebDriver", () => send("/status", undefined, "GET").catch(() => false));
  const args = ["--automation", "--autoplay-policy=allow"];
  const proxy = { proxyType: "manual", httpProxy: `127.0.0.1:${proxyPort}`, sslProxy: `127.0.0.1:${proxyPort}`, noProxy: ["localhost"] };
  const { sessionId } = await send("/session", { capabilities: { alwaysMatch: { proxy, "webkitgtk:browserOptions": { args } } } });
  const session = `/session/${sessionId}`;
  const evaluate = (script, argument = null) => send(`${session}/execute/sync`, { script: `return (${script})(arguments[0])`, args: [argument] });
  return {
    goto: (url) => send(`${session}/url`, { url }),
    evaluate,
    // WebDriver's own click fails intermittently on a busy machine.
    click: (selector) => evaluate((selector) => document.querySelector(selector).click(), selector),
    close: () => send(session, undefined, "DELETE"),
  };
}
