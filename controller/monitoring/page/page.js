// Names and messages reach the page only through textContent, and never reach Plotly, which reads markup.
"use strict";
const $ = (id) => document.getElementById(id);
const INK = "#202326", GREY = "#8a9096";
const cards = new Map();
let state = null, freshAt = performance.now(), answeredAt = freshAt;

const number = (value) => {
  if (value === null || value === undefined) return "–";
  const size = Math.abs(value);
  return size !== 0 && (size < 1e-3 || size >= 1e6) ? value.toExponential(2) : String(Number(value.toPrecision(size >= 100 ? 5 : 4)));
};
const clock = (seconds) => new Date(1000 * seconds).toLocaleTimeString([], { hour12: false });
const elapsed = (seconds) => `${Math.floor(seconds / 3600)}:${new Date(1000 * seconds).toISOString().slice(14, 19)}`;

function fill(id, items, none) {
  const rows = (items.length ? items : [[none, "quiet"]]).map(([text, className = ""]) =>
    Object.assign(document.createElement("li"), { textContent: text, className }));
  $(id).replaceChildren(...rows);
}

async function change(action, body) {
  let text, ok = false;
  try {
    const headers = { Authorization: `Bearer ${$("token").value}`, "Content-Type": "application/json" };
    const response = await fetch(`api/${action}`, { method: "POST", headers, body: JSON.stringify(body) });
    const answer = await response.json();
    [text, ok] = [answer.text ?? answer.error, response.ok];
  } catch {
    text = "The service did not answer, so the change may not have been made.";
  }
  Object.assign($("answer"), { textContent: text, className: ok ? "" : "warning", hidden: false });
  clearTimeout(change.timer);
  change.timer = setTimeout(() => ($("answer").hidden = true), 15000);
  return ok;
}

function makeCard(variable) {
  const card = $("card").content.firstElementChild.cloneNode(true), form = card.querySelector("form");
  card.dataset.name = card.querySelector(".tag").textContent = variable.name;
  const { value, minutes } = form.elements;
  value.placeholder = variable.lab ? "lab" : "SP";
  value.setAttribute("aria-label", `${value.placeholder} of ${variable.name}`);
  minutes.hidden = !variable.lab;
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    const body = { name: variable.name, value: value.valueAsNumber };
    if (await (variable.lab ? change("lab", { ...body, age: 60 * (minutes.valueAsNumber || 0) }) : change("setpoint", body))) form.reset();
  });
  $(variable.role.replace(" ", "-")).querySelector(".cards").append(card);
  cards.set(variable.name, card);
  return card;
}

function plot(element, variable) {
  const span = state.horizon ?? -state.past_times[0];
  const [unit, suffix] = span > 7200 ? [3600, " h"] : span > 100 ? [60, " min"] : [1, " s"];
  const x = state.past_times.map((t) => t / unit), ahead = state.future_times.map((t) => t / unit), past = variable.past;
  const shape = variable.role === "manipulated" ? "hv" : "linear";
  const line = (xs, ys, style) => ({ x: xs, y: ys, mode: "lines", line: { color: INK, width: 1.5, ...style } });
  const edge = (sign) => past.value.map((value, i) => (value === null ? null : value + 2 * sign * past.sd[i]));
  const traces = [
    { x, y: past.measured, mode: "markers", marker: { color: GREY, size: 3 } },
    variable.recipe?.length
      ? line([...x, ...ahead], [...past.setpoint, ...variable.recipe], { color: GREY, dash: "dash" })
      : line([...x, ahead.at(-1)], [...past.setpoint, past.setpoint.at(-1)], { color: GREY, dash: "dash", shape: "hv" }),
    line(x, past.value, { shape: shape === "hv" ? "vh" : shape }),
    line(ahead, variable.predicted, { dash: "dot", shape }),
  ];
  const band = (xs, least, most, fillcolor) => traces.unshift(line(xs, least, { width: 0 }), { ...line(xs, most, { width: 0 }), fill: "tonexty", fillcolor });
  if (variable.role === "soft sensor") band(x, edge(-1), edge(1), "#c9ccd0");
  if (variable.spread?.length) band(ahead, ...variable.spread, "rgba(31,95,168,.25)");
  const values = traces.flatMap((trace) => trace.y).filter(Number.isFinite);
  let low = Math.min(...values), high = Math.max(...values);
  const limits = [variable.low, variable.high].filter(Number.isFinite);
  // Noise must not fill the plot, and a limit comes into view as it is approached.
  const margin = Math.max(0.15 * (high - low), limits.length === 2 ? 0.05 * (limits[1] - limits[0]) : 0, 1e-3 * Math.abs(high), 1e-30);
  [low, high] = [low - margin, high + margin];
  const beyond = (y0, y1) => ({ type: "rect", xref: "paper", x0: 0, x1: 1, y0, y1, fillcolor: "#cfd2d5", line: { width: 0 }, layer: "below" });
  const shapes = [{ type: "line", yref: "paper", x0: 0, x1: 0, y0: 0, y1: 1, line: { color: GREY, width: 1 } }];
  if (Number.isFinite(variable.low) && variable.low > low) shapes.push(beyond(low, variable.low));
  if (Number.isFinite(variable.high) && variable.high < high) shapes.push(beyond(variable.high, high));
  const axis = { gridcolor: "#dfe1e3", zeroline: false, fixedrange: true, nticks: 5, exponentformat: "e" };
  Plotly.react(element, traces, {
    margin: { l: 50, r: 6, t: 4, b: 20 }, showlegend: false, shapes, font: { size: 11, color: "#5b6066" },
    paper_bgcolor: "rgba(0,0,0,0)", plot_bgcolor: "#f6f6f6",
    xaxis: { ...axis, ticksuffix: suffix, range: [Math.min(x[0], -span / unit), (state.horizon ?? 0) / unit] },
    yaxis: { ...axis, range: values.length ? [low, high] : undefined, tickformat: Math.abs(high) < 1e-3 ? ".2~e" : "" },
  }, { staticPlot: true, responsive: true });
}

