// Keeps this process on loopback. Left alone, the PDS and the directory listen on every interface,
// and the PDS calls whatever it is asked to. Import this before either.
import { Server, Socket } from "node:net";

const LOOPBACK = ["localhost", "127.0.0.1", "::1"];

const { listen } = Server.prototype;
Server.prototype.listen = function (port, ...rest) {
  const namesNoHost = typeof port === "number" && typeof rest[0] !== "string";
  return listen.call(this, port, ...(namesNoHost ? ["127.0.0.1"] : []), ...rest);
};

// Every client goes through here, `fetch` included.
const { connect } = Socket.prototype;
Socket.prototype.connect = function (...given) {
  const [first, second] = given.flat();
  const host = first.host ?? (typeof second === "string" ? second : "localhost");
  if (LOOPBACK.includes(host)) return connect.apply(this, given);
  process.nextTick(() => this.destroy(new Error(`${host} is not on loopback`)));
  return this;
};
