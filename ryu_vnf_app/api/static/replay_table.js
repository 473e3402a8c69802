// The summaries of a replay's runs, and the notes.

const percent = (share) => (share === 0 ? "0" : share < 0.00005 ? "<0.01%" : `${(100 * share).toFixed(2)}%`);
const SUMMARY_COLUMNS = [
  ["instance_hours", "Instance-hours", amount, "Running instances, added up over time"],
  ["cost", "Cost", amount, "The mean over time, without the penalty for what is dropped"],
  ["over_share", "Over capacity", percent, "Of all traffic: beyond the capacity of an instance or a link"],
  ["dropped_share", "Dropped", percent, "Of all traffic: without a route"],
  ["delay_ms", "Delay", (value) => `${amount(value)} ms`, "The mean over the traffic that is carried"],
  ["moves", "Moves", amount, "Of flows to other instances"],
  ["moved_share", "Moved each step", percent, "Of the traffic, in a mean step"],
  ["starts", "Starts", amount, "Of instances"],
  ["repaired_share", "Repaired", percent, "Of the flows in a mean plan: left to the shared repair"],
  ["fallback_share", "Fallbacks", percent, "Of the plans: made by auto in the algorithm's place"],
];

const runKey = (run) => html("span", { class: `key ${run.kind}`, style: `color: ${run.colour ?? "transparent"}` });

function showSummaries(runs, chosen, choose) {
  const figures = ({ summary, seconds }) => [
    ...SUMMARY_COLUMNS.map(([name, , format]) => html("td", {}, summary[name] === null ? "–" : format(summary[name]))),
    html("td", { class: "quiet" }, `${seconds.toFixed(1)} s`),
  ];
  const excuse = (run) => html("td", { class: "note", colspan: SUMMARY_COLUMNS.length + 1 }, run.notes.join(" ") || "It did not run.");
  const row = (run) =>
    html(
      "tr",
      run.moves.length ? { class: run === chosen ? "playable chosen" : "playable", click: () => choose(run) } : {},
      html("th", { scope: "row", class: "cut", title: run.name }, runKey(run), run.name, run.kind !== "yardstick" ? null : html("span", { class: "quiet" }, ` ${run.kind}`)),
      ...(run.summary ? figures(run) : [excuse(run)]),
    );
  const headings = [["", "Run"], ...SUMMARY_COLUMNS, ["", "Took"]].map(([, heading, , title = ""]) => html("th", { scope: "col", title }, heading));
  byId("table").replaceChildren(html("thead", {}, html("tr", {}, ...headings)), html("tbody", {}, ...runs.map(row)));
}

function showNotes({ notes, failures, runs }) {
  const outage = ({ title, from_s: from, until_s: until }) => `${title} from ${duration(from)}${until === null ? " on" : ` to ${duration(until)}`}`;
  const ofRuns = runs.filter((run) => run.summary).flatMap((run) => run.notes.map((note) => `${run.name}: ${note}`));
  byId("notes").append(...[...failures.map(outage), ...notes, ...ofRuns].map((text) => html("li", {}, text)));
}
