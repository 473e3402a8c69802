// The figures and lists around the map.

const MOST_ROWS = 200;
const TONES = new Map(Object.entries({
  "in sync": "good", updating: "warn", starting: "warn", pending: "warn", draining: "warn", stopping: "warn",
  denied: "quiet",
  dropped: "bad", rejected: "bad", down: "bad", "dropping traffic": "bad", "has alarms": "bad",
}));

const byName = new Intl.Collator("en", { numeric: true }).compare;
const tag = (state) => html("span", { class: `tag ${TONES.get(state)}` }, state);
const dot = (name) => html("span", { class: "dot", style: `background: ${functionColour(name)}` });
const quiet = (text) => html("span", { class: "quiet" }, text);

function showRows(id, rows, nothing) {
  show(byId(id), rows.length ? rows : [html("li", { class: "empty" }, nothing)]);
}

function showState(state, tone = TONES.get(state)) {
  Object.assign(byId("state"), { textContent: state, className: `tag ${tone}`, hidden: !state });
}

function showHeader(view) {
  const gap = view.cost === null ? null : gapOf(view);
  const figures = [
    ...Object.entries(view.figures).map(([name, value]) => [name, amount(value)]),
    ["cost", view.cost === null ? "–" : amount(view.cost)],
    ["gap", gap === null ? "–" : `${gap.toFixed(1)}%`],
  ];
  show(byId("figures"), figures.map(([name, text]) => html("div", {}, html("dd", {}, text), html("dt", {}, name))));
  byId("caption").textContent = view.caption;
  showState(view.state);
}

function showLegend(view) {
  const names = [...new Set(view.instances.map((instance) => instance.function))].sort(byName);
  const line = (style, text) => html("li", {}, html("span", { class: "key", style }), text);
  show(byId("legend"), [
    ...names.map((name) => html("li", { class: "cut" }, dot(name), name)),
    html("li", {}, html("span", { class: "dot", style: "border: 2px solid var(--node)" }), "free site"),
    line("color: var(--busy)", "traffic"),
    line("color: var(--warn)", "over 90% full"),
    line("color: var(--bad); border-top-style: dashed", "down"),
  ]);
}

function showFlows(view, labelOf, choose) {
  const row = (flow) =>
    html("li", {}, html(
      "button",
      { "aria-pressed": flow.id === view.selected?.id, "data-key": flow.id, click: () => choose(flow.id) },
      html("span", { class: "cut" }, html("b", {}, flow.title), " ", TONES.has(flow.state) ? tag(flow.state) : null),
      html("span", {}, amount(flow.rate_mbps), quiet(" Mbit/s")),
      html("span", { class: "cut quiet" }, `${labelOf(flow.src)} → ${labelOf(flow.dst)}`),
      html("span", { class: "cut quiet" }, flow.chain.join(" › ")),
    ));
  const total = amount(view.matching_flows);
  byId("flow-count").textContent = view.flows.length < view.matching_flows ? `${view.flows.length} of ${total}` : total;
  showRows("flows", view.flows.map(row), byId("search").value ? "No flow matches." : "No flows.");
}

function showInstances(view, labelOf) {
  const used = new Set((view.selected?.routes ?? []).flatMap((route) => route.stops.map((stop) => stop.instance)));
  const row = (instance) => {
    const { capacity_mbps: capacity, load_mbps: load } = instance;
    const overloaded = capacity !== null && load > capacity * 1.000001;
    const title = [instance.id, `${instance.function}, flows: ${instance.flows}`, instance.reason ?? ""].join("\n").trim();
    return html(
      "li",
      { class: "gauge", title, style: used.has(instance.id) ? "background: var(--chosen)" : "" },
      html("span", { class: "cut" }, dot(instance.function), instance.id, " ", quiet(instance.switch ? `at ${labelOf(instance.switch)}` : "")),
      instance.state !== "up" ? html("span", {}, tag(instance.state))
        : capacity === null ? quiet("no limit")
        : bar(load / (capacity || 1), overloaded ? "var(--bad)" : functionColour(instance.function)),
      html("span", { class: overloaded ? "bad" : "" }, amount(load), capacity === null ? null : quiet(` / ${amount(capacity)}`)),
    );
  };
  const rank = (instance) => (used.has(instance.id) ? 0 : instance.state === "up" ? 2 : 1);
  const ordered = [...view.instances].sort((a, b) => rank(a) - rank(b) || byName(a.id, b.id));
  showRows("instances", ordered.map(row), "No instances.");
}

function showWalk(view, labelOf) {
  const flow = view.selected;
  byId("walk").hidden = !flow;
  if (!flow) return;
  const stops = ({ walk, stops: calls, share }) =>
    html(
      "ol",
      {},
      html("li", {}, share < 1 ? `${amount(100 * share)}% ` : "", quiet("from "), labelOf(walk[0])),
      ...calls.map(({ instance, hop }, index) =>
        html("li", {}, html("span", { class: "stop" }, `${index + 1}`), instance, quiet(" at "), labelOf(walk[hop]))),
      html("li", {}, quiet("to "), labelOf(walk[walk.length - 1]), quiet(`, hops: ${walk.length - 1}`)),
    );
  const reason = flow.reason ? html("span", { class: "bad" }, ` ${flow.reason}`) : null;
  show(byId("walk"), [html("p", {}, html("b", {}, flow.title), ` ${labelOf(flow.src)} → ${labelOf(flow.dst)}`, reason), ...flow.routes.map(stops)]);
}

const entry = (lead, text, tone) => html("li", { class: "entry" }, quiet(lead), html("span", { class: tone }, text));

function showLiveLists(view) {
  byId("alarm-title").className = view.alarms.length ? "bad" : "";
  showRows("alarms", view.alarms.map((alarm) => entry(clock(alarm.since), alarm.message, "bad")), "No alarms.");
  const events = view.events.map((event) => entry(clock(event.time), event.message, event.level === "warning" ? "warn" : ""));
  showRows("events", events.reverse(), "No events.");
}

function showReportLists(view, flows) {
  const rejected = flows.filter((flow) => flow.reason).slice(0, MOST_ROWS);
  byId("alarm-title").textContent = "Rejected";
  showRows("alarms", rejected.map((flow) => entry(flow.id, flow.reason, "bad")), "Every demand has a route.");
  byId("event-title").textContent = "Notes";
  showRows("events", view.notes.map((note) => html("li", {}, note)), "The algorithm left no notes.");
}
