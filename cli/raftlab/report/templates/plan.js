// Chooses among `plan.options` by the same rule as `raftlab plan`: the first by rank that meets.
const BLUE = "#0072B2", GREEN = "#009E73", GREY = "#8a929b", VERMILION = "#D55E00";
const CONFIG = { displayModeBar: false, responsive: true };
const element = (id) => document.getElementById(id);
const byRank = [...plan.options].sort((a, b) => a.rank - b.rank);

function duration(ms) {
  if (ms === null) return "–";
  const units = [["d", 864e5, 3456e5], ["h", 36e5, 72e5], ["min", 6e4, 12e4], ["s", 1e3, 1e3]];
  const [unit, size] = units.find(([, , least]) => ms >= least) ?? ["ms", 1];
  return `${Number((ms / size).toPrecision(3))} ${unit}`;
}
const share = (probability) => `${Number((100 * probability).toPrecision(10))}%`;
const perDay = (count) => count?.toFixed(count >= 10 || count < 0.05 ? 0 : 1) ?? "–";
// Plotly reads tags in its labels, and a zone's name is the user's text.
const label = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;");

const NO_TIMES = { likely_ms: null, assured_ms: null };
const times = (option, goal) => option.times.find((each) => each.probability === goal.probability) ?? NO_TIMES;
const asAsked = (goal) => goal.deadline === plan.deadline_ms && goal.probability === plan.probability;

function verdict(option, goal) {
  if (asAsked(goal) || !option.times.length) return option.verdict;
  const { likely_ms, assured_ms } = times(option, goal);
  if (!option.meets_other_goals) return "misses another goal";
  if (assured_ms !== null && assured_ms <= goal.deadline) return "meets";
  return likely_ms > goal.deadline ? "misses deadline" : "cannot tell";
}

function showChoice(choice, goal) {
  const marked = plan.options[plan.marked];
  element("choice").className = choice ? "good" : "caution";
  element("choice").textContent = choice
    ? `Choice: ${choice.described}.`
    : "No option is shown to meet the goals." + (asAsked(goal) && marked.times.length ? ` The nearest: ${marked.described}.` : "");
  element("settings").textContent = choice?.settings ?? "";
  element("outlook").textContent = choice
    ? `${share(goal.probability)} are answered within ${duration(times(choice, goal).likely_ms)}, and a usual ` +
      `write takes ${duration(choice.write_ms)}. ${choice.down}.`
    : "";
  element("as-asked").hidden = !asAsked(goal);
  element("moved").hidden = asAsked(goal);
}

function style(options, choice, goal) {
  const meets = options.map((option) => verdict(option, goal) === "meets");
  return {
    color: options.map((option, i) => (option === choice ? GREEN : meets[i] ? BLUE : GREY)),
    symbol: options.map((option, i) => (option === choice ? "star" : meets[i] ? "circle" : "x")),
    size: options.map((option) => (option === choice ? 18 : 10)),
  };
}

function drawTimers(shown, choice, goal) {
  const options = plan.options
    .filter((o) => o.layout === shown.layout && times(o, goal).likely_ms !== null && o.elections !== null);
  element("timers").parentElement.hidden = !options.length;
  const x = options.map((option) => times(option, goal).likely_ms);
  const [least, most] = [Math.min(goal.deadline, ...x), Math.max(goal.deadline, ...x)];
  const ticks = [...Array(8).keys()].flatMap((power) => [1, 2, 5].map((n) => n * 10 ** power));
  element("timers-of").textContent = shown.layout;
  Plotly.react("timers", [{
    x,
    y: options.map((option) => option.elections),
    error_y: {
      array: options.map((option) => option.elections_interval[1] - option.elections),
      arrayminus: options.map((option) => option.elections - option.elections_interval[0]),
      symmetric: false, color: GREY, thickness: 1, width: 0,
    },
    text: options.map((option) => duration(option.timeout_ms)),
    hovertext: options.map((option, i) =>
      `timeout ${duration(option.timeout_ms)}: answered by ${duration(x[i])}, ` +
      `${perDay(option.elections)} needless elections a day; ${verdict(option, goal)}`),
    hoverinfo: "text", mode: "lines+markers+text", cliponaxis: false,
    textposition: options.map((_, i) => (x[i + 1] < 1.2 * x[i] ? "top left" : "top right")),
    line: { color: GREY, width: 1 }, marker: style(options, choice, goal),
  }], {
    height: 380, margin: { t: 30, r: 20, b: 55, l: 65 },
    xaxis: {
      title: { text: `${share(goal.probability)} answered within` }, type: "log", fixedrange: true,
      range: [Math.log10(least / 1.2), Math.log10(most * 1.35)], tickvals: ticks, ticktext: ticks.map(duration),
    },
    yaxis: {
      title: { text: "needless elections a day" }, fixedrange: true, exponentformat: "none",
      range: [-0.05, 1.15].map((f) => f * Math.max(1, ...options.map((o) => o.elections_interval[1]))),
    },
    shapes: [{
      type: "line", x0: goal.deadline, x1: goal.deadline, yref: "paper", y0: 0, y1: 1,
      line: { color: VERMILION, dash: "dash", width: 1.5 },
    }],
    annotations: [{
      x: Math.log10(goal.deadline), yref: "paper", y: 1, yanchor: "bottom", text: "deadline",
      showarrow: false, font: { color: VERMILION },
    }],
  }, CONFIG);
}

