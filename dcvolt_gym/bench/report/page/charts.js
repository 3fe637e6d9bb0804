"use strict";
// Everything is built from nodes and text, never from markup, so a name cannot become an element.

const SVG_TAGS = new Set(["svg", "g", "circle", "line", "path", "rect", "text", "title"]);
const COLOURS = ["#2f7ed8", "#e8710a", "#1a9c62", "#d63864", "#8a5cd6", "#0ea5b5", "#b8900a", "#96603a", "#c24fc0",
  "#6c9a1f", "#76839a"];
const SHAPES = ["M-4.5 0a4.5 4.5 0 1 0 9 0a4.5 4.5 0 1 0 -9 0", "M-4 -4h8v8h-8z", "M0 -5.5L5 4h-10z",
  "M0 -5.5L5.5 0L0 5.5L-5.5 0z", "M0 5.5L5 -4h-10z", "M-1.8 -5h3.6v3.2h3.2v3.6h-3.2v3.2h-3.6v-3.2h-3.2v-3.6h3.2z",
  "M-4 -5L5.5 0L-4 5z"];
const STAR = "M0 -7L1.8 -2.4L6.7 -2.2L2.9 .9L4.1 5.7L0 3L-4.1 5.7L-2.9 .9L-6.7 -2.2L-1.8 -2.4z";

function make(tag, attributes = {}, ...children) {
  const node = SVG_TAGS.has(tag)
    ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) if (value !== null) node.setAttribute(name, value);
  node.append(...children.flat().filter((child) => child !== null));
  return node;
}

// The two lists' lengths share no factor, so no pair repeats until all have been used. After that, hues are spread out.
function lookAt(place) {
  const colour = place < COLOURS.length * SHAPES.length
    ? COLOURS[place % COLOURS.length] : `hsl(${(place * 137.508) % 360} 65% 45%)`;
  return { colour, shape: SHAPES[place % SHAPES.length], isHollow: Math.floor(place / SHAPES.length) % 2 === 1 };
}

function roundTicks(low, high, count) {
  const rough = (high - low) / count, power = 10 ** Math.floor(Math.log10(rough));
  const step = [1, 2, 5, 10].find((factor) => factor * power >= rough) * power, first = Math.ceil(low / step - 1e-9);
  return Array.from({ length: count + 1 }, (_, index) => +((first + index) * step).toPrecision(10))
    .filter((tick) => tick <= high + step * 1e-9);
}

function linearAxis(low, high, count) {
  if (!(high > low)) [low, high] = [low - 1, low + 1];
  return { share: (value) => (value - low) / (high - low), ticks: roundTicks(low, high, count) };
}

function rootAxis(largest) {
  const high = Math.max(largest, 0.01) * 1.12, share = (value) => Math.sqrt(Math.max(value, 0) / high), ticks = [0];
  for (let power = -2; 10 ** power < high; power++) {
    for (const tick of [1, 2, 5].map((factor) => +(factor * 10 ** power).toPrecision(1))) {
      if (tick < high && share(tick) - share(ticks.at(-1)) > 0.12) ticks.push(tick);
    }
  }
  return { share, ticks };
}

// `draw(x, y)` returns the marks, given the two scales.
function chart({ title, width, height, across, up, acrossLabel, upLabel, behind, draw }) {
  const left = upLabel ? 46 : 38, bottom = height - (acrossLabel ? 34 : 20), right = width - 12, top = 8;
  const x = (value) => +(left + across.share(value) * (right - left)).toFixed(1);
  const y = (value) => +(bottom - up.share(value) * (bottom - top)).toFixed(1);
  const text = (attributes, words) => make("text", { "text-anchor": "middle", ...attributes }, String(words));
  return make("figure", {}, make("figcaption", {}, title),
    make("svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": title },
      behind ? behind(x, y) : null,
      across.ticks.flatMap((tick) => [make("line", { class: "grid", x1: x(tick), x2: x(tick), y1: top, y2: bottom }),
        text({ x: x(tick), y: bottom + 15 }, tick)]),
      up.ticks.flatMap((tick) => [make("line", { class: "grid", x1: left, x2: right, y1: y(tick), y2: y(tick) }),
        text({ x: left - 7, y: y(tick) + 4, "text-anchor": "end" }, tick)]),
      acrossLabel ? text({ x: (left + right) / 2, y: height - 4 }, acrossLabel) : null,
      upLabel ? text({ transform: `translate(11 ${(top + bottom) / 2}) rotate(-90)` }, upLabel) : null,
      draw(x, y)));
}

