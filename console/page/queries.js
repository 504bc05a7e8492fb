// This node's running and recent statements.

import { call, count, duration, element, follow, numeric, size, table } from "./parts.js";

const MOODS = { running: ".warn", finished: ".good", failed: ".bad", cancelled: "" };

export function queries(place, _, signal) {
  // On the place, and on the press, since the buttons are drawn anew while a query runs.
  place.onpointerdown = place.onclick = ({ target }) => target.matches("button") && call("cancel", Number(target.value));
  return follow(place, "queries", draw, signal);
}

function draw(all) {
  if (!all.length) return [element("p.hint", {}, "This node has run no statement of yours yet.")];
  const row = (query) => [
    element("time", { title: `Query ${query.query_id}` }, new Date(query.started_ms).toLocaleTimeString()),
    element(`span.badge${MOODS[query.state]}`, {}, query.state),
    query.user,
    [element("code", {}, query.sql), query.error && element("p.hint", {}, query.error)],
    duration(query.seconds),
    count(query.rows),
    size(query.bytes_scanned),
    size(query.bytes_moved),
    query.state === "running" && element("button.quiet", { value: query.id }, "Cancel"),
  ];
  const headings = ["Started", "State", "User", "Statement", ...["Time", "Rows", "Scanned", "Moved"].map(numeric), ""];
  return [table(headings, all.map(row))];
}
