// Starts the three servers of the registry's benchmark. Each gives its name, URL and processes, and
// the headers that a request to it needs.
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdirSync, openSync, readFileSync, writeFileSync } from "node:fs";
import { createServer } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";

export async function freePort() {
  const socket = createServer().listen(0, "127.0.0.1");
  await once(socket, "listening");
  const { port } = socket.address();
  await once(socket.close(), "close");
  return port;
}

/** Its log goes to a file in `dir`, as it would on a server. */
export async function launch(name, dir, command) {
  mkdirSync(dir, { recursive: true });
  const port = await freePort();
  const log = openSync(`${dir}/log`, "w");
  const [program, ...flags] = command(port);
  const child = spawn(program, flags, { env: {}, stdio: ["ignore", log, log] });
  process.on("exit", () => child.kill());
  const url = `http://127.0.0.1:${port}`;
  while (!(await fetch(`${url}/v2/`).catch(() => false))) {
    if (child.exitCode !== null) throw new Error(readFileSync(`${dir}/log`, "utf8"));
    await sleep(50);
  }
  const stop = () => child.kill() && once(child, "exit");
  return { name, url, pid: child.pid, stop, headersFor: async () => ({}) };
}

function written(path, text) {
  writeFileSync(path, text);
  return path;
}

/**
 * With its default settings. The client is a crew member, so the policy has real work to do. With a
 * `directory`, ATProto is on, and it is crew only because its handle matches a pattern.
 */
export async function purser(program, dir, directory) {
  mkdirSync(dir, { recursive: true });
  const flags = ["--data-dir", `${dir}/data`, "--config", written(`${dir}/purser.toml`, directory?.settings ?? "")];
  const server = await launch("Purser", dir, (port) => [program, "serve", "--init", ...flags, "--listen", `127.0.0.1:${port}`, "--admin-listen", "127.0.0.1:0"]);
  const host = async (...words) => {
    const child = spawn(program, [...words, ...flags], { env: {}, stdio: ["ignore", "pipe", "ignore"] });
    return (await child.stdout.toArray()).join("").trim();
  };
  await host("account", "add", "bench", "--robot");
  if (directory) execFileSync("sqlite3", ["-cmd", ".timeout 5000", `${dir}/data/purser.db`, `UPDATE accounts SET did = '${directory.did}' WHERE username = 'bench'`]);
  await host("crew", "add", directory?.pattern ?? "bench");
  const basic = btoa(`bench:${await host("token", "create", "bench", "--scope", "repository:bench/*:pull,push")}`);
  await sleep(1000);
  async function headersFor(name) {
    const answer = await fetch(`${server.url}/auth/token?scope=repository:${name}:pull,push`, { headers: { authorization: `Basic ${basic}` } });
    return { authorization: `Bearer ${(await answer.json()).token}` };
  }
  return { ...server, headersFor };
}

/** Open to all, with the descriptor cache that its own image has. */
export function distribution(program, dir) {
  const config = (port) => `version: 0.1
storage: {filesystem: {rootdirectory: ${dir}/data}, cache: {blobdescriptor: inmemory}}
http: {addr: "127.0.0.1:${port}"}
`;
  return launch("distribution", dir, (port) => [program, "serve", written(`${dir}/config.yml`, config(port))]);
}

/** At its best: sendfile, a worker for each core, and no access log. It serves `dir`/root. */
export function nginx(program, dir) {
  const temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map((kind) => `${kind}_temp_path ${dir}/temp;`);
  const config = (port) => `daemon off; worker_processes auto; pid ${dir}/pid; events {}
http {
  access_log off; sendfile on; tcp_nopush on; keepalive_requests 100000000; ${temporary.join(" ")}
  server { listen 127.0.0.1:${port} reuseport; root ${dir}/root; }
}`;
  return launch("nginx", dir, (port) => [program, "-e", "stderr", "-c", written(`${dir}/nginx.conf`, config(port))]);
}

/** The processor time that a server and its workers have used. */
export function cpuSeconds({ pid }) {
  const workers = readFileSync(`/proc/${pid}/task/${pid}/children`, "utf8").split(" ").filter(Boolean);
  const ticks = [pid, ...workers].flatMap((id) => readFileSync(`/proc/${id}/stat`, "utf8").split(") ")[1].split(" ").slice(11, 13));
  return ticks.reduce((sum, it) => sum + Number(it), 0) / 100;
}
