// A server behind taps that keep every byte sent to it and can be cut, and people who use it with keys.
import assert from "node:assert/strict";
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdirSync, openSync, readFileSync } from "node:fs";
import { connect, createServer } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import { LOOKS, newPage, newPageOnDisk } from "./browser.mjs";
import { mailed, PASSWORD, Person, scene } from "./people.mjs";

export const PASSPHRASE = "the café on the corner";

/** The deadline only keeps a failure from hanging. */
export async function eventually(what, attempt) {
  for (let tries = 0; tries < 400; tries++) {
    const found = await attempt();
    if (found) return found;
    await sleep(100);
  }
  assert.fail(`gave up waiting for ${typeof what === "function" ? what() : what}`);
}

export class Tap {
  static port;
  #sockets = new Set();
  connections = [];
  isCut = false;
  /** A connection is dropped when it sends something that matches this. */
  refuses;

  static async open() {
    const tap = new Tap();
    const server = createServer((client) => tap.#pass(client)).listen(0, "127.0.0.1").unref();
    await once(server, "listening");
    return Object.assign(tap, { origin: `http://localhost:${server.address().port}` });
  }

  #pass(client) {
    if (this.isCut) return client.destroy();
    const [server, sent] = [connect(Tap.port, "127.0.0.1"), []];
    this.connections.push(sent);
    client.on("data", (bytes) => scene.keepsNothing || sent.push(bytes));
    client.on("data", (bytes) => this.refuses?.test(bytes.toString("latin1")) && [client, server].forEach((it) => it.destroy()));
    for (const [from, to] of [[client, server], [server, client]]) {
      from.setNoDelay().unref().on("error", () => to.destroy()).on("close", () => this.#sockets.delete(from)).pipe(to);
      this.#sockets.add(from);
    }
  }

  cut() {
    this.isCut = true;
    this.#sockets.forEach((socket) => socket.destroy());
  }

  mend() {
    this.isCut = false;
  }
}

export function host(line, input = "", settings = {}) {
  return execFileSync(scene.purser, line.split(" "), { env: { HOME: scene.folder, ...scene.environment, ...settings }, cwd: scene.folder, input, encoding: "utf8", stdio: "pipe" });
}

let servers = 0;

export async function serve(settings) {
  const path = `${scene.folder}/server-${++servers}.log`;
  const log = openSync(path, "a");
  const child = spawn(scene.purser, settings.PURSER_BOOTSTRAP_SECRET ? ["serve"] : ["serve", "--init"], { env: { ...scene.environment, ...settings }, stdio: ["ignore", log, log] });
  process.on("exit", () => child.kill());
  child.unref();
  const ready = await eventually("the server", () => {
    assert.equal(child.exitCode, null, readFileSync(path, "utf8"));
    return readFileSync(path, "utf8").match(/^.*"message":"ready".*$/m);
  });
  const [port, adminPort] = ["listen", "admin_listen"].map((name) => Number(JSON.parse(ready[0])[name].split(":")[1]));
  return { child, port, adminPort, log: path };
}

/** Fills in the scene's addresses. */
export async function raiseCurtain(settings = {}) {
  const tap = await Tap.open();
  const server = await serve({ PURSER_BASE_URL: tap.origin, ...settings });
  Tap.port = server.port;
  Object.assign(scene, { portal: tap.origin, dashboard: `http://localhost:${server.adminPort}` });
  return { tap, server };
}

export async function call(token, path, body, method = body ? "POST" : "GET", origin = scene.portal) {
  const isJson = !(body instanceof FormData);
  const response = await fetch(origin + path, { method, headers: token ? { authorization: `Bearer ${token}` } : {}, body: isJson ? JSON.stringify(body) : body });
  assert.ok(response.ok, `${path}: ${await response.clone().text()}`);
  return response.json();
}

/** Gives a session for the API. */
export async function addAccount(username, role = "user") {
  host(`account add ${username} --role ${role}`, PASSWORD);
  return (await call(undefined, "/v1/auth/login", { username, password: PASSWORD })).token;
}

export function ffmpeg(line) {
  execFileSync("ffmpeg", ["-v", "error", ...line.split(" ")], { cwd: scene.folder });
}

/** Its codecs, and the time of its last packet. It fails if FFmpeg cannot read the file to its end. */
export function ffprobe(path) {
  const entries = ["-show_entries", "stream=codec_name:packet=pts_time"];
  const { streams, packets } = JSON.parse(execFileSync("ffprobe", ["-v", "error", "-of", "json", ...entries, path], { maxBuffer: 1 << 28, stdio: "pipe" }));
  return { codecs: streams.map((it) => it.codec_name).sort(), seconds: Number(packets.at(-1).pts_time) };
}

export class Holder extends Person {
  static async of(name, { origin = scene.portal, profile, ...more } = {}) {
    const options = { ...LOOKS.desktop, locale: "en-US", permissions: ["clipboard-read", "clipboard-write", "geolocation", "screen-wake-lock"], ...more };
    const origins = [origin, scene.dashboard];
    const page = await (profile ? newPageOnDisk(`${scene.folder}/profiles/${profile}`, origins, options) : newPage(origins, options));
    const home = `${scene.folder}/${name}`;
    mkdirSync(home, { recursive: true });
    return Object.assign(new this(), { name, page, origin, home });
  }

