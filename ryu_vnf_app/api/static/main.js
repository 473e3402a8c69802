// Feeds the page, from the report inside it or else from the controller.

const networkMap = new NetworkMap(byId("map"), byId("tip"));
let selectedId; // undefined until a flow is chosen, and null when the user has cleared the choice

function render(view, refresh) {
  const labels = new Map(view.nodes.map((node) => [node.id, node.label]));
  const labelOf = (id) => labels.get(id) ?? id;
  if (selectedId === undefined) {
    view.selected = view.flows.find((flow) => flow.routes.some((route) => route.stops.length)) ?? null;
    selectedId = view.selected?.id;
  }
  showHeader(view);
  showLegend(view);
  showFlows(view, labelOf, (id) => {
    selectedId = id === selectedId ? null : id;
    refresh();
  });
  showInstances(view, labelOf);
  showWalk(view, labelOf, Boolean(selectedId) && !view.selected);
  byId("no-nodes").hidden = view.nodes.length > 0;
  networkMap.draw(view, view.selected, labelOf);
}

function startReport(report) {
  const views = report.plans.map((plan) => plan.view);
  const labels = new Map(report.nodes.map((node) => [node.id, node.label]));
  const menu = (label, options, chosen) => {
    const select = html("select", { "aria-label": label, change: () => refresh() }, ...options.map((text) => html("option", {}, text)));
    select.selectedIndex = chosen;
    return select;
  };
  const objectives = ["delay ms", "hops", "instances", "cpu"];
  const [across, up] = [menu("Across", objectives, 0), menu("Up", objectives, 2)];
  const plan = menu("Plan", views.map((_, index) => `plan ${index + 1}`), report.first);
  const choose = (index) => {
    plan.selectedIndex = index;
    refresh();
  };

  function refresh() {
    const view = views[plan.selectedIndex];
    const flows = report.plans[plan.selectedIndex].flows.map((number) => report.flows[number]);
    const words = byId("search").value.toLowerCase().split(/\s+/);
    const matching = flows.filter((flow) => {
      const stops = flow.routes.flatMap((route) => route.stops.map((stop) => stop.instance));
      const nodes = [flow.src, flow.dst, ...flow.routes.flatMap((route) => route.walk)].flatMap((id) => [id, labels.get(id)]);
      const text = [flow.id, flow.state, ...flow.chain, ...stops, ...nodes].join(" ").toLowerCase();
      return words.every((word) => text.includes(word));
    });
    const selected = flows.find((flow) => flow.id === selectedId);
    render({ ...view, nodes: report.nodes, flows: matching.slice(0, MOST_ROWS), matching_flows: matching.length, selected }, refresh);
    showReportLists(view, flows);
    if (views.length > 1) frontChart(byId("chart"), views, [across.value, up.value], plan.selectedIndex, choose);
    else termsChart(byId("chart"), view);
  }

  byId("chart-title").textContent = views.length > 1 ? `${views.length} plans` : "Cost by term";
  if (views.length > 1) byId("chart-controls").append(up, " by ", across, " ", plan);
  return refresh;
}

function startDashboard() {
  let timer;
  let latest = 0;
  let [shownAt, staleAfter] = [undefined, Infinity];

  // It runs by the clock: a controller that hangs gives no error, and each click asks anew.
  function showAge() {
    if (shownAt === undefined) return;
    const age = performance.now() - shownAt;
    byId("age").textContent = `· as of ${Math.round(age / 1000)} s ago`;
    if (age < staleAfter || document.body.classList.contains("offline")) return;
    document.body.classList.add("offline");
    showState("no answer from the controller", "bad");
  }

  async function fetchView() {
    const query = new URLSearchParams({ search: byId("search").value, flow: selectedId ?? "" });
    const token = sessionStorage.getItem("token");
    const bytes = String.fromCharCode(...new TextEncoder().encode(token ?? ""));
    const headers = token ? { Authorization: `Bearer ${bytes}` } : {};
    const answer = await fetch(`dashboard/view?${query}`, { headers, signal: AbortSignal.timeout(15000) });
    byId("sign-in").hidden = answer.status !== 401;
    if (answer.status === 401) return { error: token ? "wrong token" : "needs a token" };
    return answer.json();
  }

  async function refresh() {
    clearTimeout(timer);
    const [turn, started] = [++latest, performance.now()];
    const view = await fetchView().catch(() => ({ error: "no answer from the controller" }));
    if (turn !== latest) return;
    // A controller with many flows takes longer to answer, and is asked less often.
    const wait = view.error ? 2000 : Math.min(10000, Math.max(1000, 10 * (performance.now() - started)));
    if (!document.hidden) timer = setTimeout(refresh, wait);
    document.body.classList.toggle("offline", Boolean(view.error));
    if (view.error) {
      showState(view.error, "bad");
      return;
    }
    [shownAt, staleAfter] = [performance.now(), 4000 + 2 * wait];
    showAge();
    render(view, refresh);
    showLiveLists(view);
    historyChart(byId("chart"), view.history);
  }

  byId("sign-in").addEventListener("submit", (event) => {
    event.preventDefault();
    sessionStorage.setItem("token", byId("token").value.trim());
    refresh();
  });
  document.addEventListener("visibilitychange", refresh);
  setInterval(showAge, 1000);
  byId("chart-title").textContent = "Cost and gap";
  const key = (name, text) => html("span", { class: name, style: "margin-left: 12px" }, html("span", { class: "key" }), text);
  const band = key("bad", "penalty");
  band.firstChild.style = "border-top-width: 10px; vertical-align: 0; opacity: 0.3";
  byId("chart-controls").append(key("cost", "cost"), key("bound", "lower bound"), key("warn", "gap"), band);
  return refresh;
}

{
  const report = JSON.parse(byId("report").textContent);
  const refresh = report ? startReport(report) : startDashboard();
  let typing;
  byId("search").addEventListener("input", () => {
    clearTimeout(typing);
    typing = setTimeout(refresh, 150);
  });
  byId("flows").addEventListener("keydown", moveInFlows);
  byId("fit").addEventListener("click", () => networkMap.arrange());
  addEventListener("resize", () => report && refresh());
  refresh();
}
