// The nodes, and how safe the data is.

import { count, counted, element, figures, follow, numeric, size, table } from "./parts.js";

export function cluster(place, _, signal) {
  return follow(place, "cluster", draw, signal);
}

function verdict(health) {
  const margin = `${counted(health.tolerable_failures, "more node")} may fail without loss.`;
  if (health.needs_recovery) return ["bad", "The catalog was lost. Run “facstore recover”."];
  if (health.unreadable_stripes) {
    return ["bad", `${counted(health.unreadable_stripes, "stripe")} cannot be read. Bring back the nodes that are down.`];
  }
  if (health.degraded_stripes || health.degraded_manifests) return ["warn", `Degraded, and all still readable. ${margin}`];
  if (health.nodes.some((node) => node.problem)) return ["warn", `A node is down, and all data is whole. ${margin}`];
  return ["good", `Healthy. ${margin}`];
}

function state({ problem, draining }) {
  if (problem) return [element("span.badge.bad", {}, "down"), ` ${problem}`];
  return element(draining ? "span.badge.warn" : "span.badge.good", {}, draining ? "draining" : "up");
}

function draw(health) {
  const [[mood, text], { nodes, repair }] = [verdict(health), health];
  const used = nodes.map((node) => node.used_bytes);
  const row = (node) => [
    node.id,
    state(node),
    node.zone,
    node.address,
    node.problem ? "" : count(node.blocks),
    node.problem ? "" : size(node.used_bytes),
    element("div.bar", {}, element("div", { style: { width: `${(100 * node.used_bytes) / Math.max(...used, 1)}%` } })),
  ];
  return [
    element(`p.notice.${mood}`, { role: "status" }, text),
    repair.done < repair.total &&
      element("label.repair", {}, `Repairing: ${count(repair.done)} of ${count(repair.total)}`,
        element("progress", { value: repair.done, max: repair.total })),
    figures([
      ["Nodes up", `${nodes.filter((node) => !node.problem).length} of ${nodes.length}`],
      ["Code", health.code],
      ["Objects", count(health.objects)],
      ["Their size", size(health.size_bytes)],
      ["On disk", size(used.reduce((a, b) => a + b, 0))],
      ["Degraded stripes", `${count(health.degraded_stripes)} of ${count(health.stripes)}`],
      health.copy_bytes > 0 && ["Copies of tables", size(health.copy_bytes)],
      health.lost_extents > 0 && ["Lost extents", count(health.lost_extents)],
    ]),
    table(["Node", "State", "Zone", "Address", numeric("Blocks"), numeric("Used"), ""], nodes.map(row)),
  ];
}
