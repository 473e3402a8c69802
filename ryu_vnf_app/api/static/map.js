// The network, drawn by Cytoscape.js.

function mapStyle() {
  const [text, card, accent, bad] = ["text", "card", "accent", "bad"].map(themeColour);
  const pie = {};
  for (let slice = 1; slice <= PALETTE.length; slice++) {
    pie[`pie-${slice}-background-color`] = (node) => node.data("slices")[slice - 1]?.colour ?? card;
    pie[`pie-${slice}-background-size`] = (node) => node.data("slices")[slice - 1]?.percent ?? 0;
  }
  const rules = {
    node: { "font-family": getComputedStyle(document.body).fontFamily, "overlay-opacity": 0 },
    ".switch": {
      label: "data(label)", width: "data(size)", height: "data(size)", "background-color": themeColour("node"),
      color: text, "font-size": 11, "min-zoomed-font-size": 8, "text-valign": "bottom", "text-margin-y": 3,
      "text-max-width": 100, "text-wrap": "ellipsis", "text-outline-color": card, "text-outline-width": 2,
    },
    ".site": { "background-color": card, "border-width": 2, "border-color": themeColour("node") },
    ".hosting": { ...pie, "border-width": 2, "border-color": card, "font-weight": "bold" },
    ".switch.down": { "background-color": bad, "border-color": bad, color: bad },
    ".switch.visited": { "underlay-color": accent, "underlay-opacity": 0.25, "underlay-padding": 5, "underlay-shape": "ellipse" },
    edge: { "curve-style": "bezier", "control-point-step-size": 16, "overlay-opacity": 0 },
    ".link": { width: "data(width)", "line-color": themeColour("link") },
    ".link.busy": { "line-color": themeColour("busy") },
    ".link.full": { "line-color": themeColour("warn") },
    ".link.down": { "line-color": bad, "line-style": "dashed", width: 2 },
    ".link.aside": { opacity: 0.75 },
    ".hop": {
      "curve-style": "unbundled-bezier", "control-point-distances": "data(bend)", width: 3, "line-color": accent,
      "target-arrow-shape": "triangle", "target-arrow-color": accent, "z-index": 5, events: "no",
    },
    ".stop": {
      label: "data(label)", width: 19, height: 19, "background-color": accent, color: card, "font-size": 12,
      "font-weight": "bold", "text-valign": "center", "border-width": 1.5, "border-color": card, "z-index": 9, events: "no",
    },
  };
  return Object.entries(rules).map(([selector, style]) => ({ selector, style }));
}

