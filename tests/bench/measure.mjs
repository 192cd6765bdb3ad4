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
