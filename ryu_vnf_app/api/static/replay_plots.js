// A figure of all runs over time, with a cursor.

const PIXELS_PER_POINT = 3;
const PLOTS = [
  { title: "Offered traffic", unit: "Mbit/s", of: (run) => run.figures.offered_mbps },
  { title: "Instances", unit: "", of: (run) => run.figures.instances },
  { title: "Over capacity or dropped", unit: "Mbit/s", of: ({ figures }) => figures.over_mbps.map((over, step) => over + figures.dropped_mbps[step]) },
  { title: "Cost", unit: "", of: (run) => run.figures.cost },
  { title: "Delay", unit: "ms", of: (run) => run.figures.delay_ms },
  { title: "Moves so far", unit: "", of: (run) => runningTotals(run.moves) },
];

function runningTotals(values) {
  let sum = 0;
  return values.map((value) => (sum += value));
}

// The steps within a span of time. Those that are too short to be told apart are joined until they last `shortest`.
function stretches(times, [from, until], shortest) {
  const joined = [];
  for (let step = stepAt(times, from); step < times.length - 1 && times[step] < until; step++) {
    const [start, end] = [Math.max(from, times[step]), Math.min(until, times[step + 1])];
    const last = joined[joined.length - 1];
    if (last && last.end - last.start < shortest && end - start < shortest) Object.assign(last, { end }).steps.push(step);
    else joined.push({ start, end, steps: [step] });
  }
  return joined;
}

// For each stretch that has any values: their mean over time, the least and the greatest.
function levels(values, times, joined) {
  return joined.flatMap(({ start, end, steps }) => {
    const known = steps.filter((step) => Number.isFinite(values[step]));
    const total = (of) => known.reduce((sum, step) => sum + of(step) * (times[step + 1] - times[step]), 0);
    const [low, high] = extent(known.map((step) => values[step]));
    return known.length ? [{ start, end, low, high, mean: total((step) => values[step]) / total(() => 1) || low }] : [];
  });
}

// A round number just above `value`, whose half is round too.
function axisTop(value) {
  const power = 10 ** Math.floor(Math.log10(value || 1));
  return power * [1, 1.2, 1.6, 2, 3, 4, 5, 6, 8, 10].find((factor) => factor * power >= value);
}

class TimePlot {
  constructor({ title, unit, of }, report, seek) {
    Object.assign(this, { report, unit, values: new Map(report.runs.map((run) => [run, of(run)])) });
    const point = (event) => {
      if (event.buttons !== 1) return;
      const [[from, until], left] = [this.span, this.area.getBoundingClientRect().left];
      const share = (event.clientX - left - this.x(from)) / (this.x(until) - this.x(from));
      seek(stepAt(report.times, from + Math.min(0.999999, Math.max(0, share)) * (until - from)));
    };
    this.reading = html("span", {});
    this.area = html("div", { class: "plot", role: "img", "aria-label": `${title} over time`, pointerdown: point, pointermove: point });
    this.element = html("figure", {}, html("figcaption", {}, html("span", { class: "cut" }, title), this.reading), this.area);
  }

  // `runs` end with the chosen one, which lies on top. Tells whether steps had to be joined.
  draw(runs, span) {
    const { times } = this.report;
    const chosen = runs[runs.length - 1];
    const joined = stretches(times, span, ((span[1] - span[0]) * PIXELS_PER_POINT) / this.area.clientWidth);
    const lines = runs.map((run) => levels(this.values.get(run), times, joined));
    const ranges = lines[lines.length - 1];
    const highest = extent([0, ...lines.flat().map((level) => level.mean), ...ranges.map((level) => level.high)])[1];
    const { root, box, x, y, label } = frame(this.area, span, [0, axisTop(highest)], 14);
    const upright = { y: box.top, height: box.bottom - box.top };
    const ticks = timeTicks(span, Math.max(2, (box.right - box.left) / (span[1] > DAY && span[1] - span[0] < DAY ? 90 : 48)));
    for (const time of ticks) {
      root.append(svg("line", { class: "grid", x1: x(time), x2: x(time), y1: box.top, y2: box.bottom + 4 }));
      label(time ? duration(time) : "0", x(time), box.bottom + 16, x(time) > box.right - 24 ? "end" : "middle");
    }
    for (const failure of this.report.failures) {
      const [from, until] = [Math.max(span[0], failure.from_s), Math.min(span[1], failure.until_s ?? Infinity)];
      const width = Math.max(2, x(until) - x(from));
      if (from < until) root.append(svg("rect", { class: "failure", x: x(from), width, ...upright }, svg("title", {}, failure.title)));
    }
    const boxes = ranges.map(({ start, end, low, high }) => `M${x(start)},${y(low)}H${x(end)}V${y(high)}H${x(start)}Z`);
    root.append(svg("path", { class: "range", color: chosen.colour, d: boxes.join("") }));
    runs.forEach((run, index) => {
      const pieces = lines[index].map(({ start, end, mean }, at, all) =>
        `${all[at - 1]?.end === start ? "V" : `M${x(start)},`}${y(mean)}H${x(end)}`);
      const look = { class: `run ${run.kind} ${run === chosen ? "chosen" : ""}`, color: run.colour };
      root.append(svg("path", { ...look, d: pieces.join("") }, svg("title", {}, run.name)));
    });
    Object.assign(this, { x, span, chosen, cursor: svg("rect", { class: "cursor", width: 1.5, ...upright }) });
    root.append(this.cursor);
    this.area.replaceChildren(root);
    return joined.some((stretch) => stretch.steps.length > 1);
  }

  point(step) {
    const { times } = this.report;
    const middle = (Math.max(this.span[0], times[step]) + Math.min(this.span[1], times[step + 1])) / 2;
    const value = this.values.get(this.chosen)[step];
    this.cursor.setAttribute("x", this.x(middle) - 0.75);
    this.reading.textContent = Number.isFinite(value) ? `${amount(value)} ${this.unit}`.trim() : "–";
  }
}
