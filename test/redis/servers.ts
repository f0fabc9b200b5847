// Replicas, Sentinels, Clusters and TLS, all of real servers on loopback.
import { execFileSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { freePort } from "../../bench/redis/redis-server.ts";
import { folderWith, range } from "../helpers.ts";
import { ownRedis, until } from "./redis.ts";

const HOST = "127.0.0.1";
const AT_ONCE = ["--repl-diskless-sync", "no"];

const isInSync = async ({ client }) => (await client.info("replication")).includes("master_link_status:up");

/** A replica that has caught up. Sentinel promotes the one of lowest `priority`. */
export async function replicaOf(primary, priority = 100) {
  await primary.client.config("SET", "repl-diskless-sync", "no");
  const replica = await ownRedis([
    ...AT_ONCE,
    "--replicaof",
    HOST,
    `${primary.port}`,
    "--replica-priority",
    `${priority}`,
  ]);
  await until(() => isInSync(replica));
  return replica;
}

/** A Sentinel that watches `primary` under the name "main", and knows of its replicas. */
export async function startSentinel(primary, replicas) {
  const config = `sentinel monitor main ${HOST} ${primary.port} 1
    sentinel down-after-milliseconds main 1500
    sentinel failover-timeout main 2000`;
  const sentinel = await ownRedis({ config, flags: ["--sentinel"] });
  const ask = (what) => sentinel.client.sentinel(what, "main");
  await until(async () => (await ask("REPLICAS")).length === replicas);
  const hasMovedTo = ({ port }) =>
    until(async () => (await ask("MASTER")).join().match(`,port,${port},.*,flags,master,`));
  return { ...sentinel, hasMovedTo };
}

/** Three primaries that share the slots, and a node that has none. */
export async function startCluster(context) {
  const nodes = await Promise.all(
    range(4).map(async (index) => {
      const bus = await freePort();
      const node = await ownRedis(
        [...AT_ONCE, "--cluster-enabled", "yes", "--cluster-port", `${bus}`],
        context,
      );
      await node.client.cluster("SET-CONFIG-EPOCH", index + 1);
      if (index < 3)
        await node.client.cluster("ADDSLOTSRANGE", index * 5462, Math.min(index * 5462 + 5461, 16383));
      return { ...node, bus, id: await node.client.cluster("MYID") };
    }),
  );
  for (const [index, { client }] of nodes.entries()) {
    for (const { port, bus } of nodes.slice(0, index)) await client.cluster("MEET", HOST, port, bus);
  }
  for (const { client } of nodes)
    await until(async () => /state:ok.*known_nodes:4/s.test(await client.cluster("INFO")));
  const [spare] = nodes.splice(3);
  /** Makes the spare node the replica of `primary`. */
  const backUp = async (primary) => {
    await until(() => spare.client.cluster("REPLICATE", primary.id));
    await until(() => isInSync(spare));
    return spare;
  };
  return { nodes, backUp };
}

/** A Redis that asks for a client certificate, and the `tls` options that satisfy it. */
export async function startMutualTls() {
  const folder = folderWith();
  const [cert, key] = [join(folder, "cert.pem"), join(folder, "key.pem")];
  const request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1 -subj /CN=test";
  const rest = ["-addext", `subjectAltName=IP:${HOST}`, "-out", cert, "-keyout", key];
  execFileSync("openssl", [...request.split(" "), ...rest], { stdio: "ignore" });
  const port = await freePort();
  const files = ["--tls-cert-file", cert, "--tls-key-file", key, "--tls-ca-cert-file", cert];
  await ownRedis(["--tls-port", `${port}`, "--tls-auth-clients", "yes", ...files]);
  return { port, tls: { ca: readFileSync(cert), cert: readFileSync(cert), key: readFileSync(key) } };
}
