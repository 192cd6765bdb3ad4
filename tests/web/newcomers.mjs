// People on phones who come in through the guided set-up, and whose screens and taps are counted.
import { LOOKS } from "./browser.mjs";
import { mailed } from "./people.mjs";
import { Holder } from "./stage.mjs";

export class Newcomer extends Holder {
  screens = new Set();
  taps = 0;
  /** Set to a prefix to have each screen inspected under that name. */
  inspectsAs;

  static onPhone(name, options = {}) {
    return this.of(name, { ...LOOKS.phone, hasTouch: true, ...options });
  }

  /** Notes the screen that is showing: a page, or one step of the set-up. */
  async looks() {
    const { step, heading } = await this.page.evaluate(() => ({ step: document.querySelector("[data-step]:not([hidden])")?.dataset.step, heading: document.querySelector("h1").textContent }));
    const [screen, name] = [step ?? heading, step ?? new URL(this.page.url()).pathname.split("/").at(-1)];
    if (this.inspectsAs && !this.screens.has(screen)) await this.inspects(`${this.inspectsAs}-${name}`);
    this.screens.add(screen);
  }

  /** Each field takes a tap too. */
  async touches(name, fields = {}) {
    const control = this.page.getByRole("button", { name, exact: true }).or(this.page.getByRole("link", { name, exact: true })).first();
    await control.waitFor();
    await this.looks();
    await this.fills(fields);
    await control.tap();
    this.taps += 1 + Object.keys(fields).length;
  }

  async followsLink(url) {
    await this.page.goto(url);
    this.taps++;
  }

  async savesPhrase() {
    await this.readsPhrase();
    await this.touches("I have written them down");
  }

  async confirmsEmail() {
    await this.touches("Email me a code", { "Email address": `${this.name}@example.com` });
    await this.touches("Confirm", { "Code from": await mailed(new RegExp(`To: ${this.name}@[^]*Your code is (\\S+)`)) });
  }

  /** From an operator's invitation to the step that invites a contact. */
  async starts(invitation, displayName) {
    await this.followsLink(invitation);
    await this.touches("Start", { "Your name": displayName });
    await this.savesPhrase();
    await this.confirmsEmail();
  }

  /** Gives the link, as a camera reads it from the QR code. */
  async invites() {
    await this.touches("Create an invitation link");
    await this.sees("Let them scan this");
    return (await this.scans()).href;
  }

  async joins(link, displayName) {
    await this.followsLink(link);
    await this.touches("Accept", { "Your name": displayName });
    await this.savesPhrase();
    await this.confirmsEmail();
    await this.sees("you get an email with a link");
    await this.looks();
  }

  async signsInByPhrase(phrase, at = `${this.origin}/account/safety`) {
    await this.followsLink(at);
    await this.touches("Use my recovery phrase", { "Recovery phrase": phrase });
    await this.page.waitForURL(at);
  }
}