function drawCard(variable) {
  const card = cards.get(variable.name), value = variable.past.value.at(-1), sd = variable.past.sd.at(-1);
  const put = (selector, text) => (card.querySelector(selector).textContent = text);
  const slack = 2 * (sd ?? 0) + 1e-6 * Math.abs(value);
  const outside = value !== null && ((variable.low !== null && value < variable.low - slack) || (variable.high !== null && value > variable.high + slack));
  put(".value", number(value));
  put(".unit", variable.unit);
  put(".flag", variable.remote === false ? "local" : variable.quality && variable.quality !== "good" ? variable.quality : outside ? "beyond limit" : "");
  const facts = [["SP", variable.setpoint], ["min", variable.low], ["max", variable.high], ["±", variable.role === "soft sensor" && sd !== null ? Number((2 * sd).toPrecision(2)) : null]];
  const known = [...facts, ...Object.entries(variable.prices ?? {})].filter(([, fact]) => Number.isFinite(fact));
  put(".facts", [...(variable.aim ? [variable.aim] : []), ...known.map(([label, fact]) => `${label} ${number(fact)}`)].join(" · "));
  card.querySelector("form").hidden = !(state.writable && (variable.editable || variable.lab));
  plot(card.querySelector(".plot"), variable);
}

function draw() {
  document.title = `${state.name}: ${state.mode}`;
  $("name").textContent = state.name;
  const trouble = !state.link ? "no link" : state.control_lost ? "control lost" : "";
  Object.assign($("mode"), { textContent: trouble || state.mode, className: trouble ? "shed" : state.mode });
  $("reason").textContent = state.reason + (state.step_test_seconds ? ` A step test has ${Math.round(state.step_test_seconds)} s left.` : "");
  const { batch } = state;
  Object.assign($("batch"), { hidden: !batch, textContent: batch ? `Batch ${elapsed(batch.time)}${batch.duration ? ` of ${elapsed(batch.duration)}` : ""}` : "" });
  $("read-only").hidden = state.writable;
  $("token").hidden = !state.writable;
  $("acknowledge").hidden = !state.writable || state.alarms.every((alarm) => alarm.acknowledged);
  $("rollback").hidden = !state.writable || !state.can_roll_back;
  fill("alarms", state.alarms.map((alarm) => [`${clock(alarm.since)} ${alarm.text}`, alarm.acknowledged ? "acknowledged" : "warning"]), "None");
  fill("limits", [...state.binding.map((name) => [`${name} binds`]), ...state.given_up.map((name) => [`${name} cannot be met`, "warning"])], "None binds");
  const [worst, level] = Object.entries(state.drift).sort((a, b) => b[1] - a[1])[0] ?? ["", 0];
  fill("model", [
    [`Version ${state.version}${state.on_probation ? ", on probation" : ""}${state.activity ? `; ${state.activity}` : ""}`],
    [state.swapped_at ? `Last swap at ${clock(state.swapped_at)}` : "No swap since the start"],
    [`Drift: ${Math.round(100 * level)} % of the alarm limit${worst ? `, in ${worst}` : ""}`, state.drifting ? "warning" : ""],
  ]);
  fill("events", state.events.map((event) => [`${clock(event.time)} ${event.text}${event.who === "service" ? "" : ` (${event.who})`}`]).reverse(), "None");
  for (const [name, card] of cards) {
    if (!state.variables.some((variable) => variable.name === name)) card.remove(), cards.delete(name);
  }
  // All cards take their places before any plot is sized.
  state.variables.filter((variable) => !cards.has(variable.name)).forEach(makeCard);
  for (const section of document.querySelectorAll("section")) section.hidden = !section.querySelector("article");
  state.variables.forEach(drawCard);
}

function showStaleness() {
  const age = (performance.now() - freshAt) / 1000, stale = age > 2 * (state?.period ?? 1) + 3 || performance.now() - answeredAt > 6000;
  Object.assign($("stale"), { hidden: !stale, textContent: `Stale: no new data for ${Math.round(age)} s. What you see is not the plant's present state.` });
  document.body.classList.toggle("stale", stale);
  for (const button of document.querySelectorAll(".change")) button.disabled = stale;
}

async function poll() {
  try {
    const response = await fetch("api/state", { signal: AbortSignal.timeout(5000) });
    if (response.ok) {
      const before = state;
      state = await response.json();
      answeredAt = performance.now();
      freshAt = answeredAt - 1000 * state.age;
      if (state.time !== before?.time) draw();
    }
  } catch (error) {
    console.warn(error); // The staleness banner tells the operator.
  }
  setTimeout(poll, 1000);
}

$("acknowledge").addEventListener("click", () => change("acknowledge", {}));
$("rollback").addEventListener("click", () => confirm("Go back to the model that was live before?") && change("rollback", {}));
setInterval(showStaleness, 500);
poll();