  async signsIn(at = `${this.origin}/account/contacts`) {
    await this.page.goto(at);
    await this.presses("Sign in", { Username: this.name, Password: PASSWORD });
  }

  async opens(path) {
    await this.page.goto(`${this.origin}/account${path}`);
  }

  /** A button that leads to no other page. */
  async clicks(name, fields = {}) {
    await this.page.getByRole("button", { name, exact: true }).first().waitFor();
    await this.fills(fields);
    await this.page.getByRole("button", { name, exact: true }).first().click();
  }

  /** Gives the file's path. */
  async saves(name, fields) {
    const [download] = await Promise.all([this.page.waitForEvent("download"), this.clicks(name, fields)]);
    const path = `${this.home}/${download.suggestedFilename()}`;
    await download.saveAs(path);
    return path;
  }

  async readsPhrase() {
    await this.page.locator(".phrase li").last().waitFor();
    this.phrase = (await this.page.locator(".phrase li").allTextContents()).join(" ");
  }

  async makesKey(button = "Create my key") {
    if (!this.page.url().includes("/safety/key")) await this.opens("/safety/key");
    await this.clicks(button);
    await this.readsPhrase();
    await this.presses("I have written them down");
    await this.sees("Your key is unlocked here");
    this.fingerprint = await this.page.locator("[data-fingerprint]").textContent();
  }

  /** On the "Your key" page. Gives the file's path. */
  async savesKeyFile() {
    await this.unfolds("Advanced");
    return this.saves("Save a key file", { "Passphrase for": PASSPHRASE, "Repeat the passphrase": PASSPHRASE });
  }

  /** The right phrase unlocks as soon as it is typed. */
  async unlocks(phrase) {
    await this.sees("Unlock with my phrase");
    await this.fills({ "Recovery phrase": phrase });
  }

  async restores(file, passphrase = PASSPHRASE) {
    await this.sees("Use a key file");
    await this.page.locator("#unlock details").evaluate((details) => (details.open = true));
    await this.page.getByLabel("Key file", { exact: true }).setInputFiles(file);
    await this.clicks("Unlock with the passphrase", { "Passphrase of": passphrase });
  }

  async invitesByName(name) {
    await this.unfolds("Invite by username");
    await this.presses("Invite", { "Their username": name });
  }

  async givesAddress() {
    await this.presses("Email me a code", { "Address for alerts": `${this.name}@example.com` });
    await this.presses("Confirm the address", { "Code from": await mailed(/Your code is (\S+)/) });
  }

  async verifies(name, fingerprint) {
    await this.page.locator("details", { hasText: `Verify ${name} by` }).evaluate((details) => (details.open = true));
    await this.presses(`Verify ${name}`, { [`Fingerprint of ${name}`]: fingerprint });
    await this.sees(`The key of ${name} is verified`);
  }

  types(line, input) {
    const running = this.purser(line);
    running.child.stdin.end(`${input}\n`);
    return running;
  }

  logsInByPassword() {
    return this.types(`login --server ${scene.portal} -u ${this.name}`, PASSWORD);
  }

  /** What the visible player is doing. */
  watches() {
    return this.page.locator(".player [controls]:visible").evaluate((media) => ({
      time: media.currentTime,
      duration: media.duration,
      ended: media.ended,
      paused: media.paused,
      ranges: Array.from({ length: media.buffered.length }, (_, at) => [media.buffered.start(at), media.buffered.end(at)]),
      frames: media.getVideoPlaybackQuality?.().totalVideoFrames,
    }));
  }

  /** Sets the player's properties, as its controls would. */
  async steers(properties) {
    await this.page.locator(".player [controls]:visible").evaluate((media, properties) => void Object.assign(media, properties), properties);
  }

  playsPast(seconds) {
    let state;
    return eventually(() => `${this.name} to play past ${seconds} s: ${JSON.stringify(state)}`, async () => {
      assert.deepEqual(await this.page.locator(".player .problem:visible").allTextContents(), []);
      state = (await this.page.locator(".player [controls]:visible").count()) && (await this.watches());
      return state.time > seconds && state;
    });
  }

  /** On the recorder's page: waits until the server has this much, and gives how much it has. */
  hasSaved(seconds) {
    return eventually(`${seconds} s to be saved`, async () => {
      const [, minutes, rest] = (await this.page.locator("#saved").textContent()).match(/^(\d+):(\d+)/) ?? [];
      return minutes * 60 + Number(rest) >= seconds && minutes * 60 + Number(rest);
    });
  }
}
