// What the benchmarks share.
import { spawn } from "node:child_process";
import { openSync, readFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";

/**
 * Gives the process, and the line in which it says where it listens. It ends when this one does. Its log
 * goes to a file, because a pipe would block the server whenever this process is busy.
 */
export async function serve(purser, env) {
  const log = `${env.PURSER_DATA_DIR}.log`;
  const server = spawn(purser, ["serve", "--init"], { env, stdio: ["ignore", "ignore", openSync(log, "w")] });
  const stop = () => server.kill();
  process.on("exit", stop);
  server.on("exit", () => process.off("exit", stop));
  while (server.exitCode === null) {
    const lines = readFileSync(log, "utf8").split("\n").slice(0, -1);
    const ready = lines.find((line) => line.includes('"message":"ready"'));
    if (ready) return { server, ready: JSON.parse(ready) };
    await sleep(10);
  }
  throw new Error(readFileSync(log, "utf8"));
}

/** Returns a function that makes a request and gives its JSON, if any. It throws if the status is an error. */
export const client = (origin, token) => async (method, path, body) => {
  const headers = token ? { authorization: `Bearer ${token}` } : {};
  const response = await fetch(origin + path, { method, headers, body: body?.constructor === Object ? JSON.stringify(body) : body });
  if (!response.ok) throw new Error(`${response.status} ${await response.text()}`);
  return response.headers.get("content-type") === "application/json" ? response.json() : response.arrayBuffer();
};

export const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1];

/**
 * The median milliseconds of each of two things, done in turn so that both meet the same noise. A side's
 * `before` is called each time, and is not timed.
 */
export async function inTurn(rounds, ...sides) {
  const times = [[], []];
  for (let round = 0; round < rounds; round++) {
    for (const side of round % 2 ? [0, 1] : [1, 0]) {
      await sides[side].before?.();
      const began = performance.now();
      await sides[side]();
      times[side].push(performance.now() - began);
    }
  }
  return times.map(median);
}

/** Prints what each page costs in a small store and in a large one, and fails past `limit`. */
export async function compare(sizes, requests, limit, pages) {
  let worst = 0;
  console.log("Page".padEnd(44), ...sizes.map((size) => size.padStart(9)), "Ratio".padStart(6));
  for (const [name, page] of Object.entries(pages)) {
    const [a, b] = await inTurn(101, ...requests.map((request) => Object.assign(() => request(page), { before: request.before })));
    worst = Math.max(worst, b / a);
    console.log(name.padEnd(44), ...[a, b].map((ms) => `${ms.toFixed(2)} ms`.padStart(9)), (b / a).toFixed(2).padStart(6));
  }
  if (worst > limit) process.exitCode = 1;
  console.log(`The highest ratio is ${worst.toFixed(2)}, which is ${worst <= limit ? "within" : "OVER"} the aim of ${limit}.`);
}
