// A PLC directory and handle resolver that know one identity, and count what they are asked. They
// run in a thread of their own, since the benchmark's is blocked while a load runs.
import { once } from "node:events";
import { createServer } from "node:http";
import { Worker, isMainThread, parentPort, workerData } from "node:worker_threads";

const did = `did:plc:${"b".repeat(24)}`;

export async function startDirectory() {
  const counter = new Int32Array(new SharedArrayBuffer(4));
  const thread = new Worker(new URL(import.meta.url), { workerData: counter });
  const [port] = await once(thread, "message");
  thread.unref();
  const settings = `[atproto]
enabled = true
allow_private_hosts = true
plc_url = "http://127.0.0.1:${port}"
handle_resolver_url = "http://127.0.0.1:${port}"
dns_servers = ["127.0.0.1:${port}"]
`;
  return { did, pattern: "*.team.test", settings, requests: () => Atomics.load(counter, 0) };
}

if (!isMainThread) {
  const server = createServer(({ url }, answer) => {
    Atomics.add(workerData, 0, 1);
    answer.end(JSON.stringify(url.startsWith("/xrpc/") ? { did } : { id: did, alsoKnownAs: ["at://bench.team.test"] }));
  });
  server.listen(0, "127.0.0.1", () => parentPort.postMessage(server.address().port));
}
