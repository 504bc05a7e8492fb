// A statement, its rows, and what became of each chunk.

import { call, count, counted, duration, element, failure, figures, size, table } from "./parts.js";

const FATES = {
  pruned: "pruned",
  filtered: "filtered on its node",
  projected: "projected remotely",
  aggregated: "aggregated on its node",
  fetched: "fetched",
  cached: "from the cache",
  unseen: "not needed, or read by another node's stage",
};
// Kept while other pages are looked at.
const editor = element("textarea", { rows: 6, spellcheck: false, ariaLabel: "SQL", placeholder: "show tables" });
const outcome = element("div.outcome");
const button = element("button", { onclick: run }, "Run");
let running;

editor.onkeydown = (event) => event.key === "Enter" && (event.ctrlKey || event.metaKey) && run();
addEventListener("loggedout", () => {
  running?.abort();
  editor.value = "";
  outcome.replaceChildren();
});

export function sql(place) {
  place.append(editor, element("div.line", {}, button, element("span.hint", {}, "Ctrl+Enter")), outcome);
  editor.focus();
}

// The server stops a statement whose request has been dropped.
async function run() {
  if (running) return running.abort(new Error("Cancelled."));
  running = new AbortController();
  button.textContent = "Cancel";
  outcome.replaceChildren();
  try {
    outcome.replaceChildren(...draw(await call("sql", editor.value, { signal: running.signal })));
  } catch (error) {
    outcome.replaceChildren(failure(error));
  }
  running = undefined;
  button.textContent = "Run";
}

function draw({ columns, rows, is_cut, changed_rows, query, scans = [] }) {
  if (!columns) {
    return [element("p.notice.good", {}, changed_rows ? `Done. ${counted(changed_rows, "row")} changed.` : "Done.")];
  }
  const stored = scans.reduce((sum, scan) => sum + scan.stored_bytes, 0);
  const saved = Math.max(stored - query?.bytes_moved, 0);
  const value = (text) => text ?? element("span.hint", {}, "NULL");
  const fates = new Set(scans.flatMap((scan) => scan.row_groups.flatMap((group) => group.chunks.map((chunk) => chunk?.[1]))));
  const key = ([fate, meaning]) => fates.has(fate) && element("li", {}, element(`i.${fate}`), meaning);
  return [
    figures([
      ["Rows", is_cut ? `the first ${count(rows.length)}` : count(rows.length)],
      query && ["Time", duration(query.seconds)],
      stored > 0 && ["The columns hold", size(stored)],
      stored > 0 && ["Moved between nodes", size(query.bytes_moved)],
      stored > 0 && !is_cut && ["Saved", `${size(saved)} (${Math.floor((1000 * saved) / stored) / 10}%)`],
    ]),
    table(columns.map(({ name, type, numeric }) => ({ name, title: type, numeric })), rows.map((row) => row.map(value))),
    ...scans.filter((scan) => scan.columns.length).map(picture),
    element("ul.legend", {}, Object.entries(FATES).map(key)),
  ];
}

// A line for each column, and a cell in it for each row group.
function picture({ label, columns, row_groups, left_out }) {
  const cell = (column) => ({ path, number, chunks }) => {
    const [bytes, fate] = chunks[column] ?? [];
    return fate ? element(`i.${fate}`, { title: `${path} row group ${number}, ${size(bytes)}: ${FATES[fate]}` }) : element("i");
  };
  const line = (name, column) => [element("span", {}, name), element("div.chunks", {}, row_groups.map(cell(column)))];
  return element("section", {}, element("h2", {}, label), element("div.scan", {}, columns.flatMap(line)),
    left_out > 0 && element("p.hint", {}, `And ${counted(left_out, "more row group")}.`));
}
