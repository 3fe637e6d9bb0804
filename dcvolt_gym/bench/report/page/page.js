const byId = (id) => document.getElementById(id);
const board = JSON.parse(byId("data").textContent);
const own = (table, key) => (Object.hasOwn(table, key) ? table[key] : undefined);
const shortName = (task) => task.replace("-v0", "");
const looks = new Map(board.entries.map((entry, place) => [entry.policy, entry.policy === "bound"
  ? { colour: "var(--ink)", shape: STAR } : lookAt(place)]));
let sorting = null; // { place, ascending }

const figuresOf = (entry, task) => own(entry.tasks, task) ?? {};
const isEstimate = (entry, task) => entry.policy === "bound" && task && board.tasks[task].bound_is_estimate;
const label = (entry, task) => entry.policy + (isEstimate(entry, task) ? " (estimate)" : "");

const markOf = (entry) => make("svg", { class: "mark", viewBox: "-8 -8 16 16", "aria-hidden": "true" },
  marker(looks.get(entry.policy), 0, 0, ""));

// The menu offers each ranked suite as a whole, and each task.
const chosenSuite = () => byId("task").selectedOptions[0].dataset.suite;
const chosenTask = () => (chosenSuite() ? "" : byId("task").value);
const chosenTasks = () => (chosenSuite() ? board.suites[chosenSuite()].tasks : [chosenTask()]);
const standing = (entry) => own(entry.suites, chosenSuite() ?? board.tasks[chosenTask()].suite) ?? entry;

function shownEntries() {
  const track = byId("track").value;
  return board.entries.filter((entry) => !track || standing(entry).track === track || entry.policy === "bound");
}

function estimateColumn(title, pick, { scale = 1, digits = 1, better = -1, signed = false, interval = true, or } = {}) {
  const number = (value) => (signed && value > 0 ? "+" : "") + (value * scale).toFixed(digits).replace("-", "\u2212");
  return {
    title, better, ascending: better < 0, value: (entry) => pick(entry)?.mean,
    cell(entry) {
      const found = pick(entry);
      if (!found) return or?.(entry) ?? "\u2013";
      const spread = interval && found.low !== found.high;
      const side = !signed || !spread ? 0 : better * ((found.low > 0) - (found.high < 0));
      return [make("span", { class: ["bad", null, "good"][side + 1] }, number(found.mean)),
        spread ? make("small", {}, `${number(found.low)} to ${number(found.high)}`) : null];
    },
  };
}

// Bars grow either way from 0. The axis ends at -100 and 100, and a bar that goes beyond ends in a point.
function barColumn(pick) {
  const least = Math.max(shownEntries().reduce((low, entry) => Math.min(low, pick(entry)?.low ?? 0), 0), -100);
  const x = (score) => +(5 + (100 * (Math.min(Math.max(score, least), 100) - least)) / (100 - least)).toFixed(1);
  const cell = (entry) => {
    const score = pick(entry), paint = looks.get(entry.policy).colour;
    if (!score) return "";
    const end = x(score.mean), tip = score.mean < -100 ? -5 : score.mean > 100.5 ? 5 : 0;
    return make("svg", { class: "bar", viewBox: "0 0 110 14", "aria-hidden": "true" },
      make("rect", { x: 5, y: 3, width: 100, height: 8, rx: 2, fill: "var(--line)" }),
      make("path", { class: "length", d: `M${x(0)} 3H${end}l${tip} 4l${-tip} 4H${x(0)}z`, fill: paint }),
      make("path", { class: "zero", d: `M${x(0)} 0v14`, stroke: "var(--soft)" }),
      x(score.low) === x(score.high) ? null : make("path", { stroke: "var(--ink)", fill: "none",
        d: `M${x(score.low)} 7${score.low < -100 ? "" : "v-5v10v-5"}H${x(score.high)}v-5v10` }));
  };
  return { title: "", kind: "wide", cell };
}

const hasSiteDevices = () => chosenTasks().some((task) => board.tasks[task].site_devices);

// A result leaves out a figure that is 0 throughout.
function siteColumns(meansOf) {
  const columns = [["Ramp", "ramp_violation_rms", 1e4, 2], ["Cycles", "battery_cycles", 1, 1], ["Pst", "pst", 1, 2]];
  return hasSiteDevices() ? columns.map(([title, metric, scale, digits]) => estimateColumn(title,
    (entry) => meansOf(entry) && { mean: meansOf(entry)[metric] ?? 0 }, { scale, digits, interval: false })) : [];
}

