// Someone with a browser, a terminal and a mailbox, who does things by what the page calls them.
import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { createHash } from "node:crypto";
import { mkdirSync, readdirSync, readFileSync, renameSync, writeFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { promisify } from "node:util";
import jsQR from "jsqr";
import { inspect, LOOKS, newPage } from "./browser.mjs";

export const scene = JSON.parse(readFileSync(0, "utf8"));
export const PASSWORD = "correct horse battery";
export const PASSKEY = { protocol: "ctap2", ctap2Version: "ctap2_1", transport: "internal", hasResidentKey: true, hasUserVerification: true, isUserVerified: true };
const run = promisify(execFile);
const isProxied = scene.portal?.startsWith("https:");

export class Person {
  static async named(name) {
    const origins = [scene.portal, scene.dashboard ?? []].flat().flatMap((origin) => [origin, origin.replace("localhost", "127.0.0.1")]);
    const behindProxy = isProxied && { proxy: { server: scene.proxy, bypass: "localhost" }, ignoreHTTPSErrors: true };
    const options = { ...LOOKS.desktop, locale: "en-US", permissions: ["clipboard-read", "clipboard-write"], ...behindProxy };
    const page = await newPage(origins, options, scene.pds);
    return Object.assign(new Person(), { name, page, home: `${scene.folder}/${name}` });
  }

  /** Gives a function that changes what its one credential says about being synced. */
  async plugIn(authenticator) {
    this.devtools ??= await this.page.context().newCDPSession(this.page);
    await this.devtools.send("WebAuthn.enable");
    const { authenticatorId } = await this.devtools.send("WebAuthn.addVirtualAuthenticator", { options: authenticator });
    return async (properties) => {
      const { credentials } = await this.devtools.send("WebAuthn.getCredentials", { authenticatorId });
      await this.devtools.send("WebAuthn.setCredentialProperties", { authenticatorId, credentialId: credentials[0].credentialId, ...properties });
    };
  }

  /** Prints the path, so that the caller can tell that no page was left out. */
  async inspects(name) {
    await inspect(this.page, name);
    console.log(new URL(this.page.url()).pathname);
  }

  async fills(fields) {
    for (const [label, value] of Object.entries(fields)) {
      const field = this.page.getByLabel(new RegExp(`^\\s*${label}`)).filter({ visible: true }).last();
      const isSelect = (await field.evaluate((element) => element.tagName)) === "SELECT";
      await (isSelect ? field.selectOption(value) : field.fill(value));
    }
  }

  /** Presses a button or follows a link, and waits for the page that it leads to. */
  async presses(name, fields = {}) {
    await this.fills(fields);
    const control = this.page.getByRole("button", { name, exact: true }).or(this.page.getByRole("link", { name, exact: true }));
    await Promise.all([this.page.waitForEvent("load"), control.first().click()]);
  }

  /** Presses a button that destroys something, and agrees on the page that asks. */
  async confirms(name, fields) {
    await this.presses(name, fields);
    await Promise.all([this.page.waitForEvent("load"), this.page.locator(".confirmation button").click()]);
  }

  async unfolds(summary) {
    await this.page.locator("summary", { hasText: summary }).click();
  }

  async sees(...texts) {
    for (const text of texts) await this.page.getByText(text).filter({ visible: true }).first().waitFor();
  }

  async isRefused(attempt, text) {
    this.page.expectsFailure = true;
    await attempt();
    await this.sees(text);
    this.page.expectsFailure = false;
  }

  async copies(what) {
    await this.page.getByRole("button", { name: `Copy ${what}`, exact: true }).click();
    await this.sees("Copied");
    return this.page.evaluate(() => navigator.clipboard.readText());
  }

  /** What a camera would make of the page's QR code. */
  async scans() {
    const { pixels, side } = await this.page.locator(".qr").evaluate((svg) => {
      const side = svg.viewBox.baseVal.width * 4;
      const canvas = new OffscreenCanvas(side, side).getContext("2d");
      canvas.fillStyle = "white";
      canvas.fillRect(0, 0, side, side);
      canvas.fillStyle = "black";
      canvas.scale(4, 4);
      canvas.fill(new Path2D(svg.querySelector("path").getAttribute("d")));
      return { side, pixels: [...canvas.getImageData(0, 0, side, side).data] };
    });
    return new URL(jsQR(Uint8ClampedArray.from(pixels), side, side).data);
  }

  runs(program, words) {
    mkdirSync(this.home, { recursive: true });
    const behindProxy = isProxied && { HTTPS_PROXY: scene.proxy, SSL_CERT_FILE: scene.certificate };
    return run(program, words, { cwd: this.home, env: { HOME: this.home, PATH: `${this.home}/.local/bin:${process.env.PATH}`, ...behindProxy } });
  }

  purser(line) {
    return this.runs(scene.purser, line.split(" "));
  }

  /** `signIn` is for someone whose browser is not yet signed in. */
  async logsIn(signIn = async () => {}) {
    const login = this.purser(`login --server ${scene.portal}`);
    const said = await new Promise((resolve) => login.child.stderr.once("data", resolve));
    let text = String(said);
    login.child.stderr.on("data", (more) => (text += more));
    while (!text.includes("Waiting")) await sleep(20);
    await this.page.goto(text.match(/http\S+/)[0]);
    await signIn();
    await this.sees(text.match(/[A-Z]{4}-[A-Z]{4}/)[0]);
    await this.inspects("portal-device-approve");
    await this.presses("Approve");
    await login;
  }

  /** A one-layer image for two platforms, with an attestation as BuildKit adds one, through skopeo. With no token, that asks the credential helper. */
  pushes(name, token, username = this.name) {
    const layout = `${this.home}/layout`;
    mkdirSync(`${layout}/blobs/sha256`, { recursive: true });
    const blob = (kind, content) => {
      const bytes = Buffer.isBuffer(content) ? content : Buffer.from(JSON.stringify(content));
      const hex = createHash("sha256").update(bytes).digest("hex");
      writeFileSync(`${layout}/blobs/sha256/${hex}`, bytes);
      return { mediaType: `application/vnd.oci.image.${kind}`, digest: `sha256:${hex}`, size: bytes.length };
    };
    const image = (architecture, os = "linux", size = 1 << 20) => {
      const layers = [blob("layer.v1.tar", Buffer.alloc(size, `${name} ${architecture}`))];
      const config = blob("config.v1+json", { os, architecture, rootfs: { type: "layers", diff_ids: [layers[0].digest] } });
      return { ...blob("manifest.v1+json", { schemaVersion: 2, config, layers }), platform: { os, architecture } };
    };
    const attestation = { ...image("unknown", "unknown", 2), annotations: { "vnd.docker.reference.type": "attestation-manifest" } };
    const index = blob("index.v1+json", { schemaVersion: 2, manifests: [image("amd64"), image("arm64"), attestation] });
    writeFileSync(`${layout}/oci-layout`, '{"imageLayoutVersion":"1.0.0"}');
    writeFileSync(`${layout}/index.json`, JSON.stringify({ schemaVersion: 2, manifests: [index] }));
    const to = `docker://${new URL(scene.portal).host}/${name}`;
    const credentials = token ? ["--dest-creds", `${username}:${token}`] : [];
    return this.runs("skopeo", ["copy", "--all", "--preserve-digests", `--dest-tls-verify=${isProxied}`, ...credentials, `oci:${layout}`, to]);
  }
}

/** Waits for a letter that has `pattern`, and gives what that captures. */
export async function mailed(pattern) {
  const folder = `${scene.maildir}/new`;
  for (let tries = 0; tries < 1800; tries++) {
    for (const name of readdirSync(folder)) {
      const found = readFileSync(`${folder}/${name}`, "utf8").match(pattern);
      if (found) {
        renameSync(`${folder}/${name}`, `${scene.maildir}/cur/${name}`);
        return found[1];
      }
    }
    await sleep(50);
  }
  assert.fail(`no letter came with ${pattern}`);
}
