// Ties the controls of a replay's report to its table, plots and map.

// Apart from each other on a light page and on a dark one.
const RUN_COLOURS = ["#2f74f0", "#e8731a", "#17a06b", "#d9368b", "#8d5be0", "#b59a00", "#12a9c4", "#a0603a", "#74b026", "#e0483e", "#f08fc0", "#5f7a99", "#0b5d56", "#7a1f5c", "#f2b134", "#3b2f9e", "#8c8c8c", "#6fd0a8"];
const LEAST_STEPS_IN_VIEW = 12;

const report = JSON.parse(byId("report").textContent);
const networkMap = new ReplayMap(report);

// The whole replay, and then shorter round spans of time.
function zoomLevels(times) {
  const whole = times[times.length - 1] - times[0];
  const round = [30 * DAY, 7 * DAY, DAY, 6 * HOUR, HOUR, 10 * MINUTE, MINUTE];
  return [whole, ...round.filter((span) => span <= whole / 2 && span >= (LEAST_STEPS_IN_VIEW * whole) / (times.length - 1))];
}

function startPlayer(runs, times) {
  const [menu, slider, zoom] = ["run", "slider", "zoom"].map(byId);
  const spans = zoomLevels(times);
  const unticked = new Set();
  let drawnFrom;

  function redraw() {
    drawnFrom = undefined;
    showSummaries(report.runs, runs[menu.selectedIndex], (run) => {
      menu.selectedIndex = runs.indexOf(run);
      redraw();
    });
    seek(slider.valueAsNumber);
  }

  function seek(step) {
    const [chosen, length] = [runs[menu.selectedIndex], spans[zoom.selectedIndex]];
    const from = times[0] + Math.floor((times[step] - times[0]) / length) * length;
    if (from !== drawnFrom) {
      const drawn = [...runs.filter((run) => run !== chosen && !unticked.has(run)), chosen];
      const joined = plots.map((plot) => plot.draw(drawn, [from, Math.min(from + length, times[times.length - 1])]));
      byId("plot-note").textContent = [
        `The bold line and the figures are those of ${chosen.name}.`,
        joined.includes(true) ? "Lines are means over several steps, and the band shows its least and greatest." : "",
        report.failures.length ? "Red areas are failures." : "",
      ].join(" ");
      drawnFrom = from;
    }
    slider.value = step;
    byId("now").textContent = `${duration(times[step])}, for ${duration(times[step + 1] - times[step])}`;
    slider.setAttribute("aria-valuetext", byId("now").textContent);
    for (const plot of plots) plot.point(step);
    networkMap.showStep(chosen, step);
  }

  function legendEntry(run) {
    const change = ({ target }) => {
      if (target.checked) unticked.delete(run);
      else unticked.add(run);
      redraw();
    };
    return html("li", {}, html("label", { class: "cut" }, html("input", { type: "checkbox", checked: "", change }), runKey(run), run.name));
  }

  const plots = PLOTS.map((plot) => new TimePlot(plot, report, seek));
  byId("plots").append(...plots.map((plot) => plot.element));
  byId("runs").append(...runs.map(legendEntry));
  fill(menu, { change: redraw }, runs.map((run) => html("option", {}, run.name)));
  fill(zoom, { change: redraw }, spans.map((span, index) => html("option", {}, index ? `Plot ${duration(span)}` : "Plot all")));
  fill(slider, { max: times.length - 2, input: () => seek(slider.valueAsNumber) }, []);
  zoom.hidden = spans.length === 1;
  byId("fit").addEventListener("click", () => networkMap.arrange());
  addEventListener("resize", redraw);
  redraw();
}

{
  const { times, nodes, links } = report;
  const played = report.runs.filter((run) => run.moves.length);
  played.forEach((run, index) => (run.colour = RUN_COLOURS[index % RUN_COLOURS.length]));
  for (const failure of report.failures) {
    const names = failure.nodes.map((id) => networkMap.labels.get(id) ?? id);
    failure.title = `${names.length > 1 ? "Link" : "Site"} ${names.join(" – ")} is down`;
  }
  const count = (number, what) => `${amount(number)} ${what}${number === 1 ? "" : "s"}`;
  const length = played.length ? `${duration(times[times.length - 1] - times[0])} in ${count(times.length - 1, "step")}, on ` : "";
  byId("caption").textContent = `${length}${count(nodes.length, "node")} and ${count(links.length, "link")}`;
  showNotes(report);
  byId("over-time").hidden = !played.length;
  if (played.length) startPlayer(played, times);
  else showSummaries(report.runs);
}