function columnsFor(task) {
  const rank = (entry) => standing(entry)[byId("track").value ? "track_rank" : "rank"] ?? undefined;
  const status = (text) => text && make("span", { class: text === "failed" ? "bad" : null }, text);
  const policy = {
    title: "Policy", kind: "name", ascending: true, value: (entry) => entry.policy.toLowerCase(),
    cell: (entry) => [markOf(entry), make("span", { title: entry.policy }, label(entry, task))],
  };
  const seeds = (entry) => (task ? figuresOf(entry, task).runs : entry.training_seeds);
  const track = {
    title: "Track", kind: "text", ascending: true, value: (entry) => standing(entry).track ?? undefined,
    cell: (entry) => [standing(entry).track ?? "\u2013",
      seeds(entry) > 1 ? make("small", {}, `${seeds(entry)} seeds`) : null],
  };
  const cost = (title, name, interval) => estimateColumn(title, (entry) => figuresOf(entry, name).cost,
    { scale: 1e4, digits: 2, interval, or: (entry) => status(figuresOf(entry, name).status) });
  if (!task) {
    const unfinished = (entry) => (standing(entry).status === "complete" ? undefined : status(standing(entry).status));
    const score = (entry) => standing(entry).score, lead = (entry) => standing(entry).score_difference;
    const part = (title, metric) => estimateColumn(title, (entry) => standing(entry).means
      && { mean: standing(entry).means[metric] }, { scale: 1e4, digits: 2, interval: false });
    return [{ title: "Rank", ascending: true, value: rank, cell: (entry) => String(rank(entry) ?? "\u2013") }, policy,
      estimateColumn("Score", score, { better: 1, or: unfinished }), barColumn(score),
      ...(board.against === board.suites[chosenSuite()].zero ? []
        : [estimateColumn(`vs ${board.against}`, lead, { better: 1, signed: true })]),
      ...(chosenSuite() === "challenge" ? [] : [part("Violation", "violation_rms"), part("Effort", "effort_rms")]),
      ...siteColumns((entry) => standing(entry).means), track,
      ...chosenTasks().map((name) => cost(shortName(name), name, false))];
  }
  const of = (key) => (entry) => figuresOf(entry, task)[key], small = { scale: 1e4, digits: 2 };
  return [policy, cost("Cost", task, true), estimateColumn("Score", of("score"), { better: 1 }), barColumn(of("score")),
    estimateColumn(`Cost vs ${board.against}`, of("cost_difference"), { ...small, signed: true }),
    estimateColumn("Violation RMS", of("violation_rms"), small),
    estimateColumn("Peak", of("violation_peak"), { scale: 1e2, digits: 2 }),
    estimateColumn("Effort", of("effort_rms"), small), ...siteColumns(of("unranked_means")), track];
}

function drawRanking() {
  const task = chosenTask(), columns = columnsFor(task);
  const sorted = columns[sorting?.place ?? (task ? 1 : 0)], ascending = sorting?.ascending ?? true;
  const entries = shownEntries().filter((entry) => !task || own(entry.tasks, task)).sort((first, second) => {
    const [a, b] = [sorted.value(first), sorted.value(second)];
    if (a === undefined || b === undefined) return (a === undefined) - (b === undefined);
    return ((a > b) - (a < b)) * (ascending ? 1 : -1);
  });
  const heading = (column, place) => {
    const direction = column === sorted ? (ascending ? "ascending" : "descending") : null;
    const button = column.value ? make("button", { type: "button" }, column.title) : null;
    button?.addEventListener("click", () => {
      sorting = { place, ascending: column === sorted ? !ascending : column.ascending };
      drawRanking();
      byId("ranking").querySelector("th[aria-sort] button").focus();
    });
    const way = column.better ? make("small", {}, `${column.better > 0 ? "higher" : "lower"} is better`) : null;
    return make("th", { scope: "col", class: column.kind ?? null, "aria-sort": direction }, button, way);
  };
  const isFaint = (entry) => (task ? entry.track === "privileged" || !figuresOf(entry, task).cost : !standing(entry).rank);
  byId("ranking").tHead.replaceChildren(make("tr", {}, columns.map(heading)));
  byId("ranking").tBodies[0].replaceChildren(...entries.map((entry) => make("tr",
    { class: isFaint(entry) ? "unranked" : null },
    columns.map((column) => make("td", { class: column.kind ?? null }, column.cell(entry))))));
  drawNotes(task, entries);
}

function drawNotes(task, entries) {
  byId("caption").textContent = (task
    ? "Cost, violation RMS and effort are in 1e-4 p.u., and the peak in 1e-2 p.u."
    : `The score is the mean over the ${chosenSuite()} tasks, where ${board.suites[chosenSuite()].zero} gets 0. `
      + "Each task's column is its mean cost. Costs, violation and effort are in 1e-4 p.u.")
    + (hasSiteDevices() ? " Ramp is the ramp limits' part of the violation, cycles are a battery's full ones in an"
      + " episode, and Pst is the flicker at the worst site." : "")
    + " Small figures are 95% intervals. A difference is paired by episode, and coloured when its interval is clear of 0.";
  const notes = entries.flatMap((entry) => {
    const { reason, track, status } = standing(entry);
    const explained = chosenTasks().filter((name) => task || figuresOf(entry, name).status === "n/a");
    const why = (name) => figuresOf(entry, name).reason;
    const reasons = [...new Set(explained.map(why).filter(Boolean))].map((each) =>
      `${entry.policy} on ${explained.filter((name) => why(name) === each).map(shortName).join(", ")}: ${each}`);
    const isShown = !task && reason && (track !== "privileged" || status !== "complete");
    return isShown ? [`No rank for ${entry.policy}: ${reason}`, ...reasons] : reasons;
  });
  if (entries.some((entry) => entry.track === "privileged")) {
    notes.push("A privileged reference is told more than any inverter could know, so it has no rank.");
  }
  const estimated = chosenTasks().filter((name) => board.tasks[name].bound_is_estimate).map(shortName);
  if (estimated.length) {
    const why = hasSiteDevices() ? "it plans the batteries before the inverters" : "AC flow is not convex";
    notes.push(`The bound on ${estimated.join(", ")} is an estimate, since ${why}.`);
  }
  for (const name of chosenTasks()) {
    notes.push(...board.tasks[name].recordings.map((source) => `${source.file}: ${source.origin}. SHA-256 ${source.sha256}`));
  }
  byId("notes").replaceChildren(...notes.map((note) => make("li", {}, note)));
}

