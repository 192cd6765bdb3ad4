// The portal and the dashboard, from a first start. tests/it/in_chromium.rs sets the scene.
import assert from "node:assert/strict";
import { generateKeyPairSync } from "node:crypto";
import { readFileSync, writeFileSync } from "node:fs";
import { finish } from "./browser.mjs";
import { mailed, PASSKEY, PASSWORD, Person, scene } from "./people.mjs";
import { totp } from "./totp.mjs";

const { portal, dashboard } = scene;
const MARKUP = `<img src=x onerror=alert(1)>"'</b>`;

const [admin, alice, bob] = await Promise.all(["admin", "alice", "bob"].map(Person.named));

async function markupStaysText(person) {
  await person.sees(MARKUP);
  assert.equal(await person.page.locator("main img").count(), 0);
}

async function firstStart() {
  const setBackupFlags = await admin.plugIn(PASSKEY);
  await admin.page.goto(`${dashboard}/admin`);
  await admin.inspects("dashboard-bootstrap");
  await admin.presses("Create the admin", { "Bootstrap secret": "open sesame, and be quick", Username: "admin", Password: PASSWORD });
  await admin.inspects("dashboard-first-factor");
  await admin.presses("Add a passkey", { Name: "Work laptop" });
  await admin.inspects("dashboard-recovery-codes");
  assert.equal((await admin.copies("Recovery codes")).split("\n").length, 10);
  const [codes] = await Promise.all([admin.page.waitForEvent("download"), admin.page.getByRole("link", { name: "Download" }).click()]);
  assert.ok(readFileSync(await codes.path(), "utf8").includes(await admin.copies("Recovery codes")));
  await admin.presses("Continue");
  await admin.inspects("dashboard-overview-empty");

  // The passkey alone, also once it has begun to be synced; then after the password.
  await admin.presses("Sign out");
  await admin.inspects("dashboard-sign-in");
  await setBackupFlags({ backupEligibility: true, backupState: true });
  await admin.presses("Sign in with a passkey");
  await admin.presses("Sign out");
  await admin.presses("Sign in", { Username: "admin", Password: PASSWORD });
  await admin.presses("Use a passkey or security key");
  await admin.sees("Next steps");

  await admin.page.goto(`${dashboard.replace("localhost", "127.0.0.1")}/admin`);
  await admin.isRefused(() => admin.page.getByText("Sign in with a passkey").click(), `passkeys work only at ${dashboard}`);
  await admin.page.goto(`${dashboard}/admin`);
}

async function aMemberComesAndGoes() {
  await admin.presses("Invite someone");
  await admin.inspects("dashboard-new-account");
  await admin.presses("Add the account", { Username: "alice" });
  await admin.inspects("dashboard-invitation");
  const link = await admin.copies("Link");
  await admin.presses("Continue");
  await admin.presses("Add to the crew, or change its role");
  await admin.presses("Add to the crew");
  await admin.sees("alice is crew, as member.");

  await alice.page.goto(link);
  await alice.inspects("portal-invitation");
  await alice.presses("Set my password", { Password: PASSWORD });
  await alice.presses("Set up an authenticator app");
  const seed = (await alice.scans()).searchParams.get("secret");
  await alice.isRefused(() => alice.presses("Confirm", { "Code from the app": "000000" }), "the code is wrong");
  await alice.inspects("portal-totp");
  await alice.fills({ "Code from the app": totp(seed) });
  await alice.page.getByRole("button", { name: "Confirm" }).dblclick();
  assert.equal((await alice.copies("Recovery codes")).split("\n").length, 10);
  await alice.presses("Continue");
  await alice.presses("Sign out");
  await alice.presses("Sign in", { Username: "alice", Password: PASSWORD });
  await alice.inspects("portal-prove");
  await alice.presses("Confirm", { "Code from your": totp(seed, 1) });
  await alice.inspects("portal-empty");

  await alice.presses("Tokens");
  await alice.presses("Create the token", { Name: "Laptop" });
  await alice.inspects("portal-token");
  const token = await alice.copies("Token");
  await alice.page.reload();
  assert.equal(await alice.page.getByRole("button", { name: /^Revoke/ }).count(), 1, "reloading made a second token");
  for (const name of ["alice/app:1.4.1", "alice/app:1.4.2", "team/api:latest"]) await alice.pushes(name, token);

  await admin.confirms("Remove alice");
  await assert.rejects(alice.pushes("alice/app:1.5.0", token), /not_crew/);
  await admin.presses("Audit log");
  await admin.presses("Filter", { Who: "alice", Outcome: "denied" });
  await admin.sees("the account is not crew of this registry, or no longer");
  await admin.presses("Explain");
  await admin.fills({ Account: "alice", "Image or incident": `${new URL(portal).host}/alice/app:1.5.0` });
  await Promise.all([admin.page.waitForEvent("load"), admin.page.keyboard.press("Enter")]);
  await admin.sees("Denied", "not_crew", "the account is not crew of this registry, or no longer");
  await admin.inspects("dashboard-explain");
  await admin.presses("Crew");
  await admin.presses("Add to the crew", { Who: "alice", Expires: "never" });
}