const joined = (points) => "M" + points.map((point) => point.join(" ")).join("L");

function marker(look, x, y, label) {
  const paint = look.isHollow ? { fill: "transparent", stroke: look.colour, "stroke-width": 1.8 }
    : { fill: look.colour, stroke: "var(--card)", "stroke-width": 0.7 };
  return make("path", { d: look.shape, transform: `translate(${x} ${y})`, ...paint }, make("title", {}, label));
}

// `points` are { label, look, effort, violation, isBound }.
function tradeOffChart(title, points, width) {
  const bound = points.find((point) => point.isBound), least = bound ? Math.hypot(bound.effort, bound.violation) : 0;
  const axis = (key) => rootAxis(Math.max(least, ...points.map((point) => point[key])));
  const angles = Array.from({ length: 61 }, (_, step) => (Math.PI / 4) * (1 - Math.cos((Math.PI * step) / 60)));
  return chart({
    title, width, height: Math.min(width * 0.72, 420), across: axis("effort"), up: axis("violation"),
    acrossLabel: "effort RMS", upLabel: "violation RMS",
    draw: (x, y) => [
      make("path", { class: "guide", d: joined(angles.map((a) => [x(least * Math.cos(a)), y(least * Math.sin(a))])) }),
      ...points.toReversed().map((point) => {
        const label = `${point.label}: violation ${point.violation.toFixed(2)}, effort ${point.effort.toFixed(2)}`;
        const mark = marker(point.look, x(point.effort), y(point.violation), label);
        mark.classList.add(point.isBound ? "bound" : "point");
        return mark;
      })],
  });
}

// `rows` are { label, colour, costs }.
function spreadChart(title, rows, width) {
  const left = 100, right = width - 10, pitch = 20, bottom = 4 + rows.length * pitch;
  const quantile = (sorted, share) => {
    const at = share * (sorted.length - 1), below = sorted[Math.floor(at)];
    return below + (at % 1) * (sorted[Math.ceil(at)] - below);
  };
  const axis = rootAxis(Math.max(0, ...rows.map((row) => row.costs.reduce((most, cost) => Math.max(most, cost), 0))));
  const x = (cost) => +(left + axis.share(cost) * (right - left)).toFixed(1);
  return make("figure", {}, make("figcaption", {}, title),
    make("svg", { viewBox: `0 0 ${width} ${bottom + 18}`, role: "img", "aria-label": title },
      axis.ticks.flatMap((tick) => [make("line", { class: "grid", x1: x(tick), x2: x(tick), y1: 2, y2: bottom }),
        make("text", { x: x(tick), y: bottom + 13, "text-anchor": "middle" }, String(tick))]),
      rows.map((row, place) => {
        const y = 4 + (place + 0.5) * pitch, sorted = row.costs.toSorted((a, b) => a - b);
        const [first, median, third] = [0.25, 0.5, 0.75].map((share) => quantile(sorted, share));
        const every = Math.ceil(sorted.length / 200), dots = sorted.filter((_, at) => (sorted.length - 1 - at) % every === 0);
        return make("g", { class: "spread" },
          make("title", {}, `${row.label}: median ${median.toFixed(2)}, worst ${sorted.at(-1).toFixed(2)}`),
          make("text", { x: left - 8, y: y + 4, "text-anchor": "end" },
            row.label.length > 15 ? `${row.label.slice(0, 14)}\u2026` : row.label),
          dots.map((cost, at) => make("circle",
            { cx: x(cost), cy: y + ((at % 3) - 1) * 3, r: 1.9, fill: row.colour, opacity: 0.55 })),
          make("path", { d: `M${x(first)} ${y - 7}H${x(third)}v14H${x(first)}zM${x(median)} ${y - 7}v14`,
            fill: "none", stroke: row.colour }));
      })));
}