function drawPlots() {
  const chosen = chosenTask(), tasks = chosenTasks(), holder = byId("plots");
  const entries = shownEntries().filter((entry) => tasks.some((task) => figuresOf(entry, task).cost));
  holder.style.gridTemplateColumns = chosen ? "minmax(0, 640px)" : "";
  const width = parseFloat(getComputedStyle(holder).gridTemplateColumns) || 320;
  byId("legend").replaceChildren(...entries.map((entry) => make("span", {}, markOf(entry), entry.policy)));
  holder.replaceChildren(...tasks.map((task) => tradeOffChart(
    shortName(task) + (board.tasks[task].bound_is_estimate ? " (the bound is an estimate)" : ""),
    entries.filter((entry) => figuresOf(entry, task).cost).map((entry) => ({
      label: label(entry, task), look: looks.get(entry.policy), isBound: entry.policy === "bound",
      effort: entry.tasks[task].effort_rms.mean * 1e4, violation: entry.tasks[task].violation_rms.mean * 1e4,
    })), width)));
}

function drawSpreads() {
  const holder = byId("spreads"), width = parseFloat(getComputedStyle(holder).gridTemplateColumns) || 320;
  holder.replaceChildren(...chosenTasks().map((task) => spreadChart(shortName(task), shownEntries()
    .filter((entry) => figuresOf(entry, task).cost)
    .sort((first, second) => first.tasks[task].cost.mean - second.tasks[task].cost.mean)
    .map((entry) => ({ label: entry.policy, colour: looks.get(entry.policy).colour, costs: own(board.costs, entry.policy)[task] })),
  width)));
}

function drawEpisode() {
  const task = byId("episode-task").value, sides = ["left", "right"];
  const excerpts = sides.map((side) => own(own(board.excerpts, byId(side).value), task));
  const feeder = excerpts.find((excerpt) => excerpt?.feeder)?.feeder;
  byId("feeder").replaceChildren(...(feeder ? [feederChart(feeder, byId("feeder").clientWidth || 320)] : []));
  sides.forEach((side, place) => {
    const holder = byId(`${side}-charts`), colour = looks.get(byId(side).value).colour;
    holder.replaceChildren(...(excerpts[place]
      ? episodeCharts(excerpts[place], excerpts.filter(Boolean), colour, holder.clientWidth || 320)
      : [make("p", { class: "hint" }, "This policy has no episode on this task.")]));
  });
}

function taskOptions() {
  const suites = [...new Set(board.order.map((task) => board.tasks[task].suite))];
  return suites.map((suite) => make("optgroup", { label: suite }, board.order
    .filter((task) => board.tasks[task].suite === suite).map((task) => make("option", { value: task }, shortName(task)))));
}

function drawAll() {
  drawRanking();
  drawSpreads();
  drawPlots();
  drawEpisode();
}

const scored = board.ranked.filter((suite) => board.entries.some((entry) => entry.suites[suite].score));
byId("task").append(...scored.map((suite) => make("option", { value: `${suite} suite`, "data-suite": suite },
  `All of the ${suite} suite`)), ...taskOptions());
byId("episode-task").append(...taskOptions());
const names = board.entries.map((entry) => entry.policy);
for (const side of ["left", "right"]) byId(side).append(...names.map((name) => make("option", { value: name }, name)));
byId("left").value = (scored.length && board.entries.find((entry) => entry.suites[scored[0]].rank === 1)?.policy) || names[0];
byId("right").value = [board.against, "droop", ...names].find((name) => names.includes(name) && name !== byId("left").value) ?? names[0];
byId("task").addEventListener("change", () => {
  sorting = null;
  byId("episode-task").value = chosenTasks()[0];
  drawAll();
});
byId("track").addEventListener("change", drawAll);
for (const id of ["episode-task", "left", "right"]) byId(id).addEventListener("change", drawEpisode);
addEventListener("resize", () => { drawSpreads(); drawPlots(); drawEpisode(); });
drawAll();
