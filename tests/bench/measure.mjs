// What the benchmarks share.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { createInterface } from "node:readline";

/** Gives the process, and the line in which it says where it listens. It ends when this one does. */
export async function serve(purser, env) {
  const server = spawn(purser, ["serve", "--init"], { env, stdio: ["ignore", "ignore", "pipe"] });
  process.on("exit", () => server.kill());
  const [line] = await once(createInterface(server.stderr), "line");
  return { server, ready: JSON.parse(line) };
}

export const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1];

/** The median milliseconds of each of two things, done in turn so that both meet the same noise. */
export async function inTurn(rounds, ...sides) {
  const times = [[], []];
  for (let round = 0; round < rounds; round++) {
    for (const side of round % 2 ? [0, 1] : [1, 0]) {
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
    const [a, b] = await inTurn(101, ...requests.map((request) => () => request(page)));
    worst = Math.max(worst, b / a);
    console.log(name.padEnd(44), ...[a, b].map((ms) => `${ms.toFixed(2)} ms`.padStart(9)), (b / a).toFixed(2).padStart(6));
  }
  if (worst > limit) process.exitCode = 1;
  console.log(`The highest ratio is ${worst.toFixed(2)}, which is ${worst <= limit ? "within" : "OVER"} the aim of ${limit}.`);
}