function feederChart(feeder, width) {
  const [columns, rows] = [0, 1].map((axis) => Math.max(1, ...feeder.places.map((place) => Math.abs(place[axis]))));
  const at = feeder.places.map(([across, row]) => [+(14 + (across / columns) * (width - 28)).toFixed(1), 14 - row * 15]);
  const dot = (bus, r, paint) => make("circle", { cx: at[bus][0], cy: at[bus][1], r, ...paint });
  const title = `The episode's generated feeder: ${feeder.about}`;
  return make("figure", {}, make("figcaption", {}, title),
    make("svg", { viewBox: `0 0 ${width} ${28 + rows * 15}`, role: "img", "aria-label": title },
      make("path", { class: "wire", d: feeder.links.map(([a, b]) => `M${at[a].join(" ")}V${at[b][1]}H${at[b][0]}`).join("") }),
      at.map((_, bus) => dot(bus, 2.2, { fill: "var(--soft)" })),
      feeder.inverters.map((bus) => dot(bus, 4.5, { fill: "var(--accent)" })),
      feeder.sites.map((bus) => make("rect",
        { x: at[bus][0] - 8, y: at[bus][1] - 8, width: 16, height: 16, fill: "none", stroke: "var(--ink)", "stroke-width": 1.5 })),
      feeder.regulators.map((bus) => make("path", { d: SHAPES[3], fill: "var(--ink)",
        transform: `translate(${at[bus][0] - (width - 28) / columns / 2} ${at[bus][1]})` }))),
    make("p", { class: "hint" }, "The source is at the top left. Blue dots are inverters, and squares data centers."
      + (feeder.regulators.length ? " Diamonds are regulators." : "") + " Lengths are not to scale."));
}

// `both` are the excerpts on show, which share their axes.
function episodeCharts(excerpt, both, colour, width) {
  const times = excerpt.lowest.map((_, step) => excerpt.start_s + (step + 1) * excerpt.step_s);
  const across = linearAxis(excerpt.start_s, times.at(-1), width < 420 ? 5 : 8);
  const all = (key) => both.flatMap((each) => each[key]);
  const volts = (level) => 1 + level / 1e4, frame = { width, height: 120, across }, [low, high] = excerpt.band;
  const series = (d, paint) => make("path", { class: "series", d, stroke: paint, fill: "none" });
  const widest = Math.max(5, ...all("dq_percent").map(Math.abs));
  return [
    chart({
      ...frame, title: `${excerpt.draw_10kw ? "Load, and in colour the draw," : "Load"} at bus ${excerpt.bus}, MW`,
      up: linearAxis(0, Math.max(...all("load_10kw")) / 95, 4),
      draw: (x, y) => make("g", {}, [["load_10kw", "var(--soft)"], ["draw_10kw", colour]].map(([key, paint]) =>
        excerpt[key] && series(joined(times.map((t, at) => [x(t), y(excerpt[key][at] / 100)])), paint))),
    }),
    chart({
      ...frame, height: 190, title: `Voltage at bus ${excerpt.bus}, p.u.`,
      up: linearAxis(Math.min(low - 0.005, ...all("lowest").map(volts)) - 0.005,
        Math.max(high + 0.005, ...all("highest").map(volts)) + 0.005, 6),
      behind: (x, y) => make("rect", {
        class: "band", x: x(excerpt.start_s), width: x(times.at(-1)) - x(excerpt.start_s),
        y: y(high), height: y(low) - y(high),
      }),
      draw: (x, y) => {
        const edge = (key) => times.map((t, at) => [x(t), y(volts(excerpt[key][at]))]);
        const d = joined([...edge("highest"), ...edge("lowest").reverse()]) + "z";
        return make("path", { class: "series", d, stroke: colour, fill: colour });
      },
    }),
    chart({
      ...frame, height: 140, title: `Action at bus ${excerpt.inverter_bus}, share of the step limit`,
      acrossLabel: "time, s", up: linearAxis(-widest / 95, widest / 95, 5),
      draw: (x, y) => series(times.map((t, at) => `M${x(t)} ${y(0)}V${y(excerpt.dq_percent[at] / 100)}`).join(""), colour),
    }),
  ];
}
