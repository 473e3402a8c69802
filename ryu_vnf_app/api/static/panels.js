// The figures and lists around the map.

const MOST_ROWS = 200;
const TONES = new Map(Object.entries({
  "in sync": "good", updating: "warn", starting: "warn", pending: "warn", draining: "warn", stopping: "warn",
  denied: "quiet", blocked: "warn", bypassing: "warn",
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

let listed = []; // the flows, as they are shown

// Nothing may move under the pointer or the keyboard's focus. New flows then come last.
function inSteadyOrder(flows) {
  const list = byId("flows");
  if (!list.matches(":hover, :has(:focus-visible)") || list.dataset.search !== byId("search").value) return flows;
  const present = new Map(flows.map((flow) => [flow.id, flow]));
  const known = new Set(listed.map((flow) => flow.id));
  const kept = listed.map((flow) => present.get(flow.id) ?? { ...flow, isGone: true });
  return [...kept, ...flows.filter((flow) => !known.has(flow.id))].slice(0, 2 * MOST_ROWS);
}

// The list is one stop for the Tab key, and the arrows move within it.
function moveInFlows(event) {
  const buttons = [...byId("flows").querySelectorAll("button")];
  const at = buttons.indexOf(event.target);
  const next = buttons[{ ArrowDown: at + 1, ArrowUp: at - 1, Home: 0, End: buttons.length - 1 }[event.key]];
  if (!next) return;
  event.preventDefault();
  [event.target.tabIndex, next.tabIndex] = [-1, 0];
  next.focus();
}

function showFlows(view, labelOf, choose) {
  listed = inSteadyOrder(view.flows);
  byId("flows").dataset.search = byId("search").value;
  const ids = listed.map((flow) => flow.id);
  const tabStop = [document.activeElement.dataset.key, view.selected?.id, ids[0]].find((id) => ids.includes(id));
  const chain = (flow) => flow.chain.flatMap((name, index) => [
    index ? " › " : "", flow.skipped.includes(name) ? html("s", { title: "skipped" }, name) : name,
  ]);
  const row = (flow) =>
    html("li", {}, html(
      "button",
      {
        "aria-pressed": flow.id === view.selected?.id, "data-key": flow.id, tabindex: flow.id === tabStop ? 0 : -1,
        class: flow.isGone ? "quiet" : "", click: () => choose(flow.id),
      },
      html("span", { class: "name" }, html("b", { class: "cut" }, flow.title), TONES.has(flow.state) ? tag(flow.state) : null),
      flow.isGone ? quiet("off the list") : html("span", {}, amount(flow.rate_mbps), quiet(" Mbit/s")),
      html("span", { class: "cut quiet" }, `${labelOf(flow.src)} → ${labelOf(flow.dst)}`),
      html("span", { class: "cut quiet" }, ...chain(flow)),
    ));
  const total = amount(view.matching_flows);
  byId("flow-count").textContent = view.flows.length < view.matching_flows ? `${view.flows.length} of ${total}` : total;
  showRows("flows", listed.map(row), byId("search").value ? "No flow matches." : "No flows.");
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

function showWalk(view, labelOf, hasEnded) {
  const flow = view.selected;
  byId("walk").hidden = !flow && !hasEnded;
  if (hasEnded) show(byId("walk"), [html("p", {}, "The chosen flow has ended. Choose another.")]);
  if (!flow) return;
  const stops = ({ walk, stops: calls, share }) =>
    html(
      "ol",
      {},
      html("li", {}, share < 1 ? `${amount(100 * share)}% ` : "", quiet("from "), labelOf(walk[0])),
      ...calls.map(({ instance, hop }, index) =>
        html("li", {}, html("span", { class: "stop" }, `${index + 1}`), instance, quiet(" at "), labelOf(walk[hop]))),
      html("li", {}, quiet("to "), labelOf(walk[walk.length - 1]), quiet(`, over ${walk.map(labelOf).join(" › ")}`)),
    );
  const reason = flow.reason ? html("span", { class: "bad" }, ` ${flow.reason}`) : null;
  const unlisted = view.flows.some((each) => each.id === flow.id) ? null : quiet(" (chosen earlier, and not in the list)");
  const ends = ` ${labelOf(flow.src)} → ${labelOf(flow.dst)}`;
  show(byId("walk"), [html("p", {}, html("b", {}, flow.title), ends, unlisted, reason), ...flow.routes.map(stops)]);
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
