// The list of objects, and a picture of one.

import { call, count, element, figures, numeric, size, table } from "./parts.js";

const link = (page, parameters) => `#${page}?${new URLSearchParams(parameters)}`;
// Steps of the golden angle keep neighbours apart, however many there are.
const colour = (column) => `oklch(${column % 2 ? 0.62 : 0.76} 0.14 ${(250 + column * 137.5) % 360})`;

export async function objects(place, parameters, signal) {
  const [prefix, after] = [parameters.get("prefix") ?? "", parameters.get("after") ?? ""];
  const page = await call("objects", { prefix, after }, { signal });
  const field = element("input", { type: "search", value: prefix, placeholder: "Keys that start with…", ariaLabel: "Prefix" });
  function onsubmit(event) {
    event.preventDefault();
    location.hash = link("objects", { prefix: field.value });
  }
  const row = ({ key, size_bytes, stored_bytes, rows }) => [
    element("a", { href: link("object", { key }) }, key),
    size(size_bytes),
    size(stored_bytes),
    count(rows),
  ];
  place.append(
    element("form.line", { onsubmit }, field, element("button", {}, "List")),
    page.objects.length
      ? table(["Key", numeric("Size"), numeric("Stored"), numeric("Rows")], page.objects.map(row))
      : element("p.hint", {}, "No objects here. “facstore put” stores some."),
    page.more_after ? element("a", { href: link("objects", { prefix, after: page.more_after }) }, "Next page") : "",
  );
}

export async function object(place, parameters, signal) {
  const found = await call("object", parameters.get("key") ?? "", { signal });
  const longest = Math.max(1, ...found.stripes.flat().map((block) => block.size_bytes));
  const share = (bytes, of) => `${(100 * bytes) / of}%`;
  const piece = (block) => ({ column, row_group, offset, size_bytes, split }) =>
    element("div.piece", {
      title: `${found.columns[column]}, row group ${row_group}, ${size(size_bytes)}${split ? ", split" : ""}`,
      style: { left: share(offset, block.size_bytes), width: share(size_bytes, block.size_bytes), background: colour(column) },
    });
  const block = (block) => [
    element(block.up ? "span" : "span.badge.bad", {}, block.node === null ? "no node" : `node ${block.node}${block.up ? "" : " down"}`),
    element("div", {}, element(block.parity ? "div.block.parity" : "div.block",
      { style: { width: share(block.size_bytes, longest) } }, block.pieces.map(piece(block)), block.parity && "parity")),
    element("span.number", {}, size(block.size_bytes)),
  ];
  const key = (name, column) => element("li", {}, element("i", { style: { background: colour(column) } }), name);
  place.append(
    element("h1", {}, found.object.key),
    figures([
      ["Size", size(found.object.size_bytes)],
      ["Stored", size(found.object.stored_bytes)],
      ["Code", found.object.code],
      ["Layout", found.layout],
      ["Stripes", count(found.object.stripes)],
      found.chunks > 0 && ["Split chunks", `${count(found.split_chunks)} of ${count(found.chunks)}`],
    ]),
    element("ul.legend", {}, found.columns.map(key)),
    ...found.stripes.map((blocks, at) =>
      element("section", {}, element("h2", {}, `Stripe ${at}`), element("div.stripe", {}, blocks.flatMap(block)))),
    found.is_cut ? element("p.hint", {}, "Only the first part of so large an object is drawn.") : "",
  );
}