async function someoneRegisters() {
  await bob.page.goto(portal);
  await bob.presses("Create an account");
  await bob.inspects("portal-register");
  await bob.presses("Create the account", { Username: "bob", "Email address": "bob@example.com", Password: PASSWORD });
  await bob.inspects("portal-registered");
  await bob.page.goto(`${portal}/account/resend-verification`);
  await bob.inspects("portal-resend");
  const link = await mailed(/(http\S+#token=\S+)/);
  await bob.page.goto(link);
  await bob.inspects("portal-verify-email");
  await bob.page.goto(`${portal}/account/sign-in`);
  await bob.isRefused(() => bob.presses("Sign in", { Username: "bob", Password: PASSWORD }), "wrong username or password");
  await bob.inspects("portal-sign-in");
  await bob.page.goto(link);
  await bob.presses("Confirm my address");
  await bob.presses("Forgot password?");
  await bob.inspects("portal-forgot-password");
  await bob.presses("Email me a link", { Username: "bob@example.com" });
  await bob.page.goto(await mailed(/(http\S+reset-password#\S+)/));
  await bob.inspects("portal-reset-password");
  await bob.presses("Change my password", { "New password": PASSWORD });
  await bob.presses("Sign in", { Password: PASSWORD });

  await bob.presses("Set up email codes");
  await bob.presses("Email me a code", { "Email address": "bob@example.com" });
  await bob.inspects("portal-email");
  await bob.presses("Confirm", { "Code from the email": await mailed(/Your code is (\d+)/) });
  await bob.presses("Continue");
  await bob.sees("Safety is not set up");

  // An old security key, which has no PIN and keeps nothing.
  await bob.plugIn({ protocol: "u2f", transport: "usb" });
  await bob.presses("Security");
  await bob.presses("Add a passkey", { Name: MARKUP });
  await markupStaysText(bob);
  await bob.sees("Security key, after the password");
  await bob.inspects("portal-security");
  for (const way of ["key", "mail"]) {
    await bob.presses("Sign out");
    await bob.presses("Sign in", { Username: "bob", Password: PASSWORD });
    if (way === "key") {
      await bob.inspects("portal-prove-any");
      await bob.presses("Use a passkey or security key");
    } else {
      await bob.presses("Email a code to b…@example.com");
      await bob.presses("Confirm the emailed code", { "Code from the email": await mailed(/Your code is (\d+)/) });
    }
  }
}

async function repositories() {
  await alice.presses("Repositories");
  await alice.presses("alice/app");
  await alice.sees("amd64", "arm64", "Attestation", "2.1 MB");
  assert.equal(await alice.copies("the command"), `docker pull ${new URL(portal).host}/alice/app:1.4.2`);
  await alice.page.reload();
  await alice.inspects("portal-repository");
  await alice.unfolds("Share a pull token");
  await alice.presses("Create a pull token", { Recipient: MARKUP });
  await alice.presses("Continue");
  await alice.presses("Access");
  await alice.presses("Grant", { Username: "bob", Expires: "never" });
  await alice.sees("the account holds a grant on the repository");
  await alice.inspects("portal-repository-access");
  await alice.presses("Retention");
  await alice.presses("Save the patterns", { "Tag patterns": "2.*, v*" });
  await alice.presses("Preview these rules", { "Keep the last": "1" });
  await alice.sees("would remove 1 tag", "alice/app:1.4.1");
  await alice.inspects("portal-retention-trial");
  await alice.presses("Save these rules");
  await admin.presses("Storage");
  await admin.presses("Set the quota", { Namespace: "Alice", Quota: "10 MB" });
  await admin.presses("Preview a collection");
  await admin.inspects("dashboard-collection");
  await admin.confirms("Collect now");
  await admin.sees("That removed 1 tag");
  await admin.inspects("dashboard-storage");
  await alice.page.reload();
  await alice.inspects("portal-retention");
  await alice.page.goto(`${portal}/account/repositories`);
  await alice.inspects("portal-repositories");

  await admin.presses("Repositories");
  await admin.inspects("dashboard-repositories");
  await admin.presses("team/api");
  await admin.inspects("dashboard-repository");
  for (const tab of ["Signing", "Settings"]) {
    await admin.presses(tab);
    await admin.inspects(`dashboard-repository-${tab.toLowerCase()}`);
  }
  await admin.presses("Access");
  await admin.presses("Change", { Visibility: "public" });
  await admin.inspects("dashboard-repository-access");
  await admin.presses("Retention");
  await admin.inspects("dashboard-retention");
  await bob.page.goto(portal);
  await bob.inspects("front");
  await bob.presses("team/api");
  await bob.inspects("front-repository");

  // The addresses of earlier releases.
  const id = admin.page.url().match(/repo_\w+/)[0];
  for (const [person, root] of [[bob, portal], [bob, `${portal}/account`], [admin, `${dashboard}/admin`]]) {
    await person.page.goto(`${root}/repositories/${id}`);
    await person.sees("team/api");
    console.log(new URL(person.page.url()).pathname);
  }
}

async function images() {
  await alice.presses("Search", { "Search repositories": "E/AP" });
  await alice.presses("alice/app");
  await alice.presses("Settings");
  await alice.inspects("portal-repository-settings");
  await alice.presses("Save", { Description: MARKUP, README: `# Usage\n\n${MARKUP}\n\n    ${"a long line ".repeat(20)}` });
  await markupStaysText(alice);
  await alice.inspects("portal-repository-readme");
  await alice.presses("Signing");
  const { publicKey } = generateKeyPairSync("ec", { namedCurve: "P-256" });
  await alice.presses("Add the key", { Name: MARKUP, "Public key": publicKey.export({ type: "spki", format: "pem" }) });
  await markupStaysText(alice);
  await alice.inspects("portal-repository-signing");
  await alice.presses("Tags");
  await alice.presses("1.4.2");
  await alice.inspects("portal-image");
  await alice.presses("alice/app");
  await alice.page.getByLabel("Select every tag on this page").check();
  await alice.presses("Delete the selected tags");
  await alice.sees("1.4.2");
  await alice.inspects("portal-confirmation");
  await alice.presses("Delete from the repository");
  await alice.presses("Untagged");
  await alice.inspects("portal-untagged");
}

async function teams() {
  await admin.presses("Teams");
  await admin.inspects("dashboard-teams-empty");
  await admin.presses("Create the team", { Name: "payments", Description: MARKUP });
  await markupStaysText(admin);
  await admin.presses("Save the member", { Username: "alice", Role: "admin" });

  await alice.page.reload();
  await alice.presses("Teams");
  await alice.inspects("portal-teams");
  await alice.presses("payments");
  await alice.presses("Save the member", { Username: "bob", Role: "reader", Expires: "30d" });
  await alice.inspects("portal-team");
  await alice.presses("Robots");
  await alice.presses("Add the robot");
  await alice.inspects("portal-team-robot-token");
  const token = await alice.copies("Token");
  await alice.presses("Continue");
  await alice.pushes("payments/api:v1", token, "ci-payments");
  await alice.inspects("portal-team-robots");
  await alice.presses("Rules");
  await alice.presses("Save the patterns", { "Tag patterns": "v*" });
  await alice.confirms("Save the rules", { "Keep the last": "20" });
  await alice.inspects("portal-team-rules");
  assert.equal(await alice.page.getByLabel("Tag patterns").inputValue(), "v*");
  await alice.presses("Signing");
  await alice.inspects("portal-team-signing");
  await alice.presses("Grants");
  await alice.presses("Grant", { Username: "bob", Actions: "pull push" });
  await alice.inspects("portal-team-grants");

  await bob.page.goto(`${portal}/account/teams/payments`);
  await bob.inspects("portal-team-as-reader");
  assert.equal(await bob.page.getByRole("button", { name: /^(Remove|Save)/ }).count(), 0);

  await alice.presses("Members");
  await alice.confirms("Remove bob");
  await alice.sees("a grant of pull, push on payments/*");
  await alice.inspects("portal-remaining-access");
  await admin.page.goto(`${dashboard}/admin/access?who=bob`);
  await admin.inspects("dashboard-access");
  await alice.confirms("Remove all that you can");
  await alice.sees("No crew record, team or grant gives bob access");

  await admin.presses("Teams");
  await admin.presses("payments");
  for (const tab of ["Members", "Robots", "Grants", "Rules", "Signing"]) {
    await admin.presses(tab);
    await admin.inspects(`dashboard-team-${tab.toLowerCase()}`);
  }
}

async function evidence() {
  await alice.logsIn();
  await bob.logsIn();
  await alice.page.goto(`${portal}/account/device`);
  await alice.inspects("portal-device");
  await alice.presses("Devices");
  await alice.inspects("portal-devices");
  await alice.presses("Safety");
  await alice.presses("Contacts");
  await alice.unfolds("Invite by username");
  await alice.presses("Invite", { "Their username": "bob", Note: MARKUP });
  await bob.page.goto(`${portal}/account/contacts`);
  await bob.inspects("portal-contacts-asked");
  await bob.presses("Accept alice");
  const fingerprint = (await bob.purser("contact keygen")).stdout.match(/fingerprint: (\S+)/)[1];
  await alice.page.reload();
  await markupStaysText(alice);
  await alice.inspects("portal-contacts");
  await alice.purser("contact keygen");
  await alice.purser(`contact verify bob --fingerprint ${fingerprint}`);
  writeFileSync(`${alice.home}/sound`, Buffer.alloc(300_000));
  const id = (await alice.purser("incident record sound --label Walk --share bob")).stdout.trim();

  await bob.presses("Recordings");
  await bob.presses("Shared with you");
  await bob.inspects("portal-shared-list");
  await bob.presses("Walk");
  await bob.inspects("portal-shared");
  const [download] = await Promise.all([bob.page.waitForEvent("download"), bob.page.getByRole("link", { name: /^Download/ }).click()]);
  assert.equal(readFileSync(await download.path()).subarray(0, 2).toString(), "PK");

  await alice.presses("Recordings");
  await alice.inspects("portal-incidents");
  await alice.presses("Walk");
  await alice.inspects("portal-incident");
  await alice.presses("Access");
  await alice.presses("Create a link", { Recipient: MARKUP });
  assert.ok((await fetch(await alice.copies("Link"))).ok);
  await alice.presses("Continue");
  await markupStaysText(alice);
  await alice.inspects("portal-sharing");
  await alice.presses("Visits");
  await alice.sees("Downloaded a recording", `Someone with the link “${MARKUP}”`);
  await alice.inspects("portal-visits");
  await alice.presses("Tokens");
  await markupStaysText(alice);
  await alice.inspects("portal-tokens");
  return id;
}

async function theGate() {
  await admin.presses("Accounts");
  await admin.presses("alice");
  await admin.page.getByLabel("corpus_manager").check();
  await admin.presses("Save the roles");
  await admin.presses("Roles");
  await admin.sees("Inherits annotator", "Needs a second factor");
  await admin.inspects("dashboard-roles");

  await alice.page.goto(`${portal}/account/enter?to=${portal}/account/tokens`);
  await alice.inspects("portal-enter");
  await alice.page.getByRole("button", { name: "Continue as alice" }).click();
  await alice.page.waitForURL(`${portal}/account/tokens`);
  const { value } = (await alice.page.context().cookies()).find(({ name }) => name === "purser_jwt");
  const post = async (path, body) => (await fetch(portal + path, { method: "POST", headers: { authorization: `Bearer ${value}` }, body: JSON.stringify(body) })).json();
  const { resource } = await post("/v1/gate/resources", { resource: MARKUP, object: "corpus" });
  await post(`/v1/gate/resources/${resource.resource_id}/roles`, { account: "bob", role: "annotator" });
  await alice.page.goto(`${portal}/account/second-factor`);
  await alice.sees("trust score");
  await alice.inspects("portal-step-up");

  await admin.presses("Resources");
  await admin.inspects("dashboard-resources");
  await admin.presses(MARKUP);
  await markupStaysText(admin);
  await admin.inspects("dashboard-resource");
  await admin.presses("Roles");
  await admin.presses("Guarded routes");
  await admin.inspects("dashboard-routes");
  await admin.presses("Test a request");
  await admin.fills({ Account: "alice", "Method or action": "GET", "Address or object": "/admin/users" });
  await Promise.all([admin.page.waitForEvent("load"), admin.page.keyboard.press("Enter")]);
  await admin.sees("Denied", "Unmet requirements");
  await admin.inspects("dashboard-explain-gate");
}

async function theRestOfTheDashboard(incidentId) {
  await admin.presses("Accounts");
  await admin.presses("Add an account");
  await admin.presses("Add the account", { Username: "ci", "Sign-in method": "robot" });
  await admin.presses("Create the token", { Name: "Builds", Expires: "never" });
  await admin.presses("Continue");
  await admin.inspects("dashboard-robot");
  await admin.presses("Crew");
  await admin.inspects("dashboard-crew");
  await admin.presses("Barred");
  await admin.presses("Bar", { Who: "ci", Reason: MARKUP });
  await markupStaysText(admin);
  await admin.inspects("dashboard-barred");
  for (const [section, name] of [["Overview", "overview"], ["Access review", "review"], ["Your security", "security"], ["Accounts", "accounts"]]) {
    await admin.presses(section);
    await admin.inspects(`dashboard-${name}`);
  }

  await admin.presses("alice");
  await markupStaysText(admin);
  await admin.unfolds("Reset the second factors");
  await admin.unfolds("Delete this account");
  await admin.inspects("dashboard-account");
  // Bob still has her incident open, and loses it without reloading.
  await bob.isRefused(() => admin.confirms("Delete permanently alice"), "There is nothing here");
  await admin.presses("Incidents");
  await admin.inspects("dashboard-incidents");
  await admin.presses(incidentId);
  await admin.inspects("dashboard-incident");
  await admin.presses("Save the decision", { "New owner": "bob", "Reason code": "owner_request" });
  await admin.sees("now belongs to bob");

  await admin.presses("Jobs");
  await admin.presses("Waiting");
  await admin.inspects("dashboard-jobs");
  await admin.presses("Audit log");
  await admin.presses("Check now");
  await admin.sees("Chain intact");
  await admin.inspects("dashboard-audit");
  const [download] = await Promise.all([admin.page.waitForEvent("download"), admin.page.getByText("Export CSV").click()]);
  assert.match(readFileSync(await download.path(), "utf8"), /"server.bootstrap"/);

  await admin.presses("Your security");
  await admin.presses("Set up an authenticator app");
  await admin.inspects("dashboard-totp");
  await admin.page.goto(`${dashboard}/admin/security/email`);
  await admin.inspects("dashboard-email");
  await admin.isRefused(() => admin.page.goto(`${dashboard}/admin/nothing`), "There is nothing here");
  await admin.inspects("dashboard-failure");

  // The same passkey opens the portal, where the captain has the crew too.
  await admin.page.goto(`${portal}/account/crew`);
  await admin.presses("Sign in with a passkey");
  await admin.inspects("portal-crew");
  await admin.presses("Barred");
  await admin.inspects("portal-barred");
  await admin.presses("Storage");
  await admin.inspects("portal-storage");
}

await firstStart();
await aMemberComesAndGoes();
await someoneRegisters();
await repositories();
await images();
await teams();
await theGate();
await theRestOfTheDashboard(await evidence());
await finish();
