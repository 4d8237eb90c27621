// Print trials. Once the verdict is `aligned`, print the template and FREEZE the session.
//
// Usage: npm install zeromq && node client.mjs [ADDRESS CONTROL_ADDRESS]

import { Request, Subscriber } from "zeromq";

const [address = "tcp://127.0.0.1:5570", control = "tcp://127.0.0.1:5571"] = process.argv.slice(2);

/** Return a message's arrays by name. The last index runs fastest in `values`. */
function arraysOf(header, frames) {
  const entries = header.arrays.map(({ name, dtype, shape }, index) => {
    const bytes = new Uint8Array(frames[index]).buffer; // a copy, since a frame may be unaligned
    return [name, { shape, values: new (dtype === "<f4" ? Float32Array : Float64Array)(bytes) }];
  });
  return Object.fromEntries(entries);
}

const subscriber = new Subscriber();
subscriber.connect(address);
subscriber.subscribe("trial", "template", "quality");
const templates = new Map(); // the latest of each condition

for await (const [, encoded, ...frames] of subscriber) {
  const header = JSON.parse(encoded);
  if (header.topic === "trial" && header.status === "ok") {
    for (const [name, { latency }] of Object.entries(header.components)) {
      console.log(`trial ${header.trial}: ${name} at ${latency} s`);
    }
  } else if (header.topic === "template") {
    templates.set(header.condition, { version: header.version, ...arraysOf(header, frames) });
  } else if (header.verdict === "aligned" && templates.has(header.condition)) {
    // `realigned` is components by channels by times.
    const { version, realigned, times } = templates.get(header.condition);
    const first = realigned.values.subarray(0, times.values.length);
    const peak = first.indexOf(Math.max(...first));
    console.log(`template ${version}: highest ${first[peak]} at ${times.values[peak]} s`);
    break;
  }
}
subscriber.close();

const requests = new Request({ receiveTimeout: 15000 });
requests.connect(control);
await requests.send(JSON.stringify({ verb: "freeze" }));
const reply = JSON.parse(await requests.receive());
requests.close();
if (!reply.ok) throw new Error(reply.error);
console.log("frozen");
