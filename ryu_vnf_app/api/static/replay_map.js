// One run at the end of one step: on the map, and as a list of instances.

class ReplayMap extends NetworkMap {
  constructor(report) {
    super(byId("map"), byId("tip"));
    this.report = report;
    this.labels = new Map(report.nodes.map((node) => [node.id, node.label]));
    this.busiest = extent(report.runs.flatMap((run) => run.link_mbps.map((loads) => extent(loads)[1])))[1] || 1;
    const functions = new Set(report.runs.flatMap((run) => run.instances.map(([, name]) => name)));
    const line = (style, text) => html("li", {}, html("span", { class: "key", style }), text);
    byId("legend").append(
      ...[...functions].sort().map((name) => html("li", { class: "cut" }, swatch(name), name)),
      line("color: var(--busy)", "traffic"),
      line("color: var(--warn)", "over 90% full"),
      line("color: var(--bad); border-top-style: dashed", "failed"),
    );
  }

  showStep(run, step) {
    const { nodes, links, failures, times } = this.report;
    const end = times[step + 1];
    const failed = failures.filter((failure) => failure.from_s < end && (failure.until_s ?? Infinity) >= end);
    const works = (...ends) => !failed.some((each) => each.nodes.length === ends.length && ends.every((id) => each.nodes.includes(id)));
    const instances = (run.placements[step] ?? []).map(([number, load_mbps, flows]) => {
      const [id, name, node, capacity_mbps] = run.instances[number];
      return { id, function: name, switch: node, capacity_mbps, load_mbps, flows };
    });
    const view = {
      instances,
      nodes: nodes.map((node) => ({ ...node, up: works(node.id) })),
      links: links.map((link, index) => ({ ...link, load_mbps: run.link_mbps[step]?.[index] ?? 0, up: works(link.a, link.b) })),
    };
    this.draw(view, null, (id) => this.labels.get(id));
    byId("map-title").textContent = `${run.name}, just before ${duration(end)}`;
    byId("failed").textContent = byId("failed").title = failed.map((failure) => failure.title).join(", ");
    this.listInstances(instances);
  }

  // A site that fails goes on forwarding, so it is not "not connected".
  switches(view, routes) {
    const elements = super.switches(view, routes);
    for (const { data } of elements) if (!data.node.up) data.tip = `${data.node.label}\nthe site has failed`;
    return elements;
  }

  // One width means one load, at all times and in all runs.
  links(links, ...rest) {
    const elements = super.links(links, ...rest);
    elements.forEach(({ data }, index) => (data.width = 1.2 + 5 * Math.sqrt(links[index].load_mbps / this.busiest)));
    return elements;
  }

  listInstances(instances) {
    const share = (each) => (each.capacity_mbps ? each.load_mbps / each.capacity_mbps : 0);
    const row = (each) =>
      html(
        "li",
        { class: "gauge", title: `${each.id}\n${each.function}, flows: ${each.flows}` },
        html("span", { class: "cut" }, swatch(each.function), each.id, html("span", { class: "quiet" }, ` at ${this.labels.get(each.switch)}`)),
        each.capacity_mbps ? bar(share(each), share(each) > 1 ? "var(--bad)" : functionColour(each.function)) : html("span", {}),
        html("span", { class: share(each) > 1 ? "bad" : "" }, [each.load_mbps, each.capacity_mbps].filter(Number.isFinite).map(amount).join(" / ")),
      );
    const rows = instances.sort((one, other) => share(other) - share(one) || other.load_mbps - one.load_mbps).map(row);
    show(byId("instances"), rows.length ? rows : [html("li", { class: "empty" }, "No instances.")]);
  }
}

const swatch = (name) => html("span", { class: "dot", style: `background: ${functionColour(name)}` });
