// Polls status.json and redraws. Text from the cluster only ever becomes text nodes, never markup.
"use strict";

const SLOTS = 16384;
const POLL_MS = 500;
const PATIENCE_MS = 3000;

const TONES = new Map(Object.entries({
  good: ["healthy", "serving", "in-sync", "-sdown", "-odown", "+in-sync"],
  warn: ["degraded", "forming", "syncing", "waiting", "loading", "suspect", "+sdown", "-in-sync"],
  bad: ["unavailable", "down", "unreachable", "+odown", "+possible-data-loss"],
  note: ["leader", "+switch-master"],
}).flatMap(([tone, words]) => words.map((word) => [word, tone])));

const find = (selector) => document.querySelector(selector);
const tone = (word) => TONES.get(word) ?? "";
const sum = (numbers) => numbers.reduce((total, number) => total + (number ?? 0), 0);
const slotCount = (ranges) => sum(ranges.map(([first, last]) => last - first + 1));
const count = (number) => number?.toLocaleString("en") ?? "–";

function bytes(number) {
  if (number === null) return "–";
  const power = Math.min(4, Math.floor(Math.log2(Math.max(number, 1)) / 10));
  return `${(number / 1024 ** power).toFixed(power ? 1 : 0)} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

function element(tag, className, ...children) {
  const made = Object.assign(document.createElement(tag), { className });
  made.append(...children);
  return made;
}

const badge = (word) => element("span", `badge ${tone(word)}`, word);

// Neighbours are a golden angle apart, within the hues that cannot be taken for an alarm.
function coloured(made, shardName) {
  const hue = 150 + ((Number(shardName.split("-").pop()) * 0.382 + 0.1) % 1) * 170;
  made.style.setProperty("--shard", `oklch(0.58 0.12 ${hue})`);
  return made;
}

function drawTotals({ shards, spares, served_slots, sentinels, policy }) {
  const nodes = [...shards.flatMap((shard) => shard.nodes), ...spares];
  const part = (some, all) => [`${count(some)} / ${count(all)}`, some < all ? "warn" : ""];
  const totals = [
    ["Slots served", `${Math.floor((100 * served_slots) / SLOTS)}%`, served_slots < SLOTS ? "bad" : ""],
    ["Nodes up", ...part(nodes.filter((node) => node.state !== "down").length, nodes.length)],
    ["Sentinels up", ...part(sentinels.filter((sentinel) => sentinel.reachable).length, sentinels.length)],
    ["Keys", count(sum(shards.map((shard) => shard.nodes[0]?.keys)))],
    ["Memory", bytes(sum(nodes.map((node) => node.used_memory)))],
    ["Replication", policy.replication_mode],
  ];
  find("#totals").replaceChildren(...totals.map(([name, value, className = ""]) =>
    element("div", "", element("dt", "", name), element("dd", className, value))));
}

function drawSlots({ shards, moves }) {
  const blocks = (ranges, shardName, className, label) => ranges.map(([first, last]) => {
    const share = (last - first + 1) / SLOTS;
    const block = coloured(element("div", className, share > 0.06 ? label : ""), shardName);
    Object.assign(block.style, { left: `${(100 * first) / SLOTS}%`, width: `${100 * share}%` });
    block.title = `${shardName}: slots ${first}–${last}`;
    return block;
  });
  find("#slots").replaceChildren(
    ...shards.flatMap(({ slots, name, served }) =>
      served ? blocks(slots, name, "", name) : blocks(slots, name, "unserved", `${name} is not served`)),
    ...moves.flatMap((move) => blocks(move.slots, move.target, "moving", "")));
  find("#moves").replaceChildren(...moves.map(({ slots, source, target }) =>
    element("li", "", `Moving ${count(slotCount(slots))} slots from ${source} to ${target}`)));
}

function nodeRow(node, voters) {
  const dots = Array.from({ length: voters }, (_, index) => element("i", index < node.down_votes ? "bad" : ""));
  const votes = element("td", "votes", ...dots);
  votes.title = votes.ariaLabel = `${node.down_votes} of ${voters} sentinels vote it down`;
  return element("tr", "",
    element("td", "", node.address, element("code", "muted", [node.id.slice(0, 8), node.zone].join(" "))),
    element("td", "", node.role),
    element("td", "", badge(node.state)),
    votes,
    ...[bytes(node.lag_bytes), count(node.keys), bytes(node.used_memory)].map((text) => element("td", "number", text)));
}

function drawShards({ shards, spares, sentinels }) {
  const group = (name, detail, nodes) => {
    const rows = nodes.map((node) => nodeRow(node, sentinels.length));
    const heading = element("td", "", element("b", "", name), element("div", "muted", detail));
    rows[0]?.prepend(Object.assign(heading, { rowSpan: rows.length }));
    return element("tbody", "", ...rows);
  };
  find("table").replaceChildren(
    find("thead"),
    ...shards.map(({ name, slots, nodes }) => coloured(group(name, `${count(slotCount(slots))} slots`, nodes), name)),
    ...(spares.length ? [group("spares", "", spares)] : []));
}

function drawSentinels({ sentinels }) {
  find("#sentinels").replaceChildren(...sentinels.map(({ address, role, reachable }) =>
    element("li", "", address, badge(reachable ? role : "unreachable"))));
}

function drawEvents({ events }) {
  const line = ({ unix_ms, channel, text }) => element("li", tone(channel),
    element("time", "muted", new Date(unix_ms).toLocaleString("sv")),
    element("b", "", channel),
    element("div", "muted", text));
  const lines = events.toReversed().map(line);
  find("#events").replaceChildren(...(lines.length ? lines : [element("li", "muted", "Nothing has happened yet.")]));
}

function drawHeader(state, warning) {
  Object.assign(find("#state"), { textContent: state, className: `badge ${tone(state)}` });
  Object.assign(find("#warning"), { textContent: warning, hidden: !warning });
  document.body.classList.toggle("stale", Boolean(warning));
  document.title = `Picket: ${state}`;
}

async function poll() {
  try {
    // Built from the origin, because fetch refuses an address with a password in it.
    const address = new URL("status.json", location.origin + location.pathname);
    const response = await fetch(address, { cache: "no-store", signal: AbortSignal.timeout(PATIENCE_MS) });
    if (!response.ok) throw new Error(`status ${response.status}`);
    const status = await response.json();
    drawHeader(status.state, status.current ? "" : "This sentinel is cut off from the others, so its view may be out of date.");
    find("#source").textContent = `Live from sentinel ${status.reporter}`;
    for (const draw of [drawTotals, drawSlots, drawShards, drawSentinels, drawEvents]) draw(status);
  } catch (error) {
    drawHeader("unreachable", `This sentinel does not answer (${error.message}). Any other one serves the same page.`);
  }
  setTimeout(poll, POLL_MS);
}

poll();
