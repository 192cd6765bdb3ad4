// The reference PDS and a PLC directory, on loopback, with their files in the folder that is given.
// After the folder may come the port of a proxy, by which the PDS is then known.
// It prints where they are, takes Purser's port as a line of input, and ends when its input does.
// Handles end in `.test`, and resolve only through the PDS.
import "./loopback.mjs";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { createServer } from "node:net";
import { createInterface } from "node:readline";
import { startFront } from "./front.mjs";

const [folder, publicPort] = process.argv.slice(2);
const secret = () => randomBytes(32).toString("hex");
const jwtSecret = secret();
const input = createInterface(process.stdin).on("close", () => process.exit());
const front = await startFront(folder, once(input, "line").then(Number));

// Only now, since it keeps whatever `fetch` it finds.
const { PDS } = await import("@atproto/pds");
const { PlcServer, Database } = (await import("@did-plc/server")).default;

/** Its documents have keys of the legacy type. */
async function startDirectory() {
  const server = await PlcServer.create({ db: Database.mock(), port: 0 }).start();
  return `http://localhost:${server.address().port}`;
}

async function startPds(didPlcUrl) {
  const placeholder = createServer().listen(0);
  await once(placeholder, "listening");
  const { port } = placeholder.address();
  const pds = await PDS.fromEnv({
    devMode: true,
    hostname: "localhost",
    port: Number(publicPort ?? port),
    didPlcUrl,
    crawlers: [],
    inviteRequired: false,
    serviceHandleDomains: [".test"],
    dataDirectory: folder,
    blobstoreDiskLocation: `${folder}/blobs`,
    adminPassword: secret(),
    jwtSecret,
    plcRotationKeyK256PrivateKeyHex: secret(),
  });
  // In place of DNS.
  pds.ctx.idResolver.handle.resolve = async (handle) => (await pds.ctx.accountManager.getAccount(handle))?.did;
  await once(placeholder.close(), "close");
  pds.ctx.cfg.service.port = port;
  await pds.start();
  return `http://localhost:${port}`;
}

const plc = await startDirectory();
console.log(JSON.stringify({ plc, pds: await startPds(plc), secret: jwtSecret, ...front }));
