// Holds the player page's WebAssembly decoder to the codec's test vectors.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { crc32 } from "node:zlib";

import { orders, withPage } from "./chromium.mjs";

const read = (name) => readFileSync(`${orders.vectors}/${name}`);
const rows = read("expected.tsv").toString().trim().split("\n").slice(1);
assert(rows.length > 20);

await withPage([orders.admin], async (page) => {
  await page.goto(`${orders.admin}/player`);
  const decode = (width, height, base, bytes) =>
    page.evaluate(
      async ([width, height, ...files]) => {
        const [pictures, bytes] = files.map((file) => Uint8Array.fromBase64(file));
        await (await import("/assets/codec.js")).enhance(width, height, pictures, bytes);
        return pictures.toBase64();
      },
      [Number(width), Number(height), base.toString("base64"), bytes.toString("base64")],
    );

  for (const row of rows) {
    const [name, width, height, length, checksum] = row.split("\t");
    const pictures = await decode(width, height, read(`${name}.yuv`), read(`${name}.group`).subarray(0, Number(length)));
    assert.equal(crc32(Buffer.from(pictures, "base64")), parseInt(checksum, 16), row);
  }
  await assert.rejects(decode(80, 48, read("fast.yuv").reverse(), read("fast.group")), /does not decode the base layer exactly/);
});
