// Polls the server and fills in the page. Whatever the server sends is shown as text, never parsed.

import * as charts from "./charts.js";

const { count, percent, size } = charts;
const POLL_MILLISECONDS = 1000;
const HISTORY_SECONDS = 120;
// The cleaner works in bursts, so rates are taken over a few samples.
const TILE_SAMPLES = 5;
const CHART_SAMPLES = 2;
const DAY_FORMAT = { month: "short", day: "numeric" };

const byId = (id) => document.getElementById(id);
let latest = null;
let samples = [];
let pointer = null;
let dayPointer = null;

function element(tag, ...children) {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
}

// Leaves unchanged text alone, so that it can be selected and copied.
function say(target, text) {
  if (target.textContent !== text) target.textContent = text;
}

function remember(status) {
  const { facts } = status;
  const time = facts.server.uptime_seconds;
  const restarted = facts.server.pid !== latest?.facts.server.pid || time < samples.at(-1).time;
  samples = restarted ? [] : samples.filter((sample) => time - sample.time <= HISTORY_SECONDS);
  samples.push({
    time,
    client: status.written_bytes,
    clientWrites: status.writes,
    reads: status.read_bytes,
    device: facts.device_written_bytes,
    deviceWrites: facts.device_writes,
    cleaner: facts.cleaner_moved_bytes,
    cleaned: facts.cleaned_segments,
  });
  latest = status;
}

function rates(index, back) {
  const [from, to] = [samples[Math.max(0, index - back)], samples[index]];
  const rate = (key) => Math.max(0, (to[key] - from[key]) / (to.time - from.time || 1));
  return Object.fromEntries(Object.keys(to).map((key) => [key, rate(key)]));
}

function tile(id, value, note) {
  say(byId(id).querySelector("b"), value);
  say(byId(id).querySelector("p"), note);
}

function showTiles({ facts }) {
  if (samples.length > 1) {
    const now = rates(samples.length - 1, TILE_SAMPLES);
    const often = (rate) => (rate < 10 ? rate.toFixed(1) : count(rate));
    const each = (bytes, writes) => (writes ? `${often(writes)}/s of ${size(bytes / writes)} each` : "idle");
    tile("client", `${size(now.client)}/s`, each(now.client, now.clientWrites));
    tile("device", `${size(now.device)}/s`, each(now.device, now.deviceWrites));
    const cleaning = now.cleaned || now.cleaner;
    tile("cleaner", `${size(now.cleaner)}/s`, cleaning ? `frees ${often(now.cleaned)} segments/s` : "idle");
    const overall = facts.write_amplification;
    tile(
      "amplification",
      now.client ? `${(now.device / now.client).toFixed(2)}×` : "–",
      overall === null ? "nothing written yet" : `${overall.toFixed(2)}× so far`,
    );
  }
  byId("cleaner").hidden = facts.layout === "direct";
  byId("used").hidden = facts.live_bytes === null;
  const share = Math.min(1, facts.live_bytes / facts.size_bytes);
  tile("used", percent(share), `${size(facts.live_bytes)} of ${size(facts.size_bytes)}`);
}

function showSegments({ facts, segments }) {
  byId("segments").hidden = byId("utilisation").hidden = !segments;
  if (!segments) return;
  const cellAt = charts.drawMap(byId("map"), segments);
  charts.drawHistogram(byId("histogram"), segments.by_utilisation);
  const perCell = segments.segments_per_cell;
  const unit = perCell === 1 ? "one segment" : `${count(perCell)} segments`;
  let caption = `Each square is ${unit} of ${size(facts.segment_bytes)}, filled to its live share.`;
  const cell = pointer ? cellAt(...pointer) : -1;
  if (cell in segments.fill) {
    const [first, last] = [cell * perCell + 1, Math.min(facts.segments, (cell + 1) * perCell)];
    const which = first === last ? `Segment ${count(first)}` : `Segments ${count(first)} to ${count(last)}`;
    caption = `${which}: ${segments.state[cell]}, ${percent(segments.fill[cell])} live.`;
  }
  say(byId("map-caption"), caption);
}

function showPanels(holder, panels) {
  const outline = JSON.stringify(panels.map(([title, rows]) => [title, rows.map(([label]) => label)]));
  if (holder.dataset.outline !== outline) {
    holder.dataset.outline = outline;
    const cards = panels.map(([title, rows]) => {
      const terms = rows.flatMap(([label]) => [element("dt", label), element("dd")]);
      const card = element("div", element("h2", title), element("dl", ...terms));
      card.className = "card";
      return card;
    });
    holder.replaceChildren(...cards);
  }
  const texts = panels.flatMap(([, rows]) => rows.map(([, text]) => text));
  holder.querySelectorAll("dd").forEach((value, index) => say(value, texts[index]));
}