class NetworkMap {
  constructor(container, tip) {
    this.cy = cytoscape({ container, style: mapStyle(), maxZoom: 4, autounselectify: true, boxSelectionEnabled: false });
    this.nodes = [];
    this.numbers = new Map(); // Cytoscape gets ids of our own making, so that no name can clash with another
    this.shape = "";
    this.cy.on("mouseover", ".switch, .link", ({ target, renderedPosition: { x, y } }) => {
      tip.textContent = target.data("tip");
      tip.hidden = false;
      tip.style.left = `${Math.min(x + 12, container.clientWidth - tip.offsetWidth - 4)}px`;
      tip.style.top = `${Math.max(0, Math.min(y + 12, container.clientHeight - tip.offsetHeight))}px`;
    });
    this.cy.on("mouseout viewport", () => (tip.hidden = true));
    // Where the page scrolls, the wheel is for that. With Ctrl it still zooms.
    const scrolls = () => document.documentElement.scrollHeight > innerHeight;
    container.parentElement.addEventListener("wheel", (event) => scrolls() && !event.ctrlKey && event.stopPropagation(), true);
    this.cy.on("drag", ".switch", () => this.placeStops());
    matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => this.cy.style(mapStyle()));
    addEventListener("resize", () => this.arrange());
  }

  idOf(name) {
    if (!this.numbers.has(name)) this.numbers.set(name, `n${this.numbers.size}`);
    return this.numbers.get(name);
  }

  arrange() {
    if (!this.nodes.length) return;
    this.cy.resize();
    placeNodes(this.cy, this.nodes);
    this.placeStops();
    this.fit();
  }

  fit() {
    this.cy.resize().fit(16);
    if (this.cy.zoom() > 1.15) this.cy.zoom(1.15).center();
  }

  draw(view, flow, labelOf) {
    const known = new Set(view.nodes.map((node) => node.id));
    const links = view.links.filter((link) => known.has(link.a) && known.has(link.b));
    const routes = (flow?.routes ?? []).filter((route) => route.walk.every((id) => known.has(id)));
    this.nodes = view.nodes;
    this.replace([...this.switches(view, routes), ...this.links(links, routes, labelOf), ...this.walks(routes)]);
    const shape = JSON.stringify([view.nodes.map((node) => [node.id, node.latitude, node.longitude]), links.length]);
    if (shape !== this.shape) this.arrange();
    else if (this.height !== this.cy.container().clientHeight) this.fit();
    this.placeStops();
    [this.shape, this.height] = [shape, this.cy.container().clientHeight];
  }

  replace(elements) {
    const wanted = new Set(elements.map((element) => element.data.id));
    this.cy.batch(() => {
      this.cy.elements().filter((element) => !wanted.has(element.id())).remove();
      for (const { data, classes } of elements) {
        const old = this.cy.getElementById(data.id);
        const names = Object.keys(classes).filter((name) => classes[name]);
        if (old.empty()) this.cy.add({ data, classes: names, grabbable: !classes.stop });
        else old.data(data).classes(names);
      }
    });
  }

  switches(view, routes) {
    const hosted = groupBy(view.instances, (instance) => instance.switch);
    const visited = new Set(routes.flatMap((route) => route.walk));
    return view.nodes.map((node) => {
      const here = hosted.get(node.id) ?? [];
      const kinds = [...groupBy(here, (instance) => instance.function)];
      const slices = [...groupBy(here, (instance) => functionColour(instance.function))];
      const loadOf = (instances) => amount(instances.reduce((sum, instance) => sum + instance.load_mbps, 0));
      const tip = [
        [...new Set([node.label, node.bridge ?? node.id, node.id])].join(" = "),
        ...(node.up ? [] : ["not connected"]),
        ...kinds.map(([name, instances]) => `${instances.length} × ${name}: ${loadOf(instances)} Mbit/s`),
      ];
      return {
        data: {
          id: this.idOf(node.id), node, label: node.label, tip: tip.join("\n"),
          size: here.length ? Math.min(36, 16 + 5 * Math.sqrt(here.length)) : node.site ? 11 : 9,
          slices: slices.map(([colour, instances]) => ({ colour, percent: (100 * instances.length) / here.length })),
        },
        classes: { switch: true, site: node.site, hosting: here.length, down: !node.up, visited: visited.has(node.id) },
      };
    });
  }

  links(links, routes, labelOf) {
    const most = extent(links.map((link) => link.load_mbps))[1] || 1;
    return links.map((link, index) => {
      const [source, target] = [this.idOf(link.a), this.idOf(link.b)];
      const load = `${amount(link.load_mbps)}${link.bandwidth_mbps === null ? "" : ` of ${amount(link.bandwidth_mbps)}`} Mbit/s`;
      return {
        data: {
          id: `link-${index}-${source}-${target}`, source, target, width: 1.2 + 3 * Math.sqrt(link.load_mbps / most),
          tip: `${labelOf(link.a)} – ${labelOf(link.b)}\n${link.up ? `${load}, ${amount(link.delay_ms)} ms` : "down"}`,
        },
        classes: {
          link: true, down: !link.up, busy: link.load_mbps > 0, aside: routes.length && link.up,
          full: link.bandwidth_mbps !== null && link.load_mbps > 0.9 * link.bandwidth_mbps,
        },
      };
    });
  }

  walks(routes) {
    const hops = new Set();
    const stops = new Map();
    for (const { walk, stops: calls } of routes) {
      walk.slice(1).forEach((to, index) => hops.add(`${this.idOf(walk[index])} ${this.idOf(to)}`));
      calls.forEach(({ hop }, index) => stops.set(`stop-${index}-${this.idOf(walk[hop])}`, { at: this.idOf(walk[hop]), label: `${index + 1}` }));
    }
    const arrows = [...hops].map((hop) => {
      const [source, target] = hop.split(" ");
      const bend = hops.has(`${target} ${source}`) ? 14 : 0; // a walk may come back over the same link
      return { data: { id: `hop-${source}-${target}`, source, target, bend }, classes: { hop: true } };
    });
    return [...arrows, ...[...stops].map(([id, stop]) => ({ data: { id, ...stop }, classes: { stop: true } }))];
  }

  placeStops() {
    for (const [id, stops] of groupBy(this.cy.nodes(".stop").toArray(), (stop) => stop.data("at"))) {
      const host = this.cy.getElementById(id);
      const { x, y } = host.position();
      stops.sort((one, other) => one.data("label") - other.data("label"));
      stops.forEach((stop, index) => stop.position({ x: x + 21 * (index - (stops.length - 1) / 2), y: y - host.data("size") / 2 - 13 }));
    }
  }
}