function drawPlacements(shown, choice, goal) {
  const options = plan.options.filter((option) => option.timeout_ms === shown.timeout_ms && option.down_ms > 0)
    .sort((a, b) => a.down_ms - b.down_ms).slice(0, 30);
  element("placements").parentElement.hidden = !options.length;
  const x = options.map((option) => option.down_ms);
  const ticks = [1, 10, 100, 1e3, 1e4, 6e4, 6e5, 36e5, 36e6, 864e6];
  element("placements-of").textContent = duration(shown.timeout_ms);
  Plotly.react("placements", [{
    x, y: options.map((option) => label(option.layout)),
    text: options.map((option) => `  ${option.down_ends}; writes ${duration(option.write_ms)}`),
    hovertext: options.map((option) => verdict(option, goal)),
    hoverinfo: "text", mode: "markers+text", textposition: "middle right", cliponaxis: false,
    marker: style(options, choice, goal),
  }], {
    height: 90 + 34 * options.length, margin: { t: 10, r: 150, b: 55, l: 10 },
    xaxis: {
      title: { text: "downtime a year" }, type: "log", fixedrange: true, tickvals: ticks, ticktext: ticks.map(duration),
      range: [Math.log10(Math.min(...x) / 4), Math.log10(Math.max(...x) * 4)],
    },
    yaxis: { type: "category", autorange: "reversed", automargin: true, fixedrange: true },
  }, CONFIG);
}

function listOptions(choice, goal) {
  element("options").replaceChildren(...plan.options.map((option) => {
    const row = document.createElement("tr"), likely = times(option, goal).likely_ms;
    const cells = [
      option.layout, duration(option.timeout_ms), duration(likely),
      duration(option.write_ms), perDay(option.elections), option.down_ends, verdict(option, goal),
    ];
    cells.forEach((text, i) => Object.assign(row.insertCell(), { textContent: text, className: i % 6 ? "" : "words" }));
    row.classList.toggle("chosen", option === choice);
    return row;
  }));
}

function update() {
  const goal = { deadline: element("deadline").valueAsNumber, probability: Number(element("probability").value) };
  if (!(goal.deadline > 0)) return;
  const choice = byRank.find((option) => verdict(option, goal) === "meets");
  const shown = choice ?? plan.options[plan.marked];
  element("slider").value = 1000 * Math.log(goal.deadline / shortest) / Math.log(longest / shortest);
  showChoice(choice, goal);
  drawTimers(shown, choice, goal);
  drawPlacements(shown, choice, goal);
  listOptions(choice, goal);
}

const known = plan.options.flatMap((option) => option.times.map((each) => each.likely_ms)).filter(Boolean);
const shortest = known.reduce((a, b) => Math.min(a, b), plan.deadline_ms) / 1.2;
const longest = known.reduce((a, b) => Math.max(a, b), plan.deadline_ms) * 1.2;
const assured = plan.options.flatMap((option) => option.times.filter((each) => each.assured_ms !== null));
for (const probability of [...new Set([plan.probability, ...assured.map((each) => each.probability)])].sort()) {
  element("probability").add(new Option(share(probability), probability, false, probability === plan.probability));
}
element("deadline").value = plan.deadline_ms;
element("slider").addEventListener("input", ({ target }) => {
  element("deadline").value = Number((shortest * (longest / shortest) ** (target.value / 1000)).toPrecision(3));
  update();
});
element("deadline").addEventListener("input", update);
element("probability").addEventListener("change", update);
document.querySelector("form").addEventListener("submit", (event) => event.preventDefault());
update();