const capitalised = (word) => word[0].toUpperCase() + word.slice(1);

function showVerdict({ summary, state }) {
  byId("verdict").hidden = false;
  say(byId("verdict").querySelector("h2"), capitalised(summary.verdict));
  say(byId("where"), summary.reasons.length ? state : `Nothing needs your attention. ${state}`);
  const list = byId("reasons");
  const commands = JSON.stringify(summary.reasons.map(({ command }) => command));
  if (list.dataset.commands !== commands) {
    list.dataset.commands = commands;
    const item = ({ command }) => element("li", element("span"), command ? element("code", command) : "");
    list.replaceChildren(...summary.reasons.map(item));
  }
  list.querySelectorAll("span").forEach((span, index) => say(span, summary.reasons[index].sentence));
}

function showHistory({ summary }) {
  byId("history").hidden = false;
  const days = summary.history.map((day) => ({
    name: day.date ? new Date(`${day.date}T12:00`).toLocaleDateString("en", DAY_FORMAT) : "undated",
    client: day.application_bytes,
    device: day.nbdseq_bytes,
    reads: day.card_bytes,
    healed: day.healed_bytes + day.restored_bytes,
  }));
  const dayAt = charts.drawDays(byId("days"), days, ["client", "device", "reads"]);
  const day = (dayPointer !== null && dayAt(dayPointer)) || days.at(-1);
  const sizes = `${size(day.client)} by applications, ${size(day.device)} by us, ${size(day.reads)} in all`;
  say(byId("history-caption"), `${day.name}: ${sizes}${day.healed ? `, ${size(day.healed)} healed` : ""}.`);
}

function showState(verdict, state, alarm) {
  document.body.dataset.verdict = verdict;
  say(byId("state"), state);
  say(byId("alarm"), alarm ?? "");
  byId("alarm").hidden = !alarm;
  document.querySelector("main").classList.toggle("stale", Boolean(alarm));
}

function show() {
  if (!latest) return;
  const { facts } = latest;
  document.title = `${facts.name} · nbdseq`;
  say(byId("name"), facts.name);
  say(byId("uri"), facts.server.uri);
  showTiles(latest);
  showVerdict(latest);
  showPanels(byId("answers"), latest.answers);
  showHistory(latest);
  showPanels(byId("panels"), latest.panels);
  showSegments(latest);
  byId("writes").hidden = !latest.client_writes;
  if (latest.client_writes) {
    charts.drawClientWrites(byId("client-plot"), latest.client_writes, facts.size_bytes);
    charts.drawDeviceWrites(byId("device-plot"), latest.device_writes, facts.segment_bytes);
  }
  const points = samples.slice(1).map((sample, index) => ({
    ...rates(index + 1, CHART_SAMPLES),
    age: samples.at(-1).time - sample.time,
  }));
  const series = ["reads", "cleaner", "device", "client"];
  charts.drawThroughput(byId("throughput"), points, series, HISTORY_SECONDS);
}

async function fetchStatus() {
  try {
    const response = await fetch("status.json", { signal: AbortSignal.timeout(10000) });
    return response.ok ? await response.json() : null;
  } catch {
    return null;
  }
}

async function poll() {
  const status = document.hidden ? undefined : await fetchStatus();
  setTimeout(poll, POLL_MILLISECONDS);
  if (status === null) {
    showState("silent", "Not answering", "The server is not answering. This page keeps trying.");
  } else if (status) {
    remember(status);
    const { verdict } = status.summary;
    showState(verdict, capitalised(verdict) + (status.facts.server.read_only ? ", read-only" : ""), null);
    show();
  }
}

function point(at) {
  pointer = at;
  showSegments(latest);
}

byId("map").addEventListener("pointermove", (event) => point([event.offsetX, event.offsetY]));
byId("map").addEventListener("pointerleave", () => point(null));
for (const type of ["pointermove", "pointerdown"]) {
  byId("days").addEventListener(type, (event) => {
    dayPointer = event.offsetX;
    showHistory(latest);
  });
}
byId("more").addEventListener("toggle", show);
addEventListener("resize", show);
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", show);
poll();
