// Cost and gap over time, and the plans of a front.

function frame(container, xs, ys, rightMargin) {
  const [width, height] = [container.clientWidth, container.clientHeight];
  const box = { left: 16 + 6.5 * amount(ys[1]).length, right: width - rightMargin, top: 12, bottom: height - 22 };
  const scale = ([low, high], from, to) => (value) => from + (high > low ? (value - low) / (high - low) : 0.5) * (to - from);
  const [x, y] = [scale(xs, box.left + 6, box.right - 6), scale(ys, box.bottom, box.top)];
  const root = svg("svg", { width, height });
  const label = (text, atX, atY, anchor) => root.append(svg("text", { x: atX, y: atY, "text-anchor": anchor }, text));
  for (const value of new Set([ys[0], (ys[0] + ys[1]) / 2, ys[1]])) {
    root.append(svg("line", { class: "grid", x1: box.left, x2: box.right, y1: y(value), y2: y(value) }));
    label(amount(value), box.left - 6, y(value) + 4, "end");
  }
  const labelEnds = (format) => {
    label(format(xs[0]), box.left, height - 6, "start");
    label(format(xs[1]), box.right, height - 6, "end");
  };
  return { root, box, x, y, label, labelEnds };
}

// The least of 1, 2, 4, 6, 8 or 10 times a power of ten that is above `value`.
function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value || 1));
  return power * [1, 2, 4, 6, 8, 10].find((factor) => factor * power > value);
}

function historyChart(container, history) {
  if (!history.length) return show(container, [html("p", { class: "quiet gauge" }, "No plan yet.")]);
  const last = history[history.length - 1];
  // The penalty for one flow is thousands of times the rest, so it is drawn as a band. The bound includes it.
  const samples = [...history, { ...last, time: Math.max(last.time + 1, Date.now() / 1000) }].map((sample) =>
    sample.penalty ? { ...sample, cost: sample.cost - sample.penalty, lower_bound: null } : sample);
  const highest = roundUp(extent(samples.map((sample) => sample.cost))[1]);
  const widest = Math.min(100, roundUp(Math.max(4, ...samples.map(gapOf))));
  const { root, box, x, y, label, labelEnds } = frame(container, extent(samples.map((sample) => sample.time)), [0, highest], 44);
  const changes = samples.filter((sample, index) => sample.penalty !== samples[index - 1]?.penalty || index === history.length);
  changes.slice(0, -1).forEach(({ time, penalty }, index) => {
    const band = { class: "bad", x: x(time), width: Math.max(2, x(changes[index + 1].time) - x(time)), y: box.top, height: box.bottom - box.top };
    if (penalty) root.append(svg("rect", { ...band, fill: "currentColor", opacity: 0.18 }, svg("title", {}, `and a penalty of ${amount(penalty)}`)));
  });
  const series = {
    "warn": (sample) => (gapOf(sample) === null ? null : (gapOf(sample) / widest) * highest),
    "cost": (sample) => sample.cost,
    "bound": (sample) => sample.lower_bound,
  };
  for (const [name, valueOf] of Object.entries(series)) {
    // A plan holds until the next one, so the lines are steps.
    const steps = samples.map((sample, index) => {
      const joined = index > 0 && valueOf(samples[index - 1]) !== null;
      if (valueOf(sample) === null) return joined ? `H${x(sample.time)}` : "";
      return joined ? `H${x(sample.time)}V${y(valueOf(sample))}` : `M${x(sample.time)},${y(valueOf(sample))}`;
    });
    root.append(svg("path", { class: name, d: steps.join("") }));
  }
  for (const share of [0, 0.5, 1]) label(`${amount(widest * share)}%`, box.right + 6, y(highest * share) + 4, "start");
  labelEnds(clock);
  return show(container, [root]);
}

function frontChart(container, views, [across, up], chosen, choose) {
  const range = (name) => extent(views.map((view) => view.figures[name]));
  const { root, x, y, labelEnds } = frame(container, range(across), range(up), 14);
  const dots = views.map((view, index) => {
    const figures = Object.entries(view.figures).map(([name, value]) => `${name}: ${amount(value)}`);
    const attributes = { cx: x(view.figures[across]), cy: y(view.figures[up]), click: () => choose(index) };
    const look = index === chosen ? { class: "chosen", r: 7 } : { r: 4.5 };
    return svg("circle", { ...attributes, ...look }, svg("title", {}, [`plan ${index + 1}`, ...figures].join("\n")));
  });
  root.append(...dots, dots[chosen]);
  labelEnds(amount);
  show(container, [root]);
}

const bar = (share, colour) =>
  html("div", { class: "bar" }, html("div", { style: `width: ${Math.min(100, 100 * share)}%; background: ${colour}` }));

function termsChart(container, view) {
  const row = ([name, value]) =>
    html("div", { class: "gauge" }, html("span", {}, name), bar(value / (view.cost || 1), "var(--accent)"), html("span", {}, amount(value)));
  show(container, Object.entries(view.terms).map(row));
}
