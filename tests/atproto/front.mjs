// A confidential OAuth client must be at an https address that is not loopback's. This gives a
// Purser on loopback one, for the PDS in this process and for any client that takes a proxy.
import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { createServer } from "node:http";
import { connect } from "node:net";
import { pipeline } from "node:stream";
import { createServer as createTlsServer } from "node:tls";

const HOST = "hold.purser.internal";

/** `purserPort` is a promise, since Purser starts after the PDS that it is told of. */
export async function startFront(folder, purserPort) {
  const [key, certificate] = [`${folder}/front.key`, `${folder}/front.crt`];
  const kind = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -addext basicConstraints=critical,CA:FALSE";
  const names = ["-subj", `/CN=${HOST}`, "-addext", `subjectAltName=DNS:${HOST}`];
  execFileSync("openssl", [...kind.split(" "), ...names, "-keyout", key, "-out", certificate], { stdio: "pipe" });

  const tls = createTlsServer({ key: readFileSync(key), cert: readFileSync(certificate) }, async (client) => {
    pipeline(client, connect(await purserPort, "127.0.0.1"), client, () => {});
  });
  const proxy = createServer((_, response) => response.writeHead(403).end());
  proxy.on("connect", (request, client) => {
    client.on("error", () => {});
    if (request.url !== `${HOST}:443`) return client.end("HTTP/1.1 403 Forbidden\r\n\r\n");
    client.write("HTTP/1.1 200 OK\r\n\r\n");
    tls.emit("connection", client);
  });
  await once(proxy.listen(0), "listening");

  const direct = globalThis.fetch;
  globalThis.fetch = async (resource, options) => {
    const { hostname, pathname } = new URL(resource.url ?? resource);
    return hostname === HOST ? direct(`http://127.0.0.1:${await purserPort}${pathname}`) : direct(resource, options);
  };
  return { proxy: `http://127.0.0.1:${proxy.address().port}`, certificate };
}
