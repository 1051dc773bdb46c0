// Worker threads that race on shared memory, the pool of threads behind zlib, and a child process.
const { execFileSync } = require("node:child_process");
const { Worker, isMainThread, workerData } = require("node:worker_threads");
const { once } = require("node:events");
const { promisify } = require("node:util");
const zlib = require("node:zlib");

async function main() {
  const counters = new Int32Array(new SharedArrayBuffer(8));
  await Promise.all([1, 2, 3].map(() => once(new Worker(__filename, { workerData: counters }), "exit")));
  const text = JSON.stringify(Array.from({ length: 50000 }, (_, index) => ({ index })));
  const packed = await promisify(zlib.gzip)(text);
  console.log(counters[1], Math.random(), performance.now());
  console.log("result:", counters[0], packed.length, execFileSync("echo", ["child"]).toString().trim());
}

if (isMainThread) {
  main();
} else {
  for (let step = 0; step < 300000; step++) {
    Atomics.add(workerData, 0, 1);
    workerData[1]++;
  }
}
